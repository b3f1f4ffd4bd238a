// An entry's header omits the length of its deflated data, so only inflating it finds the end.
import { constants, createInflate, inflateSync } from 'node:zlib'
import { GitError, systemCode } from '../errors.js'
import { ignore } from '../util/callbacks.js'
import { corruptPack, truncatedPack } from './errors.js'

/** Nearly always enough input for `size` bytes: deflate adds little even to incompressible data. */
export function deflatedSizeBound(size: number): number {
  return size + (size >> 3) + 64
}

/** Nearly always enough input for the first few bytes, which follow the Huffman tables. */
export const DEFLATED_START_BYTES = 1024

/**
 * Inflates the zlib stream at `input[start]` into the first `size` bytes of `output`. `output` must
 * be longer than `size`, because a spare byte is needed to detect a stream that is too long.
 * Returns the position after the stream, or -1 if `input` ends first.
 */
export type InflateInto = (input: Buffer, start: number, size: number, output: Buffer) => number

/**
 * Inflates the start of the zlib stream in `input`, until `output` is full or either of them ends.
 * Returns the number of bytes inflated. For reading a header, so `input` should be short.
 */
type InflateStart = (input: Buffer, output: Buffer) => number

interface Inflater {
  into: InflateInto
  start: InflateStart
}

/** Uses Node's public API, which creates and frees zlib's state on every call. */
export const inflateWithPublicApi: InflateInto = (input, start, size, output) => {
  let result: { buffer: Buffer; engine: { bytesWritten: number } }
  try {
    result = inflateSync(input.subarray(start), {
      info: true,
      chunkSize: size + constants.Z_MIN_CHUNK,
      maxOutputLength: size + 1,
    }) as unknown as typeof result
  } catch (error) {
    if (systemCode(error) === 'Z_BUF_ERROR') return -1
    throw systemCode(error) === 'ERR_BUFFER_TOO_LARGE' ? wrongSize() : undecodable(error)
  }
  if (result.buffer.length !== size) throw wrongSize()
  output.set(result.buffer)
  return start + result.engine.bytesWritten
}

export const inflateStartWithPublicApi: InflateStart = (input, output) => {
  try {
    return inflateSync(input, { finishFlush: constants.Z_SYNC_FLUSH }).copy(output)
  } catch (error) {
    throw undecodable(error)
  }
}

interface ZlibInternals {
  _writeState: Uint32Array
  _handle: {
    onerror: (message: string, errno: number) => void
    reset(): void
    writeSync(
      flush: number,
      ...inputAndOutput: [Buffer, number, number, Buffer, number, number]
    ): void
  }
}

/**
 * Reuses one zlib handle for all calls, which is three to six times as fast for a small entry and
 * leaves no garbage. The handle is private API, so it is probed before it is used.
 *
 * No public way that was measured is as fast. In CPU time on Node 24, against this one:
 * - `inflateSync` for every entry adds about 30% to a clone of express.
 * - A table-driven inflater in TypeScript, with `inflateSync` above 32 KiB, adds 6% to that clone,
 *   and 19% to `index-pack` of git's history, where peak memory grows from 280 to 420 MB. With
 *   `inflateSync` above 2 KiB, it adds 16% and 12%, and the peak is 450 MB.
 * - pako 3, with its state reused, takes six to eight times as long to inflate express's entries.
 * - The WebAssembly in the `libdeflate` package (0.1.0) only compresses.
 */
function inflaterWithReusedHandle(): Inflater {
  const engine = createInflate() as unknown as ZlibInternals
  const { _handle: handle, _writeState: left } = engine
  let failure: { message: string; errno: number } | undefined
  handle.onerror = (message, errno) => (failure = { message, errno })

  /** Returns false if the input ends too soon for `flush`. */
  function write(flush: number, input: Buffer, at: number, output: Buffer, room: number): boolean {
    handle.reset()
    handle.writeSync(flush, input, at, input.length - at, output, 0, room)
    if (!failure) return true
    const cause = failure
    failure = undefined
    if (cause.errno === constants.Z_BUF_ERROR) return false
    throw undecodable(cause)
  }
  return {
    into(input, start, size, output) {
      if (start >= input.length) return -1
      if (!write(constants.Z_FINISH, input, start, output, size + 1)) return -1
      if (left[0] !== 1) throw wrongSize()
      return input.length - left[1]
    },
    start(input, output) {
      if (input.length === 0) return 0
      const isWritten = write(constants.Z_SYNC_FLUSH, input, 0, output, output.length)
      return isWritten ? output.length - left[0] : 0
    },
  }
}

function passesProbe({ into, start }: Inflater): boolean {
  const stream = Buffer.from('00789c4bcf2c0100027e014500', 'hex')
  const output = Buffer.alloc(4)
  if (start(stream.subarray(1), output.subarray(0, 2)) !== 2) return false
  if (into(stream.subarray(0, 10), 1, 3, output) !== -1) return false
  return into(stream, 1, 3, output.fill(0)) === 12 && output.toString() === 'git\0'
}

/** A native call with the wrong arguments aborts the process, so a newer Node is not even probed. */
const NEWEST_TESTED_NODE = 26

function fastestInflater(): Inflater {
  const fallback = { into: inflateWithPublicApi, start: inflateStartWithPublicApi }
  if (parseInt(process.versions.node) > NEWEST_TESTED_NODE) return fallback
  try {
    const inflater = inflaterWithReusedHandle()
    return passesProbe(inflater) ? inflater : fallback
  } catch {
    return fallback
  }
}

export const { into: inflateInto, start: inflateStart } = fastestInflater()

/** The input of `inflateChunks`. */
export interface InflateInput {
  /** The next bytes, or null at the end. */
  next(): Promise<Buffer | null>
  /** Called with the number of those bytes that belonged to the zlib stream. */
  used?(length: number): void
}

/** Inflates `size` bytes on Node's thread pool, a piece at a time. */
export async function* inflateChunks(input: InflateInput, size: number): AsyncGenerator<Buffer> {
  const chunkSize = Math.min(size + constants.Z_MIN_CHUNK, 256 * 1024)
  const engine = createInflate({ chunkSize }).on('error', ignore)
  const feed = async (): Promise<void> => {
    for (let ended = false; !ended && !engine.destroyed;) {
      const bytes = await input.next()
      if (!bytes) throw truncatedPack()
      const before = engine.bytesWritten
      await new Promise((resolve) => engine.write(bytes, resolve))
      input.used?.(engine.bytesWritten - before)
      // Unread bytes are the only sign that the stream has ended. In a pack, some always follow it.
      ended = engine.bytesWritten - before < bytes.length
    }
  }
  const feeding = feed().then(
    () => engine.end(),
    (error: unknown) => engine.destroy(error as Error),
  )
  let left = size
  try {
    for await (const piece of engine.iterator({
      destroyOnReturn: false,
    }) as AsyncIterable<Buffer>) {
      left -= piece.length
      if (left < 0) break
      yield piece
    }
    if (left !== 0) throw wrongSize()
    await feeding
  } catch (error) {
    throw error instanceof GitError ? error : undecodable(error)
  } finally {
    engine.destroy()
  }
}

function wrongSize(): GitError {
  return corruptPack('an entry does not inflate to the size in its header')
}

function undecodable(cause: unknown): GitError {
  return corruptPack(`an entry cannot be inflated (${(cause as Error).message})`)
}
