// Repacks all of a repository on disk, and drops expired objects. See git-gc(1) and
// gitformat-pack(5), "cruft packs". Each step is safe to interrupt:
//
// 1. List the files. Files that arrive later are never removed.
// 2. Write the main pack: all that the refs, reflogs and work trees reach.
// 3. Write a cruft pack: unreachable objects within the grace period, and all that they reach.
// 4. If objects are left to drop, wait for the ref updates under way, and walk again from whatever
//    has changed. A later update sees `gc.pid`, and copies what it needs (../copy-borrowed.ts).
// 5. Remove the listed files.
import { setTimeout as sleep } from 'node:timers/promises'
import type { History } from '../../revwalk/history.js'
import { selectByWalk } from '../../revwalk/select-objects.js'
import { ObjectSelection } from '../../revwalk/selection.js'
import { randomSuffix } from '../../store/disk/file-writer.js'
import { FileStamp, readFileIfPresent } from '../../store/files.js'
import type { StoredPack } from '../../store/repository.js'
import { each, filtered } from '../../util/time-slicer.js'
import { writeBitmap, writeCommitGraph } from './indexes.js'
import { range } from './merge.js'
import {
  isKeptForGood,
  listLooseFiles,
  listPackFiles,
  type ObjectFile,
  siblingOf,
} from './object-files.js'
import type { ObjectFolder } from './object-folder.js'
import { parseMtimes } from './pack-tables.js'
import { ReachableObjects } from './reachable.js'
import { awaitRefUpdates, readRefIds, readSparedIds } from './roots.js'

/** Repacks everything, and returns the number of objects dropped. `grace` may be Infinity. */
export async function prune(folder: ObjectFolder, grace: number): Promise<number> {
  const expiry = Date.now() - grace
  const listed = await listFiles(folder)
  const tips = await readRefIds(folder.disk)
  const packs = await folder.packs()
  const history = await folder.history([...packs.values()])
  const files = listed.filter((file) => 'id' in file || packs.has(file.path))
  return new Pruner(folder, history, packs, files).run(tips, expiry)
}

async function listFiles({ path, repo }: ObjectFolder): Promise<ObjectFile[]> {
  return [...(await listLooseFiles(path, repo.objectFormat)), ...listPackFiles(path)]
}

class Pruner {
  readonly #reachable: ReachableObjects
  /** The listed files that have no `.keep` file. */
  readonly #replaced: ObjectFile[]
  /** The objects of those files that are in no new pack, each with the time of its newest copy. */
  readonly #unpacked = new Map<number, number>()
  /** The files that hold an object that is not in the main pack. */
  readonly #withUnreachable = new Set<ObjectFile>()

  constructor(
    private readonly folder: ObjectFolder,
    private readonly history: History,
    private readonly packs: ReadonlyMap<string, StoredPack>,
    private readonly listed: readonly ObjectFile[],
  ) {
    this.#reachable = new ReachableObjects(history)
    this.#replaced = listed.filter((file) => 'id' in file || !(file.keep || file.promisor))
  }

  async run(tips: Set<string>, expiry: number): Promise<number> {
    const { folder, history } = this
    const selection = await this.#selectReachable(tips)
    const main = await folder.pack(selection)
    await writeCommitGraph(folder, history, tips)
    if (main) await writeBitmap(folder, main, tips)

    for (const file of this.#replaced) await this.#findUnreachable(file, selection)
    const isRecent = (object: number): boolean => (this.#unpacked.get(object) ?? 0) > expiry
    const recent = await filtered(this.#unpacked.keys(), history.slicer, isRecent)
    if (recent.length === this.#unpacked.size) await this.#packCruft(recent)
    else {
      const replaced = new Set(this.#replaced)
      await this.#reachable.walk(recent)
      await this.#walkFiles(this.listed.filter((file) => !replaced.has(file)))
      await this.#packCruft(await this.#markedUnpacked())
    }
    await folder.prepareRemoval(this.#replaced)
    while (await this.#keepNewlyNeeded()) await folder.prepareRemoval([])
    return this.#removeReplaced()
  }

  /** Selects the objects for the main pack. Throws if the refs reach a missing object. */
  async #selectReachable(tips: Set<string>): Promise<ObjectSelection> {
    const { history } = this
    const { objects, slicer } = history
    const selection = new ObjectSelection(objects)
    await selectByWalk(history, selection, { want: await history.numberAll(tips) })
    await this.#reachable.markAll(selection.toSend.objects)

    const spared = await readSparedIds(this.folder.disk)
    // A fetch that deepens the history may be relying on stored parents of shallow commits.
    for (const id of await this.folder.repo.shallow()) {
      if (!selection.has(objects.numberOf(id))) continue
      for (const parent of await history.storedParents(id)) spared.add(parent)
    }
    for (const object of await this.#reachable.walk(await history.numberAll(spared))) {
      selection.add(object, (await objects.type(object)) ?? 'blob')
      if (slicer.due) await slicer.yield()
    }
    await this.#omitStoredElsewhere(selection)
    return selection
  }

  /** Leaves out the objects that are only in alternates and in kept packs. */
  async #omitStoredElsewhere(selection: ObjectSelection): Promise<void> {
    const { objects, slicer } = this.history
    // Loose objects and packs that arrived after the listing count too, so the pack stays closed.
    const own = (await listFiles(this.folder)).filter(
      (file) => 'id' in file || !isKeptForGood(file),
    )
    const isOwn = new ReachableObjects(this.history)
    const packs = new Map([...(await this.folder.packs()), ...this.packs])
    for (const file of new Map(
      [...this.#replaced, ...own].map((one) => [one.path, one]),
    ).values()) {
      await isOwn.markAll(this.#objectsIn(file, packs))
    }
    for (const object of selection.toSend.objects) {
      if (!isOwn.has(object) && (await objects.has(object))) selection.drop(object)
      if (slicer.due) await slicer.yield()
    }
    selection.removeExcluded()
  }

  /** The numbers of a file's objects. A pack's come in the order of its index. */
  *#objectsIn(file: ObjectFile, packs = this.packs): Iterable<number> {
    const { objects } = this.history
    const reader = packs.get(file.path)?.reader
    if ('id' in file) yield objects.numberOf(file.id)
    else if (reader === objects.main) yield* range(objects.mainCount)
    else if (reader) {
      const { index } = reader
      for (let at = 0; at < index.count; at++) yield objects.number(index.bytes, index.idAt(at))
    }
  }

  async #findUnreachable(file: ObjectFile, main: ObjectSelection): Promise<void> {
    const index = this.packs.get(file.path)?.reader.index
    const table =
      !('id' in file) && file.mtimes && (await readFileIfPresent(siblingOf(file.path, 'mtimes')))
    // With a damaged `.mtimes` file, the pack's own time applies. No object in it is newer.
    const times = index && table ? parseMtimes(table, index) : null
    let position = 0
    await each(this.#objectsIn(file), this.history.slicer, (object) => {
      const time = times ? times[position] * 1000 : Math.floor(file.modified)
      position++
      if (main.has(object)) return
      this.#withUnreachable.add(file)
      this.#unpacked.set(object, Math.max(time, this.#unpacked.get(object) ?? 0))
    })
    if (this.history.slicer.due) await this.history.slicer.yield()
  }

  async #walkFiles(files: readonly ObjectFile[], packs = this.packs): Promise<void> {
    for (const file of files) await this.#reachable.walk(this.#objectsIn(file, packs))
  }

  #markedUnpacked(): Promise<number[]> {
    const isMarked = (object: number): boolean => this.#reachable.has(object)
    return filtered(this.#unpacked.keys(), this.history.slicer, isMarked)
  }

  /** Writes a cruft pack, in which each object keeps its age. */
  async #packCruft(objects: readonly number[]): Promise<void> {
    const timeOf = (object: number): number => this.#unpacked.get(object) ?? 0
    // Git before 2.37 ignores `.mtimes`, and uses the time of the pack.
    const modified = objects.reduce((newest, object) => Math.max(newest, timeOf(object)), 0)
    await this.folder.packAll(this.history, objects, { timeOf, modified })
    await each(objects, this.history.slicer, (object) => this.#unpacked.delete(object))
  }

  /** Packs the expired objects that writes since the listing need. Returns whether there were any. */
  async #keepNewlyNeeded(): Promise<boolean> {
    const { folder, history } = this
    if (this.#unpacked.size === 0) return false
    await signalPruning(folder)
    if (await awaitRefUpdates(folder.disk, folder.options.signal)) {
      const times = new Map(this.listed.map(({ path, modified }) => [path, modified]))
      const changed = (await listFiles(folder)).filter(
        ({ path, modified }) => times.get(path) !== modified && !folder.written.has(path),
      )
      await this.#walkFiles(changed, await folder.packs())
      await this.#reachable.walk(await history.numberAll(await readSparedIds(folder.disk)))
      await this.#reachable.walk(await history.numberAll(await readRefIds(folder.disk)))
    } else await this.#reachable.markAll(this.#unpacked.keys())
    const needed = await this.#markedUnpacked()
    await this.#packCruft(needed)
    return needed.length > 0
  }

  /** Returns the number of objects that are gone. */
  async #removeReplaced(): Promise<number> {
    const { folder } = this
    const { objects, slicer } = this.history
    for (const file of this.#withUnreachable) {
      folder.removeUnlessFreshened(file)
      if (slicer.due) await slicer.yield()
    }
    await folder.removeCopied(this.#replaced.filter((file) => !this.#withUnreachable.has(file)))
    await folder.packs()
    let dropped = 0
    for (const object of this.#unpacked.keys()) {
      if (!(await folder.repo.objects.has(objects.id(object)))) dropped++
      if (slicer.due) await slicer.yield()
    }
    return dropped
  }
}

/** Changes `objects/info`, so that a quarantine that outlasts `gc.pid` notices this compaction. */
async function signalPruning(folder: ObjectFolder): Promise<void> {
  await sleep(new FileStamp(`${folder.path}/info`).racyMs)
  const path = `${folder.path}/info/tmp_prune_${randomSuffix()}`
  const file = await folder.disk.context.files.writeTemporary(path, [])
  file.discard()
}
