import { growToFit } from '../object/id-table.js'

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
