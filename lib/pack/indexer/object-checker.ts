import { hash } from 'node:crypto'
import { GitError } from '../../errors.js'
import type { Limits } from '../../limits.js'
import { readTreeAndParents } from '../../object/commit.js'
import { checkCommit, checkTag } from '../../object/fsck/headers.js'
import { applyPolicy, type PackCheck } from '../../object/fsck/pack-check.js'
import { severityOf } from '../../object/fsck/policy.js'
import type { FsckProblem, ReportProblem } from '../../object/fsck/problems.js'
import { checkTreeEntry, checkTreeOrder } from '../../object/fsck/tree.js'
import { objectHeader } from '../../object/hash.js'
import { HeaderReader } from '../../object/header.js'
import { idLength, type ObjectFormat, typeCode } from '../../object/id.js'
import { parseTagSummary } from '../../object/tag.js'
import { TreeCursor } from '../../object/tree.js'
import { type AppliedDelta, visitChangedEntries } from './changed-tree-entries.js'
import { HEADER_SPACE, type ObjectBuffer } from './object-buffer.js'
import {
  HAS_GITATTRIBUTES,
  HAS_GITMODULES,
  HAS_ID,
  HAS_PARENT,
  LINKS_TO,
  type OnRecords,
  RecordWriter,
} from './object-records.js'

const LINKS_TO_TREE = LINKS_TO + typeCode('tree')
const LINKS_TO_BLOB = LINKS_TO + typeCode('blob')

/** The settings that every indexing thread receives. */
export interface IndexerSettings {
  format: ObjectFormat
  limits: Limits
  /** Whether to report what objects link to. */
  links: boolean
  /** Set if objects are checked, which needs `links`. */
  check: PackCheck | null
}

/**
 * Hashes whole objects. Depending on the settings, also records their links and runs fsck checks.
 */
export class ObjectChecker {
  readonly records: RecordWriter
  /** The id of the object last passed to `check`. */
  readonly id: Buffer
  /** The problems of the current object, other than those that the policy ignores everywhere. */
  readonly #problems = new Set<FsckProblem>()
  /** Trees that passed despite a problem. A delta may copy the entry that has it. */
  readonly #treesWithProblems = new WeakSet<ObjectBuffer>()
  readonly #report: ReportProblem = (problem) => {
    const { check } = this.settings
    if (check && severityOf(check.policy, problem) !== 'ignore') this.#problems.add(problem)
  }

  constructor(
    private readonly settings: IndexerSettings,
    onRecords: OnRecords,
  ) {
    const { format } = settings
    this.id = Buffer.alloc(idLength(format))
    this.records = new RecordWriter(this.id.length, onRecords)
  }

  check(entry: number, object: ObjectBuffer, applied?: AppliedDelta): void {
    const { type, data, memory } = object
    const header = objectHeader(type, data.length)
    const start = HEADER_SPACE - header.length
    for (let at = 0; at < header.length; at++) memory[start + at] = header.charCodeAt(at)
    const id = hash(
      this.settings.format,
      memory.subarray(start, HEADER_SPACE + data.length),
      'binary',
    )
    for (let at = 0; at < id.length; at++) this.id[at] = id.charCodeAt(at)
    this.records.add(HAS_ID + typeCode(type), entry, this.id, 0)
    if (!this.settings.links || type === 'blob') return

    if (this.#problems.size > 0) this.#problems.clear()
    try {
      if (type === 'commit') this.#checkCommit(entry, data)
      else if (type === 'tag') this.#checkTag(entry, data)
      else this.#checkTree(entry, object, applied)
    } catch (error) {
      if (!(error instanceof GitError) || error.code !== 'INVALID_OBJECT') throw error
      const name = `${type} ${this.id.toString('hex')}`
      throw new GitError('INVALID_OBJECT', `${name} is malformed: ${error.message}`)
    }
    const { check } = this.settings
    if (check && this.#problems.size > 0 && !this.id.equals(check.storedBase)) {
      applyPolicy(check, type, this.id, this.#problems)
    }
  }

  /** Restores the entry bounds and problem status of a tree that was rebuilt to serve as a base. */
  prepareBase(object: ObjectBuffer, applied?: AppliedDelta): void {
    const { links, check } = this.settings
    if (!links || object.type !== 'tree') return
    if (this.#problems.size > 0) this.#problems.clear()
    this.#visitEntries(object, applied, (child, start) => {
      if (check) checkTreeEntry(child, start, check.policy.maxNameLength, this.#report)
    })
  }

  #checkCommit(entry: number, data: Buffer): void {
    const { tree, parents } = readTreeAndParents(new HeaderReader(data), this.settings.format)
    this.records.addHex(LINKS_TO_TREE, entry, tree)
    for (const parent of parents) this.records.addHex(HAS_PARENT, entry, parent)
    if (this.settings.check) checkCommit(data, this.#report)
  }

  #checkTag(entry: number, data: Buffer): void {
    const { object, type } = parseTagSummary(data, this.settings.format)
    this.records.addHex(LINKS_TO + typeCode(type), entry, object)
    if (this.settings.check) checkTag(data, this.#report)
  }

  #checkTree(entry: number, tree: ObjectBuffer, applied?: AppliedDelta): void {
    const { records } = this
    const { format, check } = this.settings
    const report = this.#report
    this.#visitEntries(tree, applied, (child, start) => {
      const { type, data, idAt } = child
      if (type) records.add(type === 'tree' ? LINKS_TO_TREE : LINKS_TO_BLOB, entry, data, idAt)
      if (!check) return
      for (const file of checkTreeEntry(child, start, check.policy.maxNameLength, report)) {
        records.add(file === '.gitmodules' ? HAS_GITMODULES : HAS_GITATTRIBUTES, entry, data, idAt)
      }
    })
    if (check) checkTreeOrder(new TreeCursor(tree.data, format), report)
  }

  /** Skips the entries that are copied from the base, but only if the base's had no problem. */
  #visitEntries(
    tree: ObjectBuffer,
    applied: AppliedDelta | undefined,
    visit: (entry: TreeCursor, start: number) => void,
  ): void {
    const isBaseClean = applied !== undefined && !this.#treesWithProblems.has(applied.base)
    visitChangedEntries(tree, isBaseClean ? applied : undefined, this.settings.format, visit)
    if (this.#problems.size > 0) this.#treesWithProblems.add(tree)
    else this.#treesWithProblems.delete(tree)
  }
}
