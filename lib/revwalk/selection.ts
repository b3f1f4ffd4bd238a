import { growToFit } from '../object/id-table.js'
import { type ObjectType, typeCode, typeOfCode } from '../object/id.js'
import type { ObjectTable } from './object-table.js'

const TYPE_MASK = 7
const INTERESTING = 8
const UNINTERESTING = 16
const DROPPED = 32

/**
 * The result of a walk. As in git, objects that the wants reach are "interesting", and those that
 * the receiver is known to have are "uninteresting".
 */
export class ObjectSelection {
  /** In the order found. Until `removeExcluded`, it can hold objects that were excluded later. */
  readonly toSend = new ObjectList()
  /** The receiver's objects that the walk found. Its trees and blobs make good delta bases. */
  readonly uninteresting = new ObjectList()
  /** Interesting trees that the repository lacks. Their entries are not selected. */
  readonly missing: number[] = []
  /** Flags by object number: a map while few objects have any, and after that an array. */
  #flagMap: Map<number, number> | undefined = new Map()
  #flagArray = new Uint8Array(0)
  #hasExcluded = false

  constructor(readonly table: ObjectTable) {}

  /** Selects an object. Returns false if it was added before, or is uninteresting. */
  add(object: number, type: ObjectType, nameHash = 0): boolean {
    const flags = this.#flagsOf(object)
    const code = typeCode(type)
    if (flags === 0) {
      this.#setFlags(object, INTERESTING | code)
      this.toSend.push(object, nameHash)
    } else if ((flags & TYPE_MASK) !== code) {
      // Otherwise a tree that is first listed as a blob would never have its entries checked.
      throw this.table.wrongTypeError(object, type)
    }
    return flags === 0
  }

  addUninteresting(object: number, type: ObjectType, nameHash = 0): void {
    const flags = this.#flagsOf(object)
    if (flags & UNINTERESTING) return
    this.#setFlags(object, (flags || typeCode(type)) | UNINTERESTING)
    this.uninteresting.push(object, nameHash)
    this.#hasExcluded ||= flags !== 0
  }

  /** Whether the object is to be sent: interesting, and neither uninteresting nor dropped. */
  has(object: number): boolean {
    return (this.#flagsOf(object) & ~TYPE_MASK) === INTERESTING
  }

  isUninteresting(object: number): boolean {
    return (this.#flagsOf(object) & UNINTERESTING) !== 0
  }

  type(object: number): ObjectType {
    return typeOfCode(this.#flagsOf(object) & TYPE_MASK)
  }

  /** Returns the numbers of commits, trees, blobs and tags in `toSend`. */
  countTypes(): number[] {
    const counts = [0, 0, 0, 0]
    const { objects } = this.toSend
    for (let at = 0; at < objects.length; at++)
      counts[(this.#flagsOf(objects[at]) & TYPE_MASK) - 1]++
    return counts
  }

  /** Excludes an object that a filter leaves out, or that is sent in another pack. */
  drop(object: number): void {
    this.#setFlags(object, this.#flagsOf(object) | DROPPED)
    this.#hasExcluded = true
  }

  /** Undoes `drop`, if `removeExcluded` has not run since. */
  restore(object: number): void {
    this.#setFlags(object, this.#flagsOf(object) & ~DROPPED)
  }

  /** Removes from `toSend` the objects that are uninteresting or dropped. */
  removeExcluded(): void {
    if (this.#hasExcluded) this.toSend.retain((object) => this.has(object))
    this.#hasExcluded = false
  }

  #flagsOf(object: number): number {
    if (this.#flagMap) return this.#flagMap.get(object) ?? 0
    return object < this.#flagArray.length ? this.#flagArray[object] : 0
  }

  #setFlags(object: number, flags: number): void {
    const map = this.#flagMap
    if (!map) {
      if (object >= this.#flagArray.length) this.#flagArray = growToFit(this.#flagArray, object)
      this.#flagArray[object] = flags
    } else if (map.set(object, flags).size * 64 > this.table.mainCount) {
      this.#flagMap = undefined
      this.#flagArray = new Uint8Array(this.table.mainCount)
      for (const [other, otherFlags] of map) this.#setFlags(other, otherFlags)
    }
  }
}

/** A list of object numbers, each with the name hash of a path at which it was found. */
export class ObjectList {
  length = 0
  #objects = new Uint32Array(16)
  #nameHashes = new Int32Array(16)

  /** This and `nameHashes` are views, which are valid until the list changes. */
  get objects(): Uint32Array {
    return this.#objects.subarray(0, this.length)
  }

  get nameHashes(): Int32Array {
    return this.#nameHashes.subarray(0, this.length)
  }

  push(object: number, nameHash: number): void {
    if (this.length === this.#objects.length) {
      this.#objects = growToFit(this.#objects, this.length)
      this.#nameHashes = growToFit(this.#nameHashes, this.length)
    }
    this.#objects[this.length] = object
    this.#nameHashes[this.length++] = nameHash
  }

  retain(keep: (object: number) => boolean): void {
    const { objects, nameHashes } = this
    this.length = 0
    for (let at = 0; at < objects.length; at++)
      if (keep(objects[at])) this.push(objects[at], nameHashes[at])
  }
}
