// Finds the objects that a work tree's index names. See gitformat-index(5).
import { createHash } from 'node:crypto'
import { GitError } from '../../errors.js'
import { idLength, isZeroId, type ObjectFormat } from '../../object/id.js'
import { readFileIfPresent } from '../../store/files.js'
import { each, TimeSlicer } from '../../util/time-slicer.js'

const HEADER_LENGTH = 12
/** An entry's times, device, inode, mode, owner and size. Its id and flags follow. */
const STAT_LENGTH = 40
const EXTENDED_FLAG = 0x4000

/**
 * Adds to `ids` each id in the index of `gitDir`: those of its entries, cache tree and resolve-undo
 * records. For a split index it adds all of the shared index, including replaced entries.
 */
export async function addIndexIds(
  ids: Set<string>,
  gitDir: string,
  format: ObjectFormat,
): Promise<void> {
  const shared = await addIdsOfFile(ids, `${gitDir}/index`, format)
  if (!shared) return
  const path = `${gitDir}/sharedindex.${shared}`
  if ((await addIdsOfFile(ids, path, format)) === null) throw damaged(path, 'is missing')
}

/** Returns the id of the file's shared index, '' if it has none, or null if the file is missing. */
async function addIdsOfFile(
  ids: Set<string>,
  path: string,
  format: ObjectFormat,
): Promise<string | null> {
  const file = await readFileIfPresent(path)
  if (!file) return null
  const body = file.subarray(0, -idLength(format))
  const checksum = file.toString('hex', body.length)
  // With `index.skipHash` the checksum is zero.
  const isIntact = isZeroId(checksum) || checksum === createHash(format).update(body).digest('hex')
  if (!isIntact || body.length < HEADER_LENGTH || body.toString('latin1', 0, 4) !== 'DIRC') {
    throw damaged(path, 'is damaged')
  }
  const reader = new IndexReader(body, path, idLength(format))
  await each(reader.ids(), new TimeSlicer(), (id) => ids.add(id))
  return isZeroId(reader.sharedIndex) ? '' : reader.sharedIndex
}

class IndexReader {
  /** The id in the `link` extension, once `ids` has ended. */
  sharedIndex = ''
  #at = HEADER_LENGTH

  constructor(
    private readonly bytes: Buffer,
    private readonly path: string,
    private readonly idLength: number,
  ) {}

  *ids(): Iterable<string> {
    const version = this.bytes.readUInt32BE(4)
    if (version < 2 || version > 4) throw this.#unsupported(`version ${version}`)
    for (let left = this.bytes.readUInt32BE(8); left > 0; left--) yield this.#entry(version)
    while (this.#at < this.bytes.length) {
      const name = this.#take(4).toString('latin1')
      const length = this.#take(4).readUInt32BE()
      const end = this.#at + length
      if (name === 'TREE') yield* this.#cacheTree(end)
      else if (name === 'REUC') yield* this.#resolveUndo(end)
      else if (name === 'link') this.sharedIndex = this.#id()
      // Only an extension whose name starts with a capital may be ignored. `sdir` has no content.
      else if (name !== 'sdir' && !/^[A-Z]/.test(name)) throw this.#unsupported(`'${name}'`)
      this.#take(end - this.#at)
    }
  }

  #entry(version: number): string {
    const start = this.#at
    this.#take(STAT_LENGTH)
    const id = this.#id()
    if (this.#take(2).readUInt16BE() & EXTENDED_FLAG) this.#take(2)
    // In version 4 a variable-length number precedes the path, and no padding follows it.
    if (version === 4) while (this.#take(1)[0] & 0x80);
    this.#textUntil(0)
    if (version < 4) this.#take((start - this.#at) & 7)
    return id
  }

  *#cacheTree(end: number): Iterable<string> {
    while (this.#at < end) {
      this.#textUntil(0)
      // A negative entry count marks an invalidated tree, which has no id.
      if (!this.#textUntil(0x0a).startsWith('-')) yield this.#id()
    }
  }

  *#resolveUndo(end: number): Iterable<string> {
    while (this.#at < end) {
      this.#textUntil(0)
      const modes = [this.#textUntil(0), this.#textUntil(0), this.#textUntil(0)]
      for (const mode of modes) if (parseInt(mode, 8) !== 0) yield this.#id()
    }
  }

  #id(): string {
    return this.#take(this.idLength).toString('hex')
  }

  #textUntil(terminator: number): string {
    const text = this.#take(this.bytes.indexOf(terminator, this.#at) - this.#at).toString('latin1')
    this.#at++
    return text
  }

  #take(length: number): Buffer {
    if (length < 0 || this.#at + length > this.bytes.length) throw damaged(this.path, 'is damaged')
    this.#at += length
    return this.bytes.subarray(this.#at - length, this.#at)
  }

  #unsupported(feature: string): GitError {
    const problem = `the index '${this.path}' uses ${feature}, which is not supported`
    return new GitError('UNSUPPORTED', `${problem}; run 'git gc' instead`)
  }
}

function damaged(path: string, problem: string): GitError {
  const advice = "its objects are unknown, so repair it first ('git reset' makes a new index)"
  return new GitError('CORRUPT_REPOSITORY', `the index '${path}' ${problem}: ${advice}`)
}
