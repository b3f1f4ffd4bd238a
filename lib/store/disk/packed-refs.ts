import { GitError } from '../../errors.js'
import { idLength, type ObjectFormat } from '../../object/id.js'
import { decodeText, encodeText } from '../../object/text.js'
import { Pacer } from '../../stream/pacer.js'
import { byName, inBatches, sortGently } from '../refs/sorted.js'
import type { RefChange, RefValue, StoredRef } from '../refs/storage.js'

const [LF, CARET] = [0x0a, 0x5e]
const BATCH_BYTES = 64 * 1024
const HEADER = /^# pack-refs with:([^\n]*)\n/
const LINE = /^(?:([0-9a-f]+) ([^\r ]+)|\^([0-9a-f]+)|)\r?$/i

/** A `packed-refs` file. Its lines stay bytes, found by bisection and parsed only when asked for. */
export class PackedRefs {
  readonly #idWidth: number

  private constructor(
    private readonly path: string,
    private readonly format: ObjectFormat,
    /** Sorted records, each a ref's line and perhaps a `^` line with its peeled id. */
    readonly records: Buffer,
    private readonly traits: readonly string[],
  ) {
    this.#idWidth = idLength(format) * 2
  }

  static async parse(path: string, bytes: Buffer, format: ObjectFormat): Promise<PackedRefs> {
    if (bytes.length === 0) return new PackedRefs(path, format, bytes, ['peeled', 'fully-peeled'])
    if (bytes.at(-1) !== LF) throw corrupt(path, 'its last line is cut short')
    if (bytes.toString('utf8', 0, 3) === '\ufeff') bytes = bytes.subarray(3)
    const [header = '', words = ''] = HEADER.exec(bytes.toString('latin1', 0, 1024)) ?? []
    const traits = words.split(/\s/).filter((word) => word === 'peeled' || word === 'fully-peeled')
    const packed = new PackedRefs(path, format, bytes.subarray(header.length), traits)
    if (/ sorted *$/.test(words) && bytes.at(-2) !== LF) return packed

    // An old git or an editor wrote this one.
    const pacer = new Pacer()
    const refs = []
    for (const batch of packed.#batches(0, packed.records.length)) {
      refs.push(...batch)
      if (pacer.due) await pacer.rest()
    }
    const chunks = []
    for (const batch of inBatches(await sortGently(refs, byName))) {
      chunks.push(encodeText(batch.map(formatRecord).join('')))
      if (pacer.due) await pacer.rest()
    }
    return new PackedRefs(path, format, Buffer.concat(chunks), traits)
  }

  read(name: string): RefValue | null {
    if (this.records.length === 0) return null
    const start = this.#seek(encodeText(name))
    const found = this.#parse(start, this.#nextRecord(start)).at(0)
    return found?.name === name ? found.value : null
  }

  scan(prefix: string): Iterable<StoredRef[]> {
    const key = encodeText(prefix)
    return this.#batches(this.#seek(key), this.#seek(key, true))
  }

  /** The whole file with changes made, which are in byte order and hold no symbolic ref. */
  *rewrite(changes: readonly RefChange[]): Iterable<Buffer> {
    yield Buffer.from(`# pack-refs with: ${[...this.traits, 'sorted'].join(' ')} \n`)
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
      // Joining saves writes, but copying megabytes would hold the event loop.
      if (chunks.some(({ length }) => length > 16 * BATCH_BYTES)) yield* chunks
      else yield Buffer.concat(chunks)
    }
    yield this.records.subarray(copied)
  }

  /** The first record not before `key`; with `skipsPrefixed`, the first past all that start so. */
  #seek(key: Buffer, skipsPrefixed = false): number {
    let [low, high] = [0, this.records.length]
    while (low < high) {
      const start = Math.max(low, this.#recordAround(Math.floor((low + high) / 2)))
      if (this.#compare(start, key, skipsPrefixed) < 0) low = this.#nextRecord(start)
      else high = start
    }
    return low
  }

  #compare(start: number, key: Buffer, prefixedIsBefore: boolean): number {
    const name = start + this.#idWidth + 1
    if (this.records[name - 1] !== 0x20) throw corrupt(this.path, 'a line is not an id and a name')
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
    // Many a caller wants only the first ref.
    for (let size = 256; start < end; size = BATCH_BYTES) {
      const stop = Math.min(end, this.#nextRecord(start + size))
      yield this.#parse(start, stop)
      start = stop
    }
  }

  #parse(start: number, end: number): StoredRef[] {
    const peelsAll = this.traits.includes('fully-peeled')
    const peelsTags = this.traits.includes('peeled')
    const refs: { name: string; value: { hash: string; peeled: string | null | undefined } }[] = []
    for (const line of decodeText(this.records, start, end).split('\n')) {
      const match = LINE.exec(line)
      const [id, name] = [match?.at(1) ?? match?.at(3), match?.at(2)]
      const previous = refs.at(-1)
      if (match && id === undefined) continue
      if (id?.length !== this.#idWidth || !(name ?? previous)) {
        throw corrupt(this.path, `'${line.slice(0, 120)}' is not a ${this.format} id and a name`)
      }
      if (name) {
        const isPeeled = peelsAll || (peelsTags && name.startsWith('refs/tags/'))
        refs.push({ name, value: { hash: id.toLowerCase(), peeled: isPeeled ? null : undefined } })
      } else if (previous) previous.value.peeled = id.toLowerCase()
    }
    return refs
  }
}

function formatRecord({ name, value }: Pick<RefChange, 'name' | 'value'>): string {
  if (!value || !('hash' in value)) return ''
  return `${value.hash} ${name}\n${value.peeled ? `^${value.peeled}\n` : ''}`
}

function corrupt(path: string, problem: string): GitError {
  return new GitError('CORRUPT_REPOSITORY', `'${path}' is malformed: ${problem}`)
}
