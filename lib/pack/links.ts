import type { ObjectType } from '../object/id.js'

/**
 * How a pack's objects hang together. Each link from one of them either leads to another, of the
 * type that the link implies, or is listed here. Submodules are not links.
 */
export interface PackLinks {
  /** Null for an object that is not in the pack. */
  typeOf(id: string): ObjectType | null
  /** The objects that the pack lacks and names other than as a commit's parent, each once. */
  externalObjects(): Iterable<{ id: string; type: ObjectType }>
  missingParents(): Iterable<{ commit: string; parent: string }>
}
