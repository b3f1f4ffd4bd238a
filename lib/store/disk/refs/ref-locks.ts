import { compareText } from '../../../util/text.js'
import { TimeSlicer } from '../../../util/time-slicer.js'
import { statOf } from '../../files.js'
import type { PendingFile } from '../../pending-file.js'
import { parentRefNames } from '../../refs/conflicts.js'
import type { DiskContext } from '../context.js'
import { listRefFiles, pruneParents, removeEmptyTree, withoutLockSuffix } from './loose-refs.js'

/** The locks of one transaction. The lock order is refs by name, then `packed-refs`. */
export class RefLocks {
  /**
   * Refs that cannot be loose yet, because one's file has the path that another needs as a folder.
   */
  readonly conflicting = new Set<string>()
  readonly #loose = new Map<string, PendingFile>()
  readonly #timeout: number
  #packed: PendingFile | undefined
  #lastLocked = ''

  constructor(
    private readonly disk: DiskContext,
    private readonly dir: string,
  ) {
    this.#timeout = disk.config.getNumber('core.filesRefLockTimeout') ?? 100
  }

  held(name: string): PendingFile | undefined {
    return this.#loose.get(name)
  }

  /** Locks a ref, and stops other writers from creating a ref whose name conflicts with it. */
  async lockWithConflicts(name: string): Promise<void> {
    const { dir } = this
    const parents = parentRefNames(name)
    for (const parent of parents)
      if (this.#loose.has(parent)) this.conflicting.add(parent).add(name)
    try {
      await this.lock(name)
    } catch (error) {
      const blockingRef = parents.find((parent) => statOf(`${dir}/${parent}`)?.isFile())
      if (blockingRef === undefined) throw error
      // A ref's file has the path of this ref's folder. While that is locked, this ref cannot be
      // created.
      if (this.#loose.has(blockingRef)) return
      await this.lock(blockingRef)
      return this.lockWithConflicts(name)
    }
    if (!statOf(`${dir}/${name}`)?.isDirectory() || removeEmptyTree(`${dir}/${name}`)) return
    this.conflicting.add(name)
    for (const file of await listRefFiles(dir, `${name}/`)) {
      if (file.endsWith('.lock')) await this.lock(withoutLockSuffix(file))
    }
  }

  async lock(name: string): Promise<PendingFile> {
    let lock = this.#loose.get(name)
    if (lock) return lock
    const isOutOfOrder = this.#packed !== undefined || compareText(name, this.#lastLocked) < 0
    lock = await this.disk.files.lock(`${this.dir}/${name}`, this.#timeout, isOutOfOrder)
    if (!isOutOfOrder) this.#lastLocked = name
    this.#loose.set(name, lock)
    return lock
  }

  async lockPackedRefs(): Promise<void> {
    const { files, config } = this.disk
    const timeout = config.getNumber('core.packedRefsTimeout') ?? 1000
    this.#packed ??= await files.lock(`${this.dir}/packed-refs`, timeout)
  }

  async release(): Promise<void> {
    const slicer = new TimeSlicer()
    this.#packed?.discard()
    for (const [name, lock] of this.#loose) {
      lock.discard()
      pruneParents(this.dir, name)
      if (slicer.due) await slicer.yield()
    }
    this.#loose.clear()
  }
}
