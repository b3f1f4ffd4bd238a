import { GitError } from '../../errors.js'
import { checkLimit } from '../../limits.js'
import { growToFit, IdTable } from '../../object/id-table.js'
import { type ObjectType, typeCode, typeOfCode } from '../../object/id.js'
import type { TimeSlicer } from '../../util/time-slicer.js'
import type { EntryTable } from './entry-table.js'
import type { IndexerSettings } from './object-checker.js'
import {
  HAS_GITATTRIBUTES,
  HAS_GITMODULES,
  HAS_ID,
  HAS_PARENT,
  LINKS_TO,
  TYPE_MASK,
} from './object-records.js'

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

const COMMIT = typeCode('commit')
const TREE = typeCode('tree')
// Flags of an id. The low four bits hold its type's code.
const IN_PACK = 0x10
const LINKED = 0x20

/** Collects a pack's links from records. Throws `INVALID_OBJECT` if an id is used as two types. */
export class LinkTable implements PackLinks {
  /** The ids that trees list as `.gitmodules` and `.gitattributes`, if objects are checked. */
  readonly gitmodules: IdTable
  readonly gitattributes: IdTable
  readonly #ids: IdTable
  #flags = new Uint8Array(0)
  /** Pairs of a commit's entry and its parent's number in `#ids`. */
  #parents = new Uint32Array(0)
  #parentsLength = 0
  /** By a tree's number in `#ids`: the entry of one tree that contains it, plus one. */
  #parentTrees = new Uint32Array(0)

  constructor(
    private readonly entries: EntryTable,
    private readonly settings: IndexerSettings,
  ) {
    this.#ids = new IdTable(settings.format, entries.declaredCount)
    this.gitmodules = new IdTable(settings.format)
    this.gitattributes = new IdTable(settings.format)
  }

  add(kind: number, entry: number, id: Buffer, idAt: number): void {
    const type = kind & TYPE_MASK
    if (kind === HAS_ID + type) this.#record(id, idAt, type, IN_PACK)
    else if (kind === LINKS_TO + TREE && this.entries.types[entry] === TREE) {
      const number = this.#record(id, idAt, TREE, LINKED)
      this.#parentTrees = growToFit(this.#parentTrees, number)
      this.#parentTrees[number] = entry + 1
    } else if (kind === LINKS_TO + type) this.#record(id, idAt, type, LINKED)
    else if (kind === HAS_GITMODULES) this.gitmodules.add(id, idAt)
    else if (kind === HAS_GITATTRIBUTES) this.gitattributes.add(id, idAt)
    else if (kind === HAS_PARENT) {
      const surplus = this.#parentsLength / 2 + 1 - 2 * this.entries.count
      checkLimit(this.settings.limits, 'parents', surplus, 'parents, beyond two for each object')
      this.#parents = growToFit(this.#parents, this.#parentsLength + 1)
      this.#parents[this.#parentsLength++] = entry
      this.#parents[this.#parentsLength++] = this.#record(id, idAt, COMMIT, 0)
    }
  }

  typeOf(id: string): ObjectType | null {
    const number = this.#ids.findHex(id)
    const flags = number < 0 ? 0 : this.#flags[number]
    return flags & IN_PACK ? typeOfCode(flags & TYPE_MASK) : null
  }

  *externalObjects(): Iterable<{ id: string; type: ObjectType }> {
    for (let number = 0; number < this.#ids.size; number++) {
      const flags = this.#flags[number]
      if ((flags & (LINKED | IN_PACK)) !== LINKED) continue
      yield { id: this.#ids.hex(number), type: typeOfCode(flags & TYPE_MASK) }
    }
  }

  *missingParents(): Iterable<{ commit: string; parent: string }> {
    for (let at = 0; at < this.#parentsLength; at += 2) {
      const parent = this.#parents[at + 1]
      if (this.#flags[parent] & IN_PACK) continue
      yield { commit: this.entries.hex(this.#parents[at]), parent: this.#ids.hex(parent) }
    }
  }

  /**
   * Checks `limits.treeDepth`. The connectivity walk does that too, but is skipped for a pack with
   * no external links. This follows only one parent of each tree, so a crafted pack can evade it:
   * code that serves objects must not rely on it.
   */
  async checkNesting(slicer: TimeSlicer): Promise<void> {
    const { ids, idLength } = this.entries
    const parentTrees = this.#parentTrees
    const depths = new Uint32Array(this.#ids.size)
    for (let start = 0; start < parentTrees.length; start++) {
      if (parentTrees[start] === 0) continue
      const path: number[] = []
      let tree = start
      while (depths[tree] === 0 && parentTrees[tree] > 0) {
        this.#checkDepth(path.push(tree))
        tree = this.#ids.find(ids, (parentTrees[tree] - 1) * idLength)
      }
      const deepest = depths[tree] + path.length
      this.#checkDepth(deepest)
      path.forEach((number, height) => (depths[number] = deepest - height))
      if (slicer.due) await slicer.yield()
    }
  }

  #checkDepth(depth: number): void {
    checkLimit(this.settings.limits, 'treeDepth', depth, 'levels of folders in a tree')
  }

  /** Sets an id's type and flag, and returns its number in `#ids`. */
  #record(id: Buffer, idAt: number, type: number, flag: number): number {
    const number = this.#ids.add(id, idAt)
    if (number === this.#flags.length) this.#flags = growToFit(this.#flags, number)
    const known = this.#flags[number] & TYPE_MASK
    if (known === 0) {
      checkLimit(this.settings.limits, 'packObjects', number + 1, 'objects named in the pack')
    } else if (known !== type) {
      const types = `a ${typeOfCode(known)} and as a ${typeOfCode(type)}`
      throw new GitError('INVALID_OBJECT', `the pack treats ${this.#ids.hex(number)} as ${types}`)
    }
    this.#flags[number] |= type | flag
    return number
  }
}
