import { withRoom } from '../object/id-table.js'
import type { ObjectType } from '../object/id.js'
import { typeCode, typeOfCode } from '../object/type.js'
import type { ObjectTable } from './object-table.js'

const TYPE = 7
const OURS = 8
const THEIRS = 16
const DROPPED = 32

/** Objects, and beside each the hash of a path at which it was found. */
export interface NamedObjects {
  objects: number[]
  names: number[]
}

/** What the wants reach ("ours"), and what the receiver is known to have ("theirs"). */
export class Selection {
  /** In the order found. Some may have turned out to be theirs: `retain` removes those. */
  readonly ours: NamedObjects = { objects: [], names: [] }
  /** Their trees and blobs that lie near ours, which make good bases for deltas. */
  readonly theirs: NamedObjects = { objects: [], names: [] }
  /** Trees of ours that the repository lacks, so that what is in them is unknown. */
  readonly missing: number[] = []
  #flags: Uint8Array

  constructor(readonly table: ObjectTable) {
    this.#flags = new Uint8Array(table.mainCount + 64)
  }

  /** False if the object has been met before, on either side. */
  add(object: number, type: ObjectType, name = 0): boolean {
    const flags = this.#flagsOf(object)
    if (flags === 0) {
      this.#flags[object] = OURS | typeCode(type)
      this.ours.objects.push(object)
      this.ours.names.push(name)
    } else if ((flags & TYPE) !== typeCode(type)) {
      // Otherwise a tree could pass as a blob first, and so escape being looked into.
      throw this.table.mistyped(object, type)
    }
    return flags === 0
  }

  addTheirs(object: number, type: ObjectType, name = 0): void {
    const flags = this.#flagsOf(object)
    if (flags & THEIRS) return
    this.#flags[object] = (flags || typeCode(type)) | THEIRS
    this.theirs.objects.push(object)
    this.theirs.names.push(name)
  }

  /** Whether the object is ours alone, and so to be sent. */
  has(object: number): boolean {
    return (this.#flagsOf(object) & ~TYPE) === OURS
  }

  isTheirs(object: number): boolean {
    return (this.#flagsOf(object) & THEIRS) !== 0
  }

  type(object: number): ObjectType {
    return typeOfCode(this.#flags[object] & TYPE)
  }

  /** How many commits, trees, blobs and tags are ours. */
  countTypes(): number[] {
    const counts = [0, 0, 0, 0]
    const { objects } = this.ours
    for (let at = 0; at < objects.length; at++) counts[(this.#flags[objects[at]] & TYPE) - 1]++
    return counts
  }

  drop(object: number): void {
    this.#flags[object] |= DROPPED
  }

  /** Removes from `ours` what is theirs or was dropped. */
  retain(): void {
    const { objects, names } = this.ours
    let kept = 0
    for (let at = 0; at < objects.length; at++) {
      if (!this.has(objects[at])) continue
      objects[kept] = objects[at]
      names[kept++] = names[at]
    }
    objects.length = names.length = kept
  }

  #flagsOf(object: number): number {
    if (object >= this.#flags.length) this.#flags = withRoom(this.#flags, object)
    return this.#flags[object]
  }
}
