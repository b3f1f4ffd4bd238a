import type { LimitOptions } from '../limits.js'
import type { Ref } from '../object/ref.js'
import type { ObjectSelection } from '../revwalk/selection.js'
import type { OnProgress } from '../util/progress.js'

/** The options of {@link packObjects}. Give either `want` or `objects`. */
export interface PackObjectsOptions extends LimitOptions {
  /** Ids to pack, with all that they reach. */
  want?: Iterable<string>
  /** Ids that the receiver has, with all that they reach. Unknown ids are ignored. */
  have?: Iterable<string>
  /** Exactly these ids, in place of `want` and `have`. */
  objects?: Iterable<string>
  /** @internal The objects, if the caller has selected them. */
  selection?: ObjectSelection
  /** The receiver's shallow commits. No walk goes past them. */
  shallow?: Iterable<string>
  /** The commits that become shallow for the receiver, and those that stop being shallow. */
  deepen?: {
    /** The commits that become shallow. */
    shallow: readonly string[]
    /** The commits that stop being shallow. */
    unshallow: readonly string[]
  }
  /** What to leave out, written as for git's `--filter`. */
  filter?: string
  /** @internal The ids of the filter's `sparse:oid` files, if the caller has resolved them. */
  patternFiles?: readonly string[]
  /** @internal Leaves out the objects that the repository lacks, as `--missing=allow-any` does. */
  allowMissing?: boolean
  /** @internal Runs before the first byte is written, and may drop objects from the selection. */
  onSelected?: (selection: import('../revwalk/selection.js').ObjectSelection) => Promise<void>
  /** Adds annotated tags of packed objects: from all tags if true, or else from these refs. */
  includeTag?: boolean | Iterable<Ref> | AsyncIterable<Ref>
  /** Lets a delta's base be an object that the haves reach, and that is not in the pack. */
  thin?: boolean
  /** Whether a delta may name its base by offset, which is shorter. The default is true. */
  ofsDelta?: boolean
  /** How many objects to try as the base of a new delta. By default `pack.window`, or 10. */
  window?: number
  /**
   * The longest chain of deltas. By default `pack.depth`. Without that, stored chains are kept, and
   * new ones are at most 50.
   */
  depth?: number
  /**
   * The zlib level, from -1 to 9, for what is not copied as it is stored. By default
   * `pack.compression`, or `core.compression`, or -1, which is zlib's default.
   */
  compression?: number
  /** False computes every delta anew, which is slow. The default is true. */
  reuseDeltas?: boolean
  /** Called while objects are counted, compressed and written. */
  onProgress?: OnProgress
  /** Destroys the stream, with an `ABORTED` error. */
  signal?: AbortSignal
}

/** Describes the pack that {@link packObjects} wrote. */
export interface PackStatistics {
  /** The pack's trailer, which is also its name. */
  checksum: string
  /** The size of the pack, with its header and trailer. */
  bytes: number
  /** The number of objects of all types. */
  objects: number
  /** The number of commits. */
  commits: number
  /** The number of trees. */
  trees: number
  /** The number of blobs. */
  blobs: number
  /** The number of annotated tags. */
  tags: number
  /** Objects copied in bulk, from one stored pack. The other counts of reuse and deltas omit them. */
  packReused: number
  /** Objects written as deltas. */
  deltas: number
  /** Objects copied as they were stored. */
  reused: number
  /** The deltas among the `reused` objects. */
  reusedDeltas: number
}
