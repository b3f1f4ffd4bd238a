import { readSync } from 'node:fs'
import type { FileHandle } from 'node:fs/promises'
import { toGitError } from '../../errors.js'

/** An immutable file, wherever it is stored. */
export interface ByteSource {
  /** For messages. */
  readonly name: string
  readonly size: number
  /** The unit in which it is read and cached. */
  readonly blockSize: number
  /** Blocks to read beyond one that is missing, where a request costs more than its bytes. */
  readonly readAhead: number
  /** Whether even long ranges are worth a place in the cache. */
  readonly cachesAll?: boolean
  /** Gives `length` bytes, in a buffer of their own. Fewer mean that the file is damaged. */
  read(offset: number, length: number): Promise<Buffer>
}

export const FILE_BLOCK_SIZE = 64 * 1024

// A short read that the system has cached takes far less time than handing it to another thread
// would. So such reads are made on this one, except for a while after one has proved slow.
const MAX_SYNC_READ = 128 * 1024
const SLOW_MS = 2
const BACKOFF_FACTOR = 20
let asyncOnlyUntil = 0

/** A local file as a source. Whoever opened it closes it. */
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

/** Gives how many bytes it read, which may be none. */
function tryReadSync({ fd }: FileHandle, bytes: Buffer, offset: number): number {
  const started = performance.now()
  if (started < asyncOnlyUntil) return 0
  const length = readSync(fd, bytes, 0, bytes.length, offset)
  const took = performance.now() - started
  if (took > SLOW_MS) asyncOnlyUntil = started + took * BACKOFF_FACTOR
  return length
}
