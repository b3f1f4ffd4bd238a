import type { FileHandle } from 'node:fs/promises'
import { toGitError } from '../errors.js'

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

/** A local file as a source. Whoever opened it closes it. */
export function fileSource(file: FileHandle, name: string, size: number): ByteSource {
  return {
    name,
    size,
    blockSize: 64 * 1024,
    readAhead: 0,
    async read(offset, length) {
      const bytes = Buffer.allocUnsafeSlow(length)
      let filled = 0
      try {
        while (filled < length) {
          const { bytesRead } = await file.read(bytes, filled, length - filled, offset + filled)
          if (bytesRead === 0) break
          filled += bytesRead
        }
      } catch (error) {
        throw toGitError(error, 'IO_ERROR', `cannot read ${name}`)
      }
      return bytes.subarray(0, filled)
    },
  }
}
