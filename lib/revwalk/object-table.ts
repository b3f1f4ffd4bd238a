import { GitError } from '../errors.js'
import { IdTable } from '../object/id-table.js'
import { type GitObject, isId, type ObjectFormat, type ObjectType } from '../object/id.js'
import type { IdAt } from '../pack/commit-graph.js'
import type { PackReader } from '../pack/read/reader.js'
import { type Repository, type StoredPack, storedPacks } from '../store/repository.js'
import { type MaybePromise, orElse } from '../util/maybe-promise.js'

/** Roughly what a kept object costs beyond its bytes. */
const KEPT_OBJECT_OVERHEAD = 256

export interface PackPosition {
  pack: PackReader
  position: number
}

/**
 * Assigns a number to each id in a walk. An object in the main (largest) pack is numbered by its
 * position in that pack's index, which costs no memory and is the same in every walk. Other ids get
 * the numbers after those, in the order found.
 */
export class ObjectTable {
  readonly format: ObjectFormat
  readonly main: PackReader | undefined
  /** The number of objects in the main pack. */
  readonly mainCount: number
  /** The ids that are not in the main pack. */
  readonly others: IdTable
  readonly #loose = new Map<number, GitObject>()
  #looseRoom = 0

  /** The first of `packs` is the main one. An object is read from the first that has it. */
  constructor(
    readonly repo: Repository,
    readonly packs: readonly StoredPack[],
  ) {
    this.format = repo.objectFormat
    this.main = packs.at(0)?.reader
    this.mainCount = this.main?.index.count ?? 0
    this.others = new IdTable(this.format)
  }

  static async open(repo: Repository): Promise<ObjectTable> {
    const packs = await storedPacks(repo)
    return new ObjectTable(
      repo,
      packs.toSorted((a, b) => b.reader.index.count - a.reader.index.count),
    )
  }

  /** The number of the id at `bytes[at]`, whether or not the object exists. */
  number(bytes: Uint8Array, at: number): number {
    const position = this.main ? this.main.index.find(bytes, at) : -1
    return position >= 0 ? position : this.mainCount + this.others.add(bytes, at)
  }

  numberOf(id: string): number {
    const position = this.main ? this.main.index.findHex(id) : -1
    if (position >= 0) return position
    if (isId(id, this.format)) return this.mainCount + this.others.addHex(id)
    throw new GitError('INVALID_ARGUMENT', `'${id}' is not a full ${this.format} object id`)
  }

  idAt(object: number): IdAt {
    const { main, mainCount, others } = this
    return main && object < mainCount
      ? { bytes: main.index.bytes, at: main.index.idAt(object) }
      : { bytes: others.ids, at: (object - mainCount) * others.idLength }
  }

  id(object: number): string {
    const { bytes, at } = this.idAt(object)
    return bytes.toString('hex', at, at + this.others.idLength)
  }

  /** Null for an object that is loose or missing. */
  locate(object: number): PackPosition | null {
    if (this.main && object < this.mainCount) return { pack: this.main, position: object }
    const { bytes, at } = this.idAt(object)
    for (let next = 1; next < this.packs.length; next++) {
      const pack = this.packs[next].reader
      const position = pack.index.find(bytes, at)
      if (position >= 0) return { pack, position }
    }
    return null
  }

  /** From now on, keeps up to this many bytes of the loose commits and trees that are read. */
  keepLoose(bytes: number): void {
    this.#looseRoom = bytes
  }

  has(object: number): MaybePromise<boolean> {
    return this.locate(object) !== null || this.repo.objects.has(this.id(object))
  }

  read(object: number): MaybePromise<GitObject | null> {
    const location = this.locate(object)
    if (!location) return this.#loose.get(object) ?? this.#readLoose(object)
    return orElse(
      () => location.pack.read(location.pack.index.offset(location.position)),
      (error) => this.recover(object, error),
    )
  }

  info(object: number): MaybePromise<{ type: ObjectType; size: number } | null> {
    const location = this.locate(object)
    const kept = this.#loose.get(object)
    if (kept) return { type: kept.type, size: kept.data.length }
    if (!location) return this.repo.objects.info(this.id(object))
    return orElse(
      () => location.pack.info(location.pack.index.offset(location.position)),
      (error) =>
        this.recover(object, error).then(({ type, data }) => ({ type, size: data.length })),
    )
  }

  async type(object: number): Promise<ObjectType | null> {
    const location = this.locate(object)
    if (!location) return (await this.info(object))?.type ?? null
    return orElse(
      () => location.pack.type(location.pack.index.offset(location.position)),
      (error) => this.recover(object, error).then(({ type }) => type),
    )
  }

  /** Call this with the error of a read. Returns an intact copy, or else throws that error. */
  async recover(object: number, error: unknown): Promise<GitObject> {
    const { copies } = this.repo.objects
    if (!copies) throw error
    return copies.recover(this.id(object), error)
  }

  missingError(object: number, what = 'object'): GitError {
    return new GitError('MISSING_OBJECT', `the repository has no ${what} ${this.id(object)}`)
  }

  wrongTypeError(object: number, type: ObjectType): GitError {
    return new GitError('INVALID_OBJECT', `${this.id(object)} is used as a ${type}, but is not one`)
  }

  async #readLoose(object: number): Promise<GitObject | null> {
    const found = await this.repo.objects.read(this.id(object))
    if (!found || found.type === 'blob') return found
    const bytes = found.data.length + KEPT_OBJECT_OVERHEAD
    if (bytes <= this.#looseRoom) {
      this.#looseRoom -= bytes
      this.#loose.set(object, found)
    }
    return found
  }
}
