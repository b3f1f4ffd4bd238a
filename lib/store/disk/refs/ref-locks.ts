import { compareText } from '../../../util/text.js'
import { TimeSlicer } from '../../../util/time-slicer.js'
import { statOf } from '../../files.js'
import type { PendingFile } from '../../pending-file.js'
import { parentRefNames } from '../../refs/conflicts.js'
import type { DiskContext } from '../context.js'
import { listRefFiles, pruneParents, removeEmptyTree, withoutLockSuffix } from './loose-refs.js'

/** The locks of one transaction. Their order is: refs by name, then `packed-refs`. */
export class RefLocks {
  /** The refs that cannot have a file yet, since one's would stand where another needs a folder. */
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

  /** Keeps other writers from a ref, and from making one whose name conflicts with it. */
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
      // While we hold the file that stands where its folder would, nobody can make this ref.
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
