import { growToFit } from '../object/id-table.js'
import { type ObjectType, typeCode, typeOfCode } from '../object/id.js'
import { ObjectList } from './object-list.js'
import type { ObjectTable } from './object-table.js'

const TYPE = 7
const OURS = 8
const THEIRS = 16
const DROPPED = 32

/** What the wants reach ("ours"), and what the receiver is known to have ("theirs"). */
export class ObjectSelection {
  /** In the order found. Some may have turned out to be theirs: `removeExcluded` removes those. */
  readonly toSend = new ObjectList()
  /** Their trees and blobs that lie near ours, which make good bases for deltas. */
  readonly uninteresting = new ObjectList()
  /** Trees of ours that the repository lacks, so that what is in them is unknown. */
  readonly missing: number[] = []
  /** Flags by object number: in a map while few objects of a large pack have any. */
  #few: Map<number, number> | undefined = new Map()
  #many = new Uint8Array(0)
  #hasLeavers = false

  constructor(readonly table: ObjectTable) {}

  /** False if the object has been met before, on either side. */
  add(object: number, type: ObjectType, name = 0): boolean {
    const flags = this.#flagsOf(object)
    const code = typeCode(type)
    if (flags === 0) {
      this.#setFlags(object, OURS | code)
      this.toSend.push(object, name)
    } else if ((flags & TYPE) !== code) {
      // Otherwise a tree could pass as a blob first, and so escape being looked into.
      throw this.table.wrongTypeError(object, type)
    }
    return flags === 0
  }

  addUninteresting(object: number, type: ObjectType, name = 0): void {
    const flags = this.#flagsOf(object)
    if (flags & THEIRS) return
    this.#setFlags(object, (flags || typeCode(type)) | THEIRS)
    this.uninteresting.push(object, name)
    this.#hasLeavers ||= flags !== 0
  }

  /** Whether the object is ours alone, and so to be sent. */
  has(object: number): boolean {
    return (this.#flagsOf(object) & ~TYPE) === OURS
  }

  isUninteresting(object: number): boolean {
    return (this.#flagsOf(object) & THEIRS) !== 0
  }

  type(object: number): ObjectType {
    return typeOfCode(this.#flagsOf(object) & TYPE)
  }

  /** How many commits, trees, blobs and tags are ours. */
  countTypes(): number[] {
    const counts = [0, 0, 0, 0]
    const { objects } = this.toSend
    for (let at = 0; at < objects.length; at++) counts[(this.#flagsOf(objects[at]) & TYPE) - 1]++
    return counts
  }

  drop(object: number): void {
    this.#setFlags(object, this.#flagsOf(object) | DROPPED)
    this.#hasLeavers = true
  }

  /** Removes from `toSend` what is theirs or was dropped. */
  removeExcluded(): void {
    if (this.#hasLeavers) this.toSend.retain((object) => this.has(object))
    this.#hasLeavers = false
  }

  #flagsOf(object: number): number {
    if (this.#few) return this.#few.get(object) ?? 0
    return object < this.#many.length ? this.#many[object] : 0
  }

  #setFlags(object: number, flags: number): void {
    const few = this.#few
    if (!few) {
      if (object >= this.#many.length) this.#many = growToFit(this.#many, object)
      this.#many[object] = flags
    } else if (few.set(object, flags).size * 64 > this.table.mainCount) {
      this.#few = undefined
      this.#many = new Uint8Array(this.table.mainCount)
      for (const [other, itsFlags] of few) this.#setFlags(other, itsFlags)
    }
  }
}
