import type { ObjectType } from '../object/id.js'

/**
 * The links from a pack's objects to others. Each link either leads to an object of the right type
 * in the pack, or is listed here. Submodule entries are not links.
 */
export interface PackLinks {
  /** Null for an object that is not in the pack. */
  typeOf(id: string): ObjectType | null
  /**
   * Linked objects that are not in the pack, each once. Parents of commits are listed separately.
   */
  externalObjects(): Iterable<{ id: string; type: ObjectType }>
  missingParents(): Iterable<{ commit: string; parent: string }>
}
