import { growToFit } from '../object/id-table.js'
import { type ObjectType, typeCode, typeOfCode } from '../object/id.js'
import type { ObjectTable } from './object-table.js'

const TYPE_MASK = 7
const INTERESTING = 8
const UNINTERESTING = 16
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
  #flagMap: Map<number, number> | undefined = new Map()
  #flagArray = new Uint8Array(0)
  #hasExcluded = false

  constructor(readonly table: ObjectTable) {}

  /** False if the object has been met before, on either side. */
  add(object: number, type: ObjectType, nameHash = 0): boolean {
    const flags = this.#flagsOf(object)
    const code = typeCode(type)
    if (flags === 0) {
      this.#setFlags(object, INTERESTING | code)
      this.toSend.push(object, nameHash)
    } else if ((flags & TYPE_MASK) !== code) {
      // Otherwise a tree could pass as a blob first, and so escape being looked into.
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

  /** Whether the object is ours alone, and so to be sent. */
  has(object: number): boolean {
    return (this.#flagsOf(object) & ~TYPE_MASK) === INTERESTING
  }

  isUninteresting(object: number): boolean {
    return (this.#flagsOf(object) & UNINTERESTING) !== 0
  }

  type(object: number): ObjectType {
    return typeOfCode(this.#flagsOf(object) & TYPE_MASK)
  }

  /** How many commits, trees, blobs and tags are ours. */
  countTypes(): number[] {
    const counts = [0, 0, 0, 0]
    const { objects } = this.toSend
    for (let at = 0; at < objects.length; at++)
      counts[(this.#flagsOf(objects[at]) & TYPE_MASK) - 1]++
    return counts
  }

  drop(object: number): void {
    this.#setFlags(object, this.#flagsOf(object) | DROPPED)
    this.#hasExcluded = true
  }

  /** Removes from `toSend` what is theirs or was dropped. */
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

/** Objects by number, and beside each the hash of a path at which it was found. */
export class ObjectList {
  length = 0
  #objects = new Uint32Array(16)
  #nameHashes = new Int32Array(16)

  /** These two are views of the list as it is now. */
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
