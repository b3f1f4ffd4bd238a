import type { LimitOptions } from '../limits.js'
import type { Ref } from '../object/ref.js'
import type { OnProgress } from '../util/progress.js'

export interface PackObjectsOptions extends LimitOptions {
  /** Ids to pack, with all that they reach. */
  want?: Iterable<string>
  /** Ids that the receiver has, with all that they reach. Those that we lack are ignored. */
  have?: Iterable<string>
  /** Exactly these ids, in place of `want` and `have`. */
  objects?: Iterable<string>
  /** The receiver's shallow commits. No walk goes past them. */
  shallow?: Iterable<string>
  /** How this pack changes the receiver's boundary: the commits that join it, and that leave it. */
  deepen?: { shallow: readonly string[]; unshallow: readonly string[] }
  /** What to leave out, written as for git's `--filter`. */
  filter?: string
  /** @internal The ids that the filter's `sparse:oid` names stand for, if the caller has resolved them. */
  patternFiles?: readonly string[]
  /** Adds the annotated tags of what is packed: any of the repository's, or only of these refs. */
  includeTag?: boolean | Iterable<Ref> | AsyncIterable<Ref>
  /** Lets a delta's base be an object that the haves reach, and that is not in the pack. */
  thin?: boolean
  /** Whether a delta may name its base by offset, which is shorter. The default is true. */
  ofsDelta?: boolean
  /** How many objects to try as the base of a new delta. The default is 10. */
  window?: number
  /** The longest chain of deltas. By default stored chains stay as they are, and new ones reach 50. */
  depth?: number
  /** False computes every delta anew, which is slow. The default is true. */
  reuseDeltas?: boolean
  onProgress?: OnProgress
  signal?: AbortSignal
}

export interface PackStatistics {
  /** The pack's trailer, which is also its name. */
  checksum: string
  bytes: number
  objects: number
  commits: number
  trees: number
  blobs: number
  tags: number
  /** Objects copied in bulk, from one stored pack. They count in none of the next three. */
  packReused: number
  /** Objects written as deltas. */
  deltas: number
  /** Objects copied as they were stored, and the deltas among them. */
  reused: number
  reusedDeltas: number
}
