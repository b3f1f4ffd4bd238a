import { compareText } from '../../../util/text.js'
import { Pacer } from '../../../util/time-slicer.js'
import { statOf } from '../../files.js'
import type { PendingFile } from '../../pending-file.js'
import { parentsOf } from '../../refs/conflicts.js'
import type { Layout } from '../context.js'
import { findFiles, pruneParents, removeEmptyTree, withoutLock } from './loose-refs.js'

/** The locks of one transaction. Their order is: refs by name, then `packed-refs`. */
export class RefLocks {
  /** The refs that cannot have a file yet, since one's would stand where another needs a folder. */
  readonly clashing = new Set<string>()
  readonly #loose = new Map<string, PendingFile>()
  readonly #timeout: number
  #packed: PendingFile | undefined
  #last = ''

  constructor(
    private readonly layout: Layout,
    private readonly dir: string,
  ) {
    this.#timeout = layout.config.getNumber('core.filesRefLockTimeout') ?? 100
  }

  held(name: string): PendingFile | undefined {
    return this.#loose.get(name)
  }

  /** Keeps other writers from a ref, and from making one whose name conflicts with it. */
  async guard(name: string): Promise<void> {
    const { dir } = this
    const parents = parentsOf(name)
    for (const parent of parents) if (this.#loose.has(parent)) this.clashing.add(parent).add(name)
    try {
      await this.take(name)
    } catch (error) {
      const obstacle = parents.find((parent) => statOf(`${dir}/${parent}`)?.isFile())
      if (obstacle === undefined) throw error
      // While we hold the file that stands where its folder would, nobody can make this ref.
      if (this.#loose.has(obstacle)) return
      await this.take(obstacle)
      return this.guard(name)
    }
    if (!statOf(`${dir}/${name}`)?.isDirectory() || removeEmptyTree(`${dir}/${name}`)) return
    this.clashing.add(name)
    for (const file of await findFiles(dir, `${name}/`)) {
      if (file.endsWith('.lock')) await this.take(withoutLock(file))
    }
  }

  async take(name: string): Promise<PendingFile> {
    let lock = this.#loose.get(name)
    if (lock) return lock
    const isOutOfOrder = this.#packed !== undefined || compareText(name, this.#last) < 0
    lock = await this.layout.files.lock(`${this.dir}/${name}`, this.#timeout, isOutOfOrder)
    if (!isOutOfOrder) this.#last = name
    this.#loose.set(name, lock)
    return lock
  }

  async takePacked(): Promise<void> {
    const { files, config } = this.layout
    const timeout = config.getNumber('core.packedRefsTimeout') ?? 1000
    this.#packed ??= await files.lock(`${this.dir}/packed-refs`, timeout)
  }

  async release(): Promise<void> {
    const pacer = new Pacer()
    this.#packed?.discard()
    for (const [name, lock] of this.#loose) {
      lock.discard()
      pruneParents(this.dir, name)
      if (pacer.due) await pacer.rest()
    }
    this.#loose.clear()
  }
}
