// Adds packs to a repository's object folder, and removes the files that they replace.
import { renameSync, rmSync, unlinkSync, utimesSync } from 'node:fs'
import { basename, dirname } from 'node:path'
import { GitError } from '../../errors.js'
import { type Limits, limitsForStoredObjects } from '../../limits.js'
import { PackIndex } from '../../pack/idx.js'
import { History } from '../../revwalk/history.js'
import { ObjectTable } from '../../revwalk/object-table.js'
import { ObjectSelection } from '../../revwalk/selection.js'
import type { DiskRepository, DiskStorage } from '../../store/disk/context.js'
import { randomSuffix, READ_ONLY, removeIfEmpty } from '../../store/disk/file-writer.js'
import { diskObjects } from '../../store/disk/objects/object-store.js'
import { ifPresent, listFolder, realPath, statOf } from '../../store/files.js'
import type { MaintenanceOptions } from '../../store/maintenance.js'
import { syncPath } from '../../store/pending-file.js'
import type { NewPack, Repository, StoredPack } from '../../store/repository.js'
import { keepTemporary } from '../../store/temporary-files.js'
import { encodePath } from '../../util/text.js'
import { each, TimeSlicer } from '../../util/time-slicer.js'
import { repackInto } from '../repack.js'
import { listPackFiles, type ObjectFile, siblingOf } from './object-files.js'
import { formatPackTable } from './pack-tables.js'

interface NewPackOptions {
  promisor?: boolean
  /** The pack's modification time, which is the age of its objects. By default the present. */
  modified?: number
  /** Makes it a cruft pack, which records this time for each object. */
  timeOf?: (object: number) => number
}

/** One run of maintenance. It has its own handle on the objects, so closing the user's is safe. */
export class ObjectFolder {
  readonly repo: Repository
  readonly disk: DiskStorage
  readonly path: string
  readonly options: MaintenanceOptions & { limits: Limits }
  /** The number of files removed so far. */
  deleted = 0
  /** The paths of the packs written so far. */
  readonly written = new Set<string>()
  readonly #checkPacks: () => void

  constructor(repo: DiskRepository, { signal, onProgress, threads }: MaintenanceOptions) {
    const { context, objectDir } = repo.disk
    const objects = diskObjects(context, [objectDir])
    // The commit-graph's checksum is not verified on reading, so it must not decide what is kept.
    const store = { ...objects.store, commitGraph: undefined }
    this.repo = { ...repo, objects: store, close: () => objects.close() }
    this.#checkPacks = objects.checkPacks
    this.disk = repo.disk
    this.path = realPath(objectDir)
    this.options = { signal, onProgress, threads, limits: limitsForStoredObjects(context.limits) }
  }

  /** The open packs, including those of alternates, by path. Throws if one cannot be opened. */
  async packs(): Promise<Map<string, StoredPack>> {
    const packs = await this.repo.objects.packs()
    this.#checkPacks()
    return new Map(packs.map((pack) => [pack.reader.file.source.name, pack]))
  }

  /** Starts a walk that reads from `packs`, and otherwise from anywhere in the repository. */
  async history(packs: readonly StoredPack[]): Promise<History> {
    const sorted = packs.toSorted((a, b) => b.reader.index.count - a.reader.index.count)
    const table = new ObjectTable(this.repo, sorted)
    return new History(table, [...(await this.repo.shallow())], this.options)
  }

  /** Writes a pack of the given objects. Returns its path, or null if there are none. */
  async packAll(
    { objects: table, slicer }: History,
    objects: Iterable<number>,
    options: NewPackOptions,
  ): Promise<string | null> {
    const selection = new ObjectSelection(table)
    for (const object of objects) {
      const type = await table.type(object)
      if (!type) throw table.missingError(object)
      selection.add(object, type)
      if (slicer.due) await slicer.yield()
    }
    return this.pack(selection, options)
  }

  /** Writes a pack of the selected objects. Returns its path, or null if there are none. */
  async pack(selection: ObjectSelection, options: NewPackOptions = {}): Promise<string | null> {
    if (selection.toSend.length === 0) return null
    const slot = await this.repo.objects.createPack()
    let path: string | null = null
    const commit = async (pack: NewPack): Promise<{ kept: boolean }> => {
      path = await this.#install(slot.path, pack, selection, options)
      return { kept: false }
    }
    await repackInto(this.repo, { ...slot, commit }, { ...this.options, selection })
    return path
  }

  /** Unlike a received pack, this one replaces a pack of the same name, which may be damaged. */
  async #install(
    temporary: string,
    pack: NewPack,
    { table, toSend }: ObjectSelection,
    { promisor, modified, timeOf }: NewPackOptions,
  ): Promise<string> {
    const { files, objectFormat } = this.disk.context
    const index = new PackIndex(pack.index, objectFormat, 'of the new pack')
    const times = new Uint32Array(timeOf ? index.count : 0)
    await each(toSend.objects, new TimeSlicer(this.options.signal), (object) => {
      const { bytes, at } = table.idAt(object)
      const position = index.find(bytes, at)
      if (position < 0) throw wrongContent(table.id(object))
      if (timeOf) times[position] = Math.min(Math.max(timeOf(object) / 1000, 0), 2 ** 32 - 1)
    })

    const path = `${this.path}/pack/pack-${pack.checksum}.pack`
    files.applySharedMode(temporary)
    if (modified !== undefined) {
      // A pack of this name may have been stored, or freshened, since `modified` was found.
      const time = new Date(Math.max(modified, statOf(path)?.mtimeMs ?? 0))
      utimesSync(encodePath(temporary), time, time)
    }
    await syncPath(temporary)
    const idx = await files.writeTemporary(`${temporary}_idx`, [pack.index], READ_ONLY)
    try {
      if (timeOf)
        await this.write(siblingOf(path, 'mtimes'), formatPackTable('mtimes', index, times))
      else this.remove(siblingOf(path, 'mtimes'))
      if (promisor) await this.write(siblingOf(path, 'promisor'), Buffer.alloc(0))
      renameSync(encodePath(temporary), encodePath(path))
      keepTemporary(temporary)
      idx.commit(siblingOf(path, 'idx'))
    } finally {
      idx.discard()
    }
    await syncPath(dirname(path))
    this.written.add(path)
    return path
  }

  /** Writes a read-only file atomically. */
  write(path: string, content: Buffer): Promise<void> {
    return this.disk.context.files.write(path, [content], 'tmp_', READ_ONLY)
  }

  /** Removes a file or a folder, if it exists. */
  remove(path: string): void {
    if (!statOf(path)) return
    rmSync(encodePath(path), { recursive: true, force: true })
    this.deleted++
  }

  /** Call this before removing packs or loose objects. It throws unless the new packs still exist. */
  async prepareRemoval(files: readonly ObjectFile[]): Promise<void> {
    if (files.some((file) => !('id' in file) && !this.written.has(file.path))) {
      // Git reports errors for a multi-pack-index that lists a missing pack.
      for (const name of listFolder(`${this.path}/pack`).sort()) {
        if (name.startsWith('multi-pack-index')) this.remove(`${this.path}/pack/${name}`)
      }
    }
    await syncPath(`${this.path}/pack`)
    for (const path of this.written) {
      if (statOf(path) && statOf(siblingOf(path, 'idx'))) continue
      throw new GitError('LOCKED', 'another process is repacking this repository; try again later')
    }
  }

  /** Removes files whose objects are all in the new packs. */
  async removeCopied(files: readonly ObjectFile[]): Promise<void> {
    const slicer = new TimeSlicer(this.options.signal)
    for (const file of files) {
      if (this.#isRemovable(file)) this.#removeWithSiblings(file)
      if (slicer.due) await slicer.yield()
    }
  }

  /**
   * Removes a file unless a writer has freshened it since it was listed. The check comes after a
   * rename, so a writer either is noticed, or finds no file and stores its own.
   */
  removeUnlessFreshened(file: ObjectFile): void {
    if (!this.#isRemovable(file) || statOf(file.path)?.mtimeMs !== file.modified) return
    const paths = 'id' in file ? [file.path] : [file.path, siblingOf(file.path, 'idx')]
    const moved: { path: string; temporary: string; modified?: number }[] = []
    let isUnused: boolean
    try {
      for (const path of paths) {
        const temporary = `${dirname(path)}/tmp_expired_${randomSuffix()}`
        const modified = path === file.path ? file.modified : statOf(path)?.mtimeMs
        if (ifPresent(path, (name) => renameSync(name, encodePath(temporary))) !== null)
          moved.push({ path, temporary, modified })
      }
    } finally {
      // Even after a failed rename: on a full disk, a file may be deleted but not moved back.
      isUnused = moved.every(({ temporary, modified }) => statOf(temporary)?.mtimeMs === modified)
      for (const { path, temporary } of moved) {
        if (isUnused) this.remove(temporary)
        else renameSync(encodePath(temporary), encodePath(path))
      }
    }
    if (isUnused) this.#removeSiblings(file)
  }

  #isRemovable(file: ObjectFile): boolean {
    return 'id' in file || !(this.written.has(file.path) || statOf(siblingOf(file.path, 'keep')))
  }

  /** The pack goes first: if this is interrupted, its other files are small and known to be stale. */
  #removeWithSiblings(file: ObjectFile): void {
    if (ifPresent(file.path, unlinkSync) !== null) this.deleted++
    if (!('id' in file)) {
      this.remove(siblingOf(file.path, 'idx'))
      this.remove(siblingOf(file.path, 'promisor'))
    }
    this.#removeSiblings(file)
  }

  #removeSiblings(file: ObjectFile): void {
    if ('id' in file) removeIfEmpty(dirname(file.path))
    else for (const name of ['bitmap', 'rev', 'mtimes']) this.remove(siblingOf(file.path, name))
  }

  /** Rewrites the list of packs that dumb HTTP clients read, if the repository has one. */
  async updatePackList(): Promise<void> {
    const path = `${this.path}/info/packs`
    if (!statOf(path)) return
    const lines = listPackFiles(this.path).map((pack) => `P ${basename(pack.path)}\n`)
    await this.disk.context.files.write(path, `${lines.join('')}\n`, 'tmp_')
  }
}

function wrongContent(id: string): GitError {
  const advice = "remove it and fetch it again; 'git fsck' says what else is hurt"
  return new GitError('CORRUPT_REPOSITORY', `the object ${id} has the wrong content: ${advice}`)
}
