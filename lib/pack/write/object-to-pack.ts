import type { ObjectType } from '../../object/id.js'
import { corruptPack } from '../errors.js'
import type { EntryHeader } from '../header.js'
import type { PackReader } from '../read/reader.js'
import type { ReverseIndex } from '../read/reverse-index.js'

/** An object on its way into a pack, or one that the receiver will have and that may be a base. */
export interface ObjectToPack {
  /** Its number with the `ObjectContents`. */
  readonly object: number
  readonly type: ObjectType
  /** The hash of its path. */
  readonly nameHash: number
  /** It is no entry of its own: deltas name it by id. */
  readonly isExternal: boolean
  /** Where it is packed, if it is. */
  pack: { reader: PackReader; order: ReverseIndex } | null
  position: number
  /** Whether its stored entry can be copied: as it is, or as a delta of `base`. */
  isReused: boolean
  base: ObjectToPack | null
  /** A new delta of `base`, unless there was no room to keep it. */
  delta: Buffer | null
  /** The size of its content. Known unless it is a copied delta. */
  size: number
  /** For a copied delta: the entry at the foot of its chain, and how far below it that is. */
  chainRoot: ObjectToPack | null
  depth: number
  /** The longest chain of copied deltas that rests on it. */
  height: number
  /** Where it starts in the new pack, or 0 until it is written. */
  offset: number
}

export function objectToPack(
  object: number,
  type: ObjectType,
  name: number,
  isExternal: boolean,
): ObjectToPack {
  return {
    object,
    type,
    nameHash: name,
    isExternal,
    pack: null,
    position: 0,
    isReused: false,
    base: null,
    delta: null,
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
}

/** The rank of a stored delta's base. Undefined for an entry that is no delta. */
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
