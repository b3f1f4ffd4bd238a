// Deflates the entries that are not copied from a stored pack.
import { pipeline } from 'node:stream'
import { promisify } from 'node:util'
import { constants, createDeflate, deflate, deflateSync, type ZlibOptions } from 'node:zlib'
import { MiB } from '../../limits.js'
import { ignore } from '../../util/callbacks.js'
import type { ObjectToPack } from './object-to-pack.js'
import { OUTPUT_CHUNK_BYTES } from './output.js'

/** More than this would block the event loop for too long. */
const MAX_SYNC_DEFLATE = 64 * 1024
/** Less than this is deflated sooner than it is passed to another thread. */
const MIN_ASYNC_DEFLATE = 8 * 1024
/** zlib saves only a few bytes of a delta this short, and is slow to start. */
const MAX_STORED_DELTA = 64
/** Jobs for one pack on Node's thread pool, which the file access of other requests needs too. */
const MAX_JOBS = 2
/** The part of its window in which zlib finds no matches. */
const ZLIB_LOOKAHEAD = 262
const ADLER_MODULUS = 65_521
/** Entries beyond this much are read, or computed, again when they are written. */
const CACHE_BYTES = 64 * MiB
/** Whole objects leave the rest of the cache to deltas, which cost more to make again. */
const WHOLE_CACHE_BYTES = CACHE_BYTES / 2
const MAX_WHOLE_SIZE = 4 * MiB
/** Short results share buffers of this size. */
const SHARED_BYTES = 64 * 1024

const deflateAsync = promisify(deflate)

function optionsFor({ length }: Buffer, level: number | undefined): ZlibOptions {
  // For small content, most of the time goes into clearing zlib's window.
  const windowBits = Math.min(32 - Math.clz32(length + ZLIB_LOOKAHEAD), 15)
  return { level, windowBits, chunkSize: length + 128 }
}

/** A zlib stream of one short block that is not compressed. See RFC 1950, and RFC 1951, 3.2.4. */
function storedBlock(content: Buffer): Buffer {
  const { length } = content
  const stream = Buffer.allocUnsafe(length + 11)
  stream.set([0x78, 0x01, 0x01, length, 0x00, ~length & 0xff, 0xff])
  stream.set(content, 7)
  let [sum, sumOfSums] = [1, 0]
  for (let at = 0; at < length; at++) {
    sum += content[at]
    sumOfSums += sum
  }
  stream.writeUInt16BE(sumOfSums % ADLER_MODULUS, length + 7)
  stream.writeUInt16BE(sum % ADLER_MODULUS, length + 9)
  return stream
}

/** Deflates content of any size, with git's settings. */
export function deflateChunks(
  content: Buffer | AsyncIterable<Buffer>,
  level: number | undefined,
): Buffer[] | AsyncIterable<Buffer> {
  if (Buffer.isBuffer(content) && content.length <= MAX_SYNC_DEFLATE) {
    return [deflateSync(content, { level, chunkSize: content.length + 128 })]
  }
  const pieces = Buffer.isBuffer(content) ? [content] : content
  return pipeline(pieces, createDeflate({ level, chunkSize: OUTPUT_CHUNK_BYTES }), ignore)
}

/**
 * Deflates entries while the delta search has their content in memory, the larger ones on other
 * threads. It keeps a bounded amount. The writer deflates the rest.
 */
export class EarlyDeflater {
  readonly #jobs = new Set<Promise<void>>()
  #cachedBytes = 0
  /** The unused part of the memory that short results share. */
  #spare: Buffer = Buffer.alloc(0)

  constructor(private readonly level: number | undefined) {}

  /** Sets `entry.deflated`, now or later, if there is room. `content` is its delta, if it has one. */
  async add(entry: ObjectToPack, content: Buffer): Promise<void> {
    const size = content.length
    const room = (entry.base ? CACHE_BYTES : WHOLE_CACHE_BYTES) - this.#cachedBytes
    if (size > room || (!entry.base && size > MAX_WHOLE_SIZE)) return
    this.#cachedBytes += size
    const keep = (deflated: Buffer): void => {
      entry.deflated = { size, data: this.#copy(deflated) }
      this.#cachedBytes += deflated.length - size
    }
    const options = optionsFor(content, this.level)
    if (size < MIN_ASYNC_DEFLATE) {
      const isStored =
        entry.base && size <= MAX_STORED_DELTA && this.level !== constants.Z_BEST_COMPRESSION
      keep(isStored ? storedBlock(content) : deflateSync(content, options))
      return
    }
    if (this.#jobs.size === MAX_JOBS) await Promise.race(this.#jobs)
    // After a failure, the writer tries again and reports it.
    const job: Promise<void> = deflateAsync(content, options)
      .then(keep, ignore)
      .then(() => void this.#jobs.delete(job))
    this.#jobs.add(job)
  }

  /** Resolves when no entry is being deflated. */
  async finish(): Promise<void> {
    await Promise.all(this.#jobs)
  }

  /** A result is a slice of a longer buffer, or of Node's pool, which it would keep in memory. */
  #copy(bytes: Buffer): Buffer {
    if (bytes.length > SHARED_BYTES / 16) return Buffer.from(new Uint8Array(bytes).buffer)
    if (bytes.length > this.#spare.length) this.#spare = Buffer.allocUnsafeSlow(SHARED_BYTES)
    const copy = this.#spare.subarray(0, bytes.copy(this.#spare))
    this.#spare = this.#spare.subarray(copy.length)
    return copy
  }
}
