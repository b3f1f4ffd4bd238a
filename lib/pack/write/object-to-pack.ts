import type { ObjectType } from '../../object/id.js'
import { corruptPack } from '../errors.js'
import type { EntryHeader } from '../header.js'
import type { PackReader } from '../read/reader.js'
import type { ReverseIndex } from '../read/reverse-index.js'

/** An object to write to a pack, or one that the receiver has and that may serve as a base. */
export interface ObjectToPack {
  /** Its number in `ObjectContents`. */
  readonly object: number
  readonly type: ObjectType
  /** The hash of its path. */
  readonly nameHash: number
  /**
   * The receiver has it, so it is not written. Deltas of it are ref-deltas, and the pack is thin.
   */
  readonly isExternal: boolean
  /** Where it is packed, if it is. */
  pack: { reader: PackReader; order: ReverseIndex } | null
  position: number
  /** Whether its stored entry can be copied: as it is, or as a delta of `base`. */
  isReused: boolean
  base: ObjectToPack | null
  /**
   * Its new delta against `base`, or else its content, with the size before deflating. If this is
   * null and the entry is not copied, the writer computes it.
   */
  deflated: { size: number; data: Buffer } | null
  /** The size of its content. Known unless it is a copied delta. */
  size: number
  /**
   * For a copied delta: the entry at the root of its chain, and the number of deltas from there.
   */
  chainRoot: ObjectToPack | null
  depth: number
  /** The length of the longest chain of copied deltas that is based on it. */
  height: number
  /** Where it starts in the new pack, or 0 until it is written. */
  offset: number
}

export function objectToPack(
  object: number,
  type: ObjectType,
  nameHash: number,
  isExternal: boolean,
): ObjectToPack {
  return {
    object,
    type,
    nameHash,
    isExternal,
    pack: null,
    position: 0,
    isReused: false,
    base: null,
    deflated: null,
    size: 0,
    chainRoot: null,
    depth: 0,
    height: 0,
    offset: 0,
  }
}

/** The content of objects, by number. A missing one is an error. */
export interface ObjectContents {
  id(object: number): string
  read(object: number): Promise<Buffer>
  stream(object: number): Promise<AsyncIterable<Buffer>>
  isStoredTwice(object: number): Promise<boolean>
  /** Call this with the error of a read. Returns an intact copy, or else throws that error. */
  recover(object: number, error: unknown): Promise<Buffer>
}

/** Returns the rank of a stored delta's base, or undefined if the entry is not a delta. */
export function baseRank(
  { index, file }: PackReader,
  order: ReverseIndex,
  header: EntryHeader,
): number | undefined {
  let rank: number
  if (header.type === 'ofs-delta') rank = order.rankAt(header.baseOffset)
  else if (header.type === 'ref-delta') rank = order.ranks[index.findBase(header.baseId)]
  else return undefined
  if (rank >= 0) return rank
  throw corruptPack(`${file.source.name} lacks the base of one of its deltas`)
}
