import { createHash } from 'node:crypto'
import type { FileHandle } from 'node:fs/promises'
import { toGitError } from '../../errors.js'
import type { ObjectFormat } from '../../object/id.js'
import { ignore } from '../../util/callbacks.js'
import type { NextChunk } from '../../util/reader.js'
import { truncatedPack } from '../errors.js'
import { encodePackHeader } from '../header.js'

const BUFFER_BYTES = 512 * 1024

/** Writes a pack to a local file, filling one buffer while the other is written. */
export class PackFileWriter {
  #filling = Buffer.allocUnsafeSlow(BUFFER_BYTES)
  #spare = Buffer.allocUnsafeSlow(BUFFER_BYTES)
  #filled = 0
  #position = 0
  #writing = Promise.resolve()

  constructor(
    private readonly file: FileHandle,
    private readonly input: NextChunk,
  ) {}

  /** Returns the next chunk of the input, after appending it to the file. */
  readonly receive: NextChunk = async () => {
    const chunk = await this.input()
    if (chunk) await this.append(chunk)
    return chunk
  }

  async append(bytes: Buffer): Promise<void> {
    for (let at = 0; at < bytes.length;) {
      const length = bytes.copy(this.#filling, this.#filled, at)
      at += length
      this.#filled += length
      if (this.#filled === BUFFER_BYTES) await this.#swap()
    }
  }

  /** Resolves when all that was appended can be read from the file. */
  async flush(): Promise<void> {
    await this.#swap()
    await this.#writing
  }

  /** Drops what follows the first `length` bytes. */
  async truncate(length: number): Promise<void> {
    await this.flush()
    if (length < this.#position) await this.file.truncate(length)
    this.#position = length
  }

  /** Ends a pack that has had entries appended: rewrites its count, then appends its checksum. */
  async writeHeaderAndTrailer(count: number, format: ObjectFormat): Promise<string> {
    await this.flush()
    await this.#write(encodePackHeader(count), 0)
    const hash = createHash(format)
    for (let at = 0; at < this.#position;) {
      const { bytesRead } = await this.file.read(this.#spare, 0, BUFFER_BYTES, at)
      if (bytesRead === 0) throw truncatedPack()
      hash.update(this.#spare.subarray(0, bytesRead))
      at += bytesRead
    }
    const checksum = hash.digest()
    await this.#write(checksum, this.#position)
    return checksum.toString('hex')
  }

  async #swap(): Promise<void> {
    await this.#writing
    if (this.#filled === 0) return
    const full = this.#filling
    this.#writing = this.#write(full.subarray(0, this.#filled), this.#position)
    this.#writing.catch(ignore)
    this.#position += this.#filled
    this.#filled = 0
    this.#filling = this.#spare
    this.#spare = full
  }

  async #write(bytes: Buffer, position: number): Promise<void> {
    try {
      for (let at = 0; at < bytes.length;) {
        at += (await this.file.write(bytes, at, bytes.length - at, position + at)).bytesWritten
      }
    } catch (error) {
      throw toGitError(error, 'IO_ERROR', 'cannot write the pack')
    }
  }
}
