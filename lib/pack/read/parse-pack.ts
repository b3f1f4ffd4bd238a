import { abortError, toGitError } from '../../errors.js'
import { checkLimit, type LimitOptions, limitsOf } from '../../limits.js'
import { type ObjectFormat, type ObjectType, parseObjectFormat } from '../../object/id.js'
import { onAbort } from '../../util/abort.js'
import { ignore } from '../../util/callbacks.js'
import { Duplex, Readable } from '../../util/classes.js'
import { watchSources } from '../../util/pipes.js'
import { byteReader } from '../../util/reader.js'
import { TimeSlicer } from '../../util/time-slicer.js'
import type { DuplexOf } from '../../util/types.js'
import { Writer } from '../../util/writer.js'
import { checkObjectExpansion, MAX_SYNC_INFLATE } from '../expansion-limits.js'
import type { DecodedHeader } from '../header.js'
import type { PackScanner } from './scanner.js'

const EMPTY = Buffer.alloc(0)

/** Options for {@link parsePack}. */
export interface ParsePackOptions extends LimitOptions {
  /** The hash algorithm, which a pack does not record. The default is `sha1`. */
  objectFormat?: ObjectFormat
  /** Entries of more bytes than this have a `stream` instead of `data`. By default none has. */
  streamAbove?: number
  /** Destroys the stream with an `ABORTED` error. */
  signal?: AbortSignal
}

/** An entry as the pack stores it. Deltas are not resolved. */
export interface PackEntry {
  /** Where the entry starts in the pack. */
  offset: number
  /** The object's type, or the kind of delta. */
  type: ObjectType | 'ofs-delta' | 'ref-delta'
  /** The length of the content: an object's, or a delta's instructions. */
  size: number
  /** The content. Empty if there is a `stream`. */
  data: Buffer
  /** The content of an entry over `streamAbove`. Parsing pauses until it is read or destroyed. */
  stream?: Readable
  /** The offset of an `ofs-delta`'s base. */
  baseOffset?: number
  /** The id of a `ref-delta`'s base. */
  baseId?: string
}

/**
 * Parses a pack into its entries, without resolving deltas.
 *
 * @returns A duplex stream: write the pack's bytes, and read one {@link PackEntry} for each entry.
 * It ends once the pack's checksum has been verified, even if its input stays open.
 * @throws `UNSUPPORTED` for an unknown `objectFormat`, and `INVALID_ARGUMENT` for a bad limit.
 * Later failures destroy the stream: `CORRUPT_PACK`, `UNSUPPORTED` (the pack's version),
 * `LIMIT_EXCEEDED` or `ABORTED`.
 * @example
 * ```ts
 * for await (const { offset, type, size } of createReadStream('main.pack').pipe(parsePack())) {
 *   console.log(offset, type, size)
 * }
 * ```
 */
export function parsePack(options: ParsePackOptions = {}): DuplexOf<PackEntry> {
  const { objectFormat = 'sha1', streamAbove = Infinity, signal } = options
  const limits = limitsOf(options)
  const controller = new AbortController()
  const input = byteReader(controller.signal)
  const format = parseObjectFormat(objectFormat)
  let scanner: PackScanner
  let content: Readable | undefined

  const parser = new Duplex({
    readableObjectMode: true,
    readableHighWaterMark: 1,
    write: input.enqueue,
    read: () => output.resume(),
    final(callback) {
      input.close()
      parsing.then(() => callback(), ignore)
    },
    destroy(error, callback) {
      removeAbortListener()
      const reason = toGitError(error ?? 'the pack parser was destroyed', 'ABORTED')
      controller.abort(reason)
      content?.destroy(reason)
      callback(error)
    },
  })
  const output = new Writer<PackEntry>(parser)
  const fail = (error: unknown): void => void parser.destroy(toGitError(error, 'CORRUPT_PACK'))
  const removeAbortListener = onAbort(signal, (fired) => fail(abortError(fired)))
  watchSources(parser, fail)

  async function parse(): Promise<void> {
    const { PackScanner } = await import('./scanner.js')
    scanner = new PackScanner(() => input.read(), format, limits)
    const count = await scanner.start()
    const slicer = new TimeSlicer()
    for (let left = count ?? 0; left > 0 && !parser.destroyed; left--) {
      const header = await scanner.header()
      const entry = entryOf(header, scanner.offset)
      if (header.size > streamAbove) await streamEntry(header, entry)
      else await readEntry(header, entry)
      if (slicer.due) await slicer.yield()
    }
    if (count !== null) await scanner.finish()
    output.end()
    await scanner.expectEnd()
  }

  async function readEntry(header: DecodedHeader, entry: PackEntry): Promise<void> {
    const { size } = header
    checkLimit(limits, 'bufferedObjectBytes', size, 'bytes in an entry, without streamAbove')
    const buffer = Buffer.allocUnsafe(size + 1)
    if (size <= MAX_SYNC_INFLATE) await scanner.inflate(header, buffer)
    else {
      // The system commits the memory of `buffer` only as it is filled.
      let filled = 0
      for await (const piece of scanner.inflateStream(header)) {
        filled += piece.copy(buffer, filled)
        checkObjectExpansion(limits, filled, scanner.offset)
      }
    }
    if (!output.push({ ...entry, data: buffer.subarray(0, size) })) await output.drain()
  }

  async function streamEntry(header: DecodedHeader, entry: PackEntry): Promise<void> {
    const pieces: Writer<Buffer> = new Writer(new Readable({ read: () => pieces.resume() }))
    content = pieces.stream.on('error', ignore)
    output.push({ ...entry, stream: content })
    for await (const piece of scanner.inflateStream(header)) {
      if (!pieces.push(piece)) await pieces.drain()
    }
    pieces.end()
    content = undefined
    await output.drain()
  }

  const parsing = parse()
  parsing.catch(fail)
  return parser
}

function entryOf(header: DecodedHeader, offset: number): PackEntry {
  const entry: PackEntry = { offset, type: header.type, size: header.size, data: EMPTY }
  if (header.type === 'ofs-delta') entry.baseOffset = header.baseOffset
  if (header.type === 'ref-delta') entry.baseId = header.baseId
  return entry
}
