// See gitrepository-layout(5), "packed-refs", and git-pack-refs(1).
import { GitError } from '../../../errors.js'
import { idLength, type ObjectFormat } from '../../../object/id.js'
import { sortAsync } from '../../../util/sort.js'
import { decodeText, encodeText } from '../../../util/text.js'
import { TimeSlicer } from '../../../util/time-slicer.js'
import { syncPath } from '../../pending-file.js'
import { byName, inBatches } from '../../refs/sorted-batches.js'
import type { Batches, RefChange, RefValue, StoredRef } from '../../refs/storage.js'
import type { DiskContext } from '../context.js'

const [LF, SPACE, CARET] = [0x0a, 0x20, 0x5e]
const BATCH_BYTES = 64 * 1024
/** With larger batches, more refs outlive a garbage collection, and the heap grows. */
const SCAN_BYTES = 16 * 1024
const LOWER_HEX = new Uint8Array(256).fill(1, 0x30, 0x3a).fill(1, 0x61, 0x67)
const BATCHES_PER_WRITE = 4
const ALL_PEELED = ['peeled', 'fully-peeled']
const HEADER = /^# pack-refs with:([^\n]*)\n/
/** A ref's line, perhaps with the `^` line of its peeled id; or else a blank line. */
const recordPattern = (format: ObjectFormat): RegExp => {
  const id = `([0-9a-fA-F]{${idLength(format) * 2}})`
  return new RegExp(String.raw`(?:${id} ([^\r\n ]+)(?:(?:\r?\n)+\^${id})?)?\r?\n`, 'y')
}
const RECORD = { sha1: recordPattern('sha1'), sha256: recordPattern('sha256') }

/** A `packed-refs` file. Records are found by binary search in its bytes, and parsed on demand. */
export class PackedRefs {
  readonly #idWidth: number
  readonly #peelsAll: boolean
  readonly #peelsTags: boolean
  /** Where the last seek ended. */
  #lastSeek = 0

  private constructor(
    private readonly path: string,
    private readonly format: ObjectFormat,
    /** Sorted records, each a ref's line and perhaps a `^` line with its peeled id. */
    private readonly records: Buffer,
    private readonly traits: readonly string[],
  ) {
    this.#idWidth = idLength(format) * 2
    this.#peelsAll = traits.includes('fully-peeled')
    this.#peelsTags = traits.includes('peeled')
  }

  static async parse(path: string, bytes: Buffer, format: ObjectFormat): Promise<PackedRefs> {
    if (bytes.length === 0) return new PackedRefs(path, format, bytes, ALL_PEELED)
    if (bytes.at(-1) !== LF) throw corrupt(path, 'its last line is cut short')
    if (bytes.toString('utf8', 0, 3) === '\ufeff') bytes = bytes.subarray(3)
    const [header = '', words = ''] = HEADER.exec(bytes.toString('latin1', 0, 1024)) ?? []
    const traits = words.split(/\s/).filter((word) => word === 'peeled' || word === 'fully-peeled')
    const packed = new PackedRefs(path, format, bytes.subarray(header.length), traits)
    if (/ sorted *$/.test(words) && bytes.at(-2) !== LF) return packed

    // The file may be unsorted or have blank lines, as after an old git or an editor: normalize it.
    const slicer = new TimeSlicer()
    const refs = []
    for (const batch of packed.#batches(0, packed.records.length)) {
      refs.push(...batch)
      if (slicer.due) await slicer.yield()
    }
    const chunks = []
    for (const batch of inBatches(await sortAsync(refs, byName))) {
      chunks.push(encodeText(batch.map(formatRecord).join('')))
      if (slicer.due) await slicer.yield()
    }
    return new PackedRefs(path, format, Buffer.concat(chunks), traits)
  }

  read(name: string): RefValue | null {
    if (this.records.length === 0) return null
    const start = this.#seek(encodeText(name))
    if (start === this.records.length) return null
    const found = this.#parse(start, this.#nextRecord(start)).at(0)
    return found?.name === name ? found.value : null
  }

  scan(prefix: string): Iterable<StoredRef[]> {
    const key = encodeText(prefix)
    return this.#batches(this.#seek(key), this.#seek(key, true))
  }

  /** Yields the file with `changes` applied. They are in byte order, and none is a symbolic ref. */
  *rewrite(changes: readonly Pick<RefChange, 'name' | 'value'>[]): Iterable<Buffer> {
    yield Buffer.from(formatHeader(this.traits))
    let copied = 0
    for (const batch of inBatches(changes)) {
      const chunks = []
      let text = ''
      for (const change of batch) {
        if (copied < this.records.length) {
          const key = encodeText(change.name)
          const start = this.#seek(key)
          if (start > copied) {
            chunks.push(encodeText(text), this.records.subarray(copied, start))
            text = ''
          }
          const isThere = start < this.records.length && this.#compare(start, key, false) === 0
          copied = isThere ? this.#nextRecord(start) : start
        }
        text += formatRecord(change)
      }
      chunks.push(encodeText(text))
      // Joining saves writes, but copying megabytes would block the event loop.
      if (chunks.some(({ length }) => length > 16 * BATCH_BYTES)) yield* chunks
      else yield Buffer.concat(chunks)
    }
    yield this.records.subarray(copied)
  }

  /**
   * Returns the offset of the first record that is not before `key`. With `skipsPrefixed`, also
   * skips the records that start with `key`.
   */
  #seek(key: Buffer, skipsPrefixed = false): number {
    let low = 0
    let high = this.records.length
    // Most seeks come in order, so gallop from the last position, then fall back to binary search.
    for (let probe = Math.min(this.#lastSeek, high - 1), maxStep = 1; low < high; maxStep *= 32) {
      const start = Math.max(low, this.#recordAround(probe))
      const isBefore = this.#compare(start, key, skipsPrefixed) < 0
      if (isBefore) low = this.#nextRecord(start)
      else high = start
      const step = Math.min(maxStep - 1, Math.floor((high - low) / 2))
      probe = isBefore ? low + step : high - 1 - step
    }
    this.#lastSeek = low
    return low
  }

  #compare(start: number, key: Buffer, prefixedIsBefore: boolean): number {
    const name = start + this.#idWidth + 1
    if (this.records[name - 1] !== SPACE) throw corrupt(this.path, 'a line is not an id and a name')
    for (let at = 0; at < key.length; at++) {
      const byte = this.records[name + at]
      if (byte === LF) return -1
      if (byte !== key[at]) return byte - key[at]
    }
    return prefixedIsBefore ? -1 : this.records[name + key.length] === LF ? 0 : 1
  }

  #recordAround(at: number): number {
    const { records } = this
    while (at > 0 && (records[at - 1] !== LF || records[at] === CARET)) at--
    return at
  }

  #nextRecord(at: number): number {
    const { records } = this
    do at = records.indexOf(LF, at) + 1 || records.length
    while (records[at] === CARET)
    return at
  }

  *#batches(start: number, end: number): Iterable<StoredRef[]> {
    // The first batch is small, since many callers need only the first ref.
    for (let size = 256; start < end; size = SCAN_BYTES) {
      const stop = Math.min(end, this.#nextRecord(start + size))
      yield this.#parse(start, stop)
      start = stop
    }
  }

  #parse(start: number, end: number): StoredRef[] {
    const text = decodeText(this.records, start, end)
    // `#parsePlain` needs offsets in the text to be those in the bytes.
    const isPlain = text.length === end - start && !text.includes('\r')
    const record = RECORD[this.format]
    const refs: StoredRef[] = []
    for (let at = 0; ; at = record.lastIndex) {
      if (isPlain) at = this.#parsePlain(text, at, start, refs)
      if (at === text.length) return refs
      record.lastIndex = at
      const match = record.exec(text)
      if (!match) {
        const [line] = text.slice(at, at + 120).split('\n')
        throw corrupt(this.path, `'${line}' is not a ${this.format} id and a name`)
      }
      if (match[2]) refs.push(this.#toRef(match[2], match[1].toLowerCase(), match[3]))
    }
  }

  /**
   * Parses the usual records, with a lower-case id and no `^` line, several times faster than the
   * pattern does. `text` starts at `start` in the bytes. Returns where in it the first other one is.
   */
  #parsePlain(text: string, at: number, start: number, refs: StoredRef[]): number {
    const { records } = this
    const width = this.#idWidth
    while (at + width < text.length && records[start + at + width] === SPACE) {
      const name = at + width + 1
      const end = text.indexOf('\n', name)
      if (end <= name || !isLowerHex(records, start + at, width)) break
      // The name must have no space, and the next line must start with an id too.
      const next = records[start + end + 1]
      if (LOWER_HEX[next] !== 1 || text.indexOf(' ', name) < end) break
      refs.push(this.#toRef(text.slice(name, end), text.slice(at, at + width)))
      at = end + 1
    }
    return at
  }

  #toRef(name: string, hash: string, peeled?: string): StoredRef {
    const isPeeled = this.#peelsAll || (this.#peelsTags && name.startsWith('refs/tags/'))
    return { name, value: { hash, peeled: peeled?.toLowerCase() ?? (isPeeled ? null : undefined) } }
  }
}

/**
 * Writes the whole file from sorted `<id> <name>` lines. `peeled` has the peeled id of each id that
 * is a tag. It takes no lock, so there must be no other writer.
 */
export async function replacePackedRefs(
  { files, commonDir, objectFormat }: DiskContext,
  batches: Batches<string>,
  peeled: ReadonlyMap<string, string>,
): Promise<void> {
  function toRecord(line: string): string {
    const id = peeled.size > 0 && peeled.get(line.slice(0, idLength(objectFormat) * 2))
    return id ? `${line}\n^${id}\n` : `${line}\n`
  }
  async function* content(): AsyncIterable<Buffer> {
    const chunks: Buffer[] = [Buffer.from(formatHeader(ALL_PEELED))]
    for await (const lines of batches) {
      chunks.push(encodeText(lines.map(toRecord).join('')))
      if (chunks.length >= BATCHES_PER_WRITE) yield Buffer.concat(chunks.splice(0))
    }
    yield* chunks
  }
  await files.write(`${commonDir}/packed-refs`, content(), 'packed-refs.new-')
  await syncPath(commonDir)
}

function formatHeader(traits: readonly string[]): string {
  return `# pack-refs with: ${[...traits, 'sorted'].join(' ')} \n`
}

function isLowerHex(bytes: Buffer, start: number, length: number): boolean {
  let all = 1
  for (let at = start; at < start + length; at++) all &= LOWER_HEX[bytes[at]]
  return all === 1
}

function formatRecord({ name, value }: Pick<RefChange, 'name' | 'value'>): string {
  if (!value || !('hash' in value)) return ''
  return `${value.hash} ${name}\n${value.peeled ? `^${value.peeled}\n` : ''}`
}

function corrupt(path: string, problem: string): GitError {
  return new GitError('CORRUPT_REPOSITORY', `'${path}' is malformed: ${problem}`)
}
