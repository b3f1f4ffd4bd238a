// Finds the LFS objects that a history points to. As for `git lfs fetch --all`, every blob that is a
// pointer counts, whatever `.gitattributes` says.
import { checkLimit, type Limits, limitsOf } from '../../limits.js'
import { openHistory, type WalkOptions } from '../../revwalk/history.js'
import { selectObjects } from '../../revwalk/select-objects.js'
import type { LfsObject } from '../../store/lfs-store.js'
import { type Repository, storedPacks } from '../../store/repository.js'
import { TimeSlicer } from '../../util/time-slicer.js'
import { mayBePointer, parsePointer } from './pointer.js'

class FoundObjects {
  readonly list: LfsObject[] = []
  readonly #keys = new Set<string>()

  constructor(private readonly limits: Limits) {}

  add(blob: Buffer): void {
    const { oid = '', size = 0 } = parsePointer(blob) ?? {}
    const key = `${oid} ${size}`
    // git-lfs stores no object for an empty file.
    if (size === 0 || this.#keys.has(key)) return
    this.#keys.add(key)
    checkLimit(this.limits, 'lfsObjects', this.#keys.size, 'LFS objects in one history')
    this.list.push({ oid, size })
  }
}

/** The objects that `want` reaches and `have` does not. What a partial clone lacks is skipped. */
export async function lfsObjectsInHistory(
  repo: Repository,
  { want, have }: { want: string[]; have: string[] },
  options: WalkOptions,
): Promise<LfsObject[]> {
  const history = await openHistory(repo, options)
  const { objects, slicer } = history
  const request = { want: await history.numberAll(want), have: await history.numberAll(have) }
  const selection = await selectObjects(history, request)
  const found = new FoundObjects(history.limits)
  for (const object of selection.toSend.objects) {
    if (selection.type(object) !== 'blob') continue
    const size = (await objects.info(object))?.size ?? 0
    const blob = mayBePointer(size) ? await objects.read(object) : null
    if (blob) found.add(blob.data)
    if (slicer.due) await slicer.yield()
  }
  return found.list
}

/** The objects that any packed blob points to. The packs need not be connected. */
export async function lfsObjectsInPacks(
  repo: Repository,
  options: WalkOptions,
): Promise<LfsObject[]> {
  const slicer = new TimeSlicer(options.signal)
  const found = new FoundObjects(limitsOf(options))
  for (const { reader } of await storedPacks(repo)) {
    // In the pack's order, a delta's base is likely to be cached.
    const { offsets } = await reader.reverseIndex()
    for (let rank = 0; rank < reader.index.count; rank++) {
      const offset = offsets[rank]
      if ((await reader.type(offset)) === 'blob' && mayBePointer((await reader.info(offset)).size))
        found.add((await reader.read(offset)).data)
      if (slicer.due) await slicer.yield()
    }
  }
  return found.list
}
