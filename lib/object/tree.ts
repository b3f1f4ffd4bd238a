// Tree objects. See gitdatamodel(7), "OBJECTS". Each entry is an octal mode, a space, a name, a NUL
// and a binary id.
import { GitError } from '../errors.js'
import { decodeText } from '../util/text.js'
import { idLength, type ObjectFormat } from './id.js'

const SPACE = 0x20
const ZERO = 0x30

/** The bits of a mode that hold the entry's type. The other constants are values of those bits. */
export const MODE_TYPE_MASK = 0o170000
export const MODE_TREE = 0o040000
const MODE_FILE = 0o100000
export const MODE_SYMLINK = 0o120000
export const MODE_GITLINK = 0o160000

/**
 * Steps through a tree's entries, allocating nothing:
 * `while (cursor.next()) table.add(cursor.data, cursor.idAt)`.
 */
export class TreeCursor {
  mode = 0
  /** Where the entry's name starts in `data`. It ends with a NUL, just before `idAt`. */
  nameAt = 0
  idAt = 0
  /** Where the next entry starts. Set it to skip entries. */
  end = 0
  readonly #idLength: number

  constructor(
    readonly data: Buffer,
    format: ObjectFormat,
  ) {
    this.#idLength = idLength(format)
  }

  /** Moves to the next entry, or returns false at the end. Throws `INVALID_OBJECT` if malformed. */
  next(): boolean {
    const { data } = this
    let at = this.end
    if (at >= data.length) return false
    const lastNul = data.length - this.#idLength - 1
    let mode = 0
    do {
      const digit = data[at++] - ZERO
      if (digit < 0 || digit > 7) throw malformed('has a malformed mode')
      mode = (mode << 3) | digit
    } while (at < lastNul && data[at] !== SPACE)
    const nameAt = ++at
    while (at <= lastNul && data[at] !== 0) at++
    if (at > lastNul) throw malformed('is cut short')
    if (at === nameAt) throw malformed('has an empty name')
    this.mode = mode
    this.nameAt = nameAt
    this.idAt = at + 1
    this.end = at + 1 + this.#idLength
    return true
  }

  /**
   * The type of the entry's object. Null for a submodule, whose commit is in another repository.
   */
  get type(): 'tree' | 'blob' | null {
    const kind = this.mode & MODE_TYPE_MASK
    if (kind === MODE_TREE) return 'tree'
    return kind === MODE_FILE || kind === MODE_SYMLINK ? 'blob' : null
  }

  get name(): string {
    return decodeText(this.data, this.nameAt, this.idAt - 1)
  }

  get id(): string {
    return this.data.toString('hex', this.idAt, this.end)
  }
}

function malformed(problem: string): GitError {
  return new GitError('INVALID_OBJECT', `an entry of a tree ${problem}`)
}
