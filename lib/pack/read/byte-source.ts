import { readSync } from 'node:fs'
import type { FileHandle } from 'node:fs/promises'
import { toGitError } from '../../errors.js'

/** An immutable file, wherever it is stored. */
export interface ByteSource {
  /** Used in error messages. */
  readonly name: string
  readonly size: number
  /** The unit in which it is read and cached. */
  readonly blockSize: number
  /** Extra blocks to read after a cache miss, for storage where each request is expensive. */
  readonly readAhead: number
  /** Whether long streamed ranges are cached too. */
  readonly cachesAll?: boolean
  /** Returns `length` bytes in a new buffer, or fewer if the file is truncated. */
  read(offset: number, length: number): Promise<Buffer>
}

export const FILE_BLOCK_SIZE = 64 * 1024

// A short read from the system's cache takes far less time than passing it to the thread pool, so
// short reads are synchronous. After a slow one, all reads are asynchronous for `BACKOFF_FACTOR`
// times as long as it took.
const MAX_SYNC_READ = 128 * 1024
const SLOW_MS = 2
const BACKOFF_FACTOR = 20
let asyncOnlyUntil = 0

/** A local file as a source. The caller closes the file. */
export function fileSource(file: FileHandle, name: string, size: number): ByteSource {
  return {
    name,
    size,
    blockSize: FILE_BLOCK_SIZE,
    readAhead: 0,
    async read(offset, length) {
      const bytes = Buffer.allocUnsafeSlow(length)
      try {
        let filled = length <= MAX_SYNC_READ ? tryReadSync(file, bytes, offset) : 0
        while (filled < length) {
          const { bytesRead } = await file.read(bytes, filled, length - filled, offset + filled)
          if (bytesRead === 0) return bytes.subarray(0, filled)
          filled += bytesRead
        }
        return bytes
      } catch (error) {
        throw toGitError(error, 'IO_ERROR', `cannot read ${name}`)
      }
    },
  }
}

/** Returns the number of bytes read, which is 0 while synchronous reads are suspended. */
function tryReadSync({ fd }: FileHandle, bytes: Buffer, offset: number): number {
  const started = performance.now()
  if (started < asyncOnlyUntil) return 0
  const length = readSync(fd, bytes, 0, bytes.length, offset)
  const took = performance.now() - started
  if (took > SLOW_MS) asyncOnlyUntil = started + took * BACKOFF_FACTOR
  return length
}
