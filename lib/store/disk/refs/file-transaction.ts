import { unlinkSync } from 'node:fs'
import { dirname } from 'node:path'
import { toGitError } from '../../../errors.js'
import type { MaybePromise } from '../../../util/maybe-promise.js'
import { bisect } from '../../../util/sort.js'
import { compareText } from '../../../util/text.js'
import { each, filtered, TimeSlicer } from '../../../util/time-slicer.js'
import { ifPresent, statOf } from '../../files.js'
import { syncPath } from '../../pending-file.js'
import { byName, inBatches, mergeLayers } from '../../refs/sorted-batches.js'
import {
  type Batches,
  isPerWorkTree,
  type RefChange,
  type RefStorage,
  type RefTransaction,
  type RefValue,
  type StoredRef,
} from '../../refs/storage.js'
import type { Identity } from '../../repository.js'
import { type DiskContext, logRulesOf } from '../context.js'
import { FileRefs } from './file-refs.js'
import type { PackedRefs } from './packed-refs.js'
import { RefLocks } from './ref-locks.js'
import { writeReflogFiles } from './reflog-files.js'
import * as loose from './loose-refs.js'

/** From this many changes on, they are written to `packed-refs`: one sync instead of one each. */
const MIN_CHANGES_TO_PACK = 16
/** That copies the file, so it is done only if there is a change for every so many bytes of it. */
const PACKED_BYTES_PER_CHANGE = 256 * 1024
/** From this many changes on, only the refs that already have a loose file get their own lock. */
const MIN_BULK_CHANGES = 1000

export function fileRefStorage(disk: DiskContext, dir: string): RefStorage {
  const refs = new FileRefs(dir, disk.objectFormat)
  return {
    view: () => Promise.resolve(refs),
    async begin(count) {
      const transaction = new FileTransaction(disk, refs)
      if (count >= MIN_BULK_CHANGES) await transaction.beginBulk()
      return transaction
    },
  }
}

/** Changes refs under git's lock files, in git's order. */
class FileTransaction implements RefTransaction {
  readonly #locks: RefLocks
  /** In a bulk update, the refs as they were once `packed-refs` was locked. */
  #snapshot: { files: Set<string>; loose: StoredRef[]; packed: PackedRefs } | undefined

  constructor(
    private readonly disk: DiskContext,
    private readonly refs: FileRefs,
  ) {
    this.#locks = new RefLocks(disk, refs.dir)
  }

  async beginBulk(): Promise<void> {
    const { dir, format } = this.refs
    try {
      await this.#locks.lockPackedRefs()
      const files = await loose.listRefFiles(dir, 'refs/')
      this.#snapshot = {
        files: new Set(files.map(loose.withoutLockSuffix)),
        loose: await loose.readLooseRefs(dir, files, format),
        packed: await this.refs.packed(),
      }
    } catch (error) {
      await this.release()
      throw error
    }
  }

  #isOnlyPacked(name: string): boolean {
    return this.#snapshot?.files.has(name) === false && !isPerWorkTree(name)
  }

  read(name: string): MaybePromise<RefValue | null> {
    if (!this.#snapshot || !this.#isOnlyPacked(name)) return this.refs.read(name)
    return this.#snapshot.packed.read(name)
  }

  scan(prefix: string): Batches<StoredRef> {
    if (!this.#snapshot) return this.refs.scan(prefix)
    const { loose: all, packed } = this.#snapshot
    const start = bisect(all.length, (at) => compareText(all[at].name, prefix) < 0)
    const end = bisect(all.length, (at) => at < start || all[at].name.startsWith(prefix))
    if (start === end) return packed.scan(prefix)
    return mergeLayers([packed.scan(prefix), inBatches(all.slice(start, end))], byName)
  }

  lock(name: string): MaybePromise<void> {
    return this.#isOnlyPacked(name) ? undefined : this.#locks.lockWithConflicts(name)
  }

  async commit(changes: readonly RefChange[], identity?: Identity): Promise<Map<string, string>> {
    const { disk, refs } = this
    const { packed, unpacked } = await this.#partition(changes)
    const writes = unpacked.flatMap(({ name, value }) => (value ? { name, value } : []))
    for (const { name } of writes) await this.#locks.lock(name)
    const written = await Promise.allSettled(
      writes.map(async ({ name, value }) =>
        this.#locks.held(name)?.write(loose.formatLooseRef(value)),
      ),
    )
    for (const result of written) if (result.status === 'rejected') throw result.reason

    // This lock stops `git pack-refs` from restoring a ref that is being deleted.
    if (packed.length > 0) await this.#locks.lockPackedRefs()
    await writeReflogFiles(disk, refs.dir, changes, logRulesOf(disk, refs.dir, identity))
    if (packed.length > 0) await this.#rewritePacked(packed)

    const raced = await this.#findRaced(packed)
    const failures = await this.#commitLooseFiles(packed, writes)
    for (const name of raced) failures.set(name, 'another process changed it at the same moment')
    return failures
  }

  /** Splits changes into those that go to `packed-refs`, as every deletion does, and the rest. */
  async #partition(
    changes: readonly RefChange[],
  ): Promise<Record<'packed' | 'unpacked', RefChange[]>> {
    const size = statOf(this.refs.packedPath)?.size ?? 0
    const isMany = changes.length >= Math.max(MIN_CHANGES_TO_PACK, size / PACKED_BYTES_PER_CHANGE)
    const packsAll =
      isMany ||
      this.#snapshot !== undefined ||
      changes.some(({ name }) => this.#locks.conflicting.has(name))
    const [packed, unpacked]: RefChange[][] = [[], []]
    await each(changes, new TimeSlicer(), (change) => {
      const { name, value } = change
      const isPackable = value && 'hash' in value && !isPerWorkTree(name)
      if (value === null || (packsAll && isPackable)) packed.push(change)
      else unpacked.push(change)
    })
    return { packed, unpacked }
  }

  async #rewritePacked(changes: readonly RefChange[]): Promise<void> {
    const old = await this.refs.packed()
    if (
      changes.length < MIN_BULK_CHANGES &&
      !changes.some(({ name, value }) => value ?? old.read(name))
    )
      return
    await this.disk.files.write(this.refs.packedPath, old.rewrite(changes), 'packed-refs.new-')
    await syncPath(this.refs.dir)
  }

  /**
   * Removes loose files that would hide the packed changes, commits the new loose refs, and
   * releases the locks. Returns the reason for each ref that failed.
   */
  async #commitLooseFiles(packed: RefChange[], writes: StoredRef[]): Promise<Map<string, string>> {
    const slicer = new TimeSlicer()
    const failures = new Map<string, string>()
    const folders = new Set<string>()
    const hasLock = ({ name }: RefChange): boolean => this.#locks.held(name) !== undefined
    for (const changes of [await filtered(packed, slicer, hasLock), writes]) {
      for (const { name } of changes) {
        if (slicer.due) await slicer.yield()
        const path = `${this.refs.dir}/${name}`
        try {
          if (changes === writes) this.#locks.held(name)?.commit()
          else if (statOf(path)?.isFile()) ifPresent(path, unlinkSync)
          else continue
          folders.add(dirname(path))
        } catch (error) {
          failures.set(name, toGitError(error, 'IO_ERROR').message)
        }
      }
    }
    await this.release()
    for (const folder of folders) await syncPath(folder)
    return failures
  }

  /**
   * Returns the refs that were packed without their own locks, and that another writer has since
   * locked or written.
   */
  async #findRaced(packed: readonly RefChange[]): Promise<string[]> {
    const snapshot = this.#snapshot
    if (!snapshot) return []
    const names = (await loose.listRefFiles(this.refs.dir, 'refs/')).map(loose.withoutLockSuffix)
    return names.filter((name) => {
      const at = bisect(packed.length, (index) => compareText(packed[index].name, name) < 0)
      return packed.at(at)?.name === name && !snapshot.files.has(name)
    })
  }

  release(): Promise<void> {
    return this.#locks.release()
  }
}
