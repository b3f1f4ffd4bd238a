// See gitprotocol-v2(5), "fetch", under "shallow-info".
import type { ShallowUpdate } from '../../protocol/shallow-update.js'
import type { Repository } from '../../store/repository.js'
import { TimeSlicer } from '../../util/time-slicer.js'
import type { Download } from './downloader.js'
import { missingAmong, readParents } from './missing.js'

/** Fewer than a first round of negotiation holds, so that a fetch is one request. */
const MAX_HAVES = 15

/**
 * Where the fetched history ends. A server reports the commits at which a fetch has stopped, and
 * those at which its own history ends, in the same way. They are told apart by deepening.
 */
export class ShallowState {
  /** The commits whose parents the remote itself lacks. */
  readonly boundary = new Set<string>()
  /** The commits at which a fetch has stopped. */
  readonly #shallow = new Set<string>()
  /** The latest commits that were fetched with all their trees and blobs. */
  #haves: string[] = []

  constructor(private readonly cache: Repository) {}

  /** Call when objects have been dropped from the cache. */
  reset(): void {
    this.#shallow.clear()
    this.#haves = []
  }

  /** What a fetch without a filter sends, so that it gets only what is new. */
  get negotiation(): Pick<Download, 'have' | 'shallow' | 'thin'> {
    return { have: this.#haves, shallow: [...this.#shallow], thin: true }
  }

  /** Records the outcome of a fetch. `isNew` tests whether its pack has an object. */
  async record(
    request: Download,
    update: ShallowUpdate,
    isNew: (id: string) => boolean,
  ): Promise<void> {
    const { want, depth = Infinity, have } = request
    for (const id of this.#shallow) if (!have && isNew(id)) this.#shallow.delete(id)
    for (const id of update.unshallow) this.#shallow.delete(id)
    for (const id of update.shallow) if (isNew(id)) this.#shallow.add(id)

    const commits: string[] = []
    for (const start of want) {
      const { id, isCommit } = await readParents(this.cache, start)
      if (isCommit) commits.push(id)
    }
    if (have) this.#haves = [...new Set([...commits, ...this.#haves])].slice(0, MAX_HAVES)
    for (const id of depth > 1 ? commits : []) if (this.#shallow.has(id)) this.boundary.add(id)
  }

  /** Call after fetching all history. */
  markComplete(): void {
    for (const id of this.#shallow) this.boundary.add(id)
  }

  /**
   * Walks `depth` generations. Returns the objects that are missing or whose parents are not known
   * to exist, and the most generations that are needed from any of them.
   */
  async findGaps(
    ids: readonly string[],
    depth: number,
    signal?: AbortSignal,
  ): Promise<{ ids: string[]; depth: number }> {
    const slicer = new TimeSlicer(signal)
    const gaps = { ids: [] as string[], depth: 0 }
    const seen = new Set(ids)
    for (let level = [...seen], left = depth; level.length > 0 && left > 0; left--) {
      const next: string[] = []
      for (const start of level) {
        const { id, parents } = await readParents(this.cache, start)
        if (slicer.due) await slicer.yield()
        if (parents && this.boundary.has(id)) continue
        if (parents && (await this.#hasParents(id, parents))) {
          for (const parent of parents) if (!seen.has(parent)) next.push(parent)
          for (const parent of parents) seen.add(parent)
        } else {
          gaps.ids.push(id)
          gaps.depth ||= left
        }
      }
      level = next
    }
    return gaps
  }

  async #hasParents(id: string, parents: string[]): Promise<boolean> {
    if (parents.length > 0 && this.#shallow.has(id)) return false
    return (await missingAmong(this.cache, parents)).length === 0
  }
}
