import { GitError } from '../../errors.js'
import { ignore } from '../../util/callbacks.js'
import { isPromise, type MaybePromise } from '../../util/maybe-promise.js'
import type { ByteSource } from './byte-source.js'
import { type FileCache, type PackCache, sharedCache } from './cache.js'

const MIN_STREAM_CHUNK = 1024 * 1024

/** Reads a source through the block cache. The buffers returned are shared: never write to them. */
export class CachedFile {
  readonly #blocks: FileCache<Buffer>
  readonly #loading = new Map<number, Promise<Buffer>>()

  constructor(
    readonly source: ByteSource,
    cache: PackCache = sharedCache,
  ) {
    this.#blocks = cache.newBlockCache()
  }

  /** The block that holds `offset`, at `offset % source.blockSize`. */
  block(offset: number): MaybePromise<Buffer> {
    const number = Math.floor(offset / this.source.blockSize)
    return this.#blocks.get(number) ?? this.#loading.get(number) ?? this.#load(number, offset + 1)
  }

  /** `length` bytes, or as many as lie before the end of the file. */
  read(offset: number, length: number): MaybePromise<Buffer> {
    const { blockSize, size } = this.source
    const end = Math.min(offset + length, size)
    const parts: MaybePromise<Buffer>[] = []
    for (let at = offset; at < end;) {
      const number = Math.floor(at / blockSize)
      const from = at - number * blockSize
      const to = Math.min(blockSize, end - number * blockSize)
      const block = this.#blocks.get(number) ?? this.#loading.get(number) ?? this.#load(number, end)
      const cut = (bytes: Buffer): Buffer => bytes.subarray(from, to)
      parts.push(isPromise(block) ? block.then(cut) : cut(block))
      at += to - from
    }
    if (parts.length === 1) return parts[0]
    if (!parts.some((part) => isPromise(part))) return Buffer.concat(parts as Buffer[])
    return Promise.all(parts as Promise<Buffer>[]).then((loaded) => Buffer.concat(loaded))
  }

  /**
   * Streams a range of any length, one read ahead of the consumer. A long one may bypass the cache.
   */
  async *stream(start: number, end: number): AsyncGenerator<Buffer, void> {
    const { blockSize, readAhead, cachesAll } = this.source
    const chunkSize = Math.max(MIN_STREAM_CHUNK, blockSize * (readAhead + 1))
    if (end - start <= chunkSize) {
      if (start < end) yield await this.read(start, end - start)
      return
    }
    const readFrom = async (at: number): Promise<Buffer> => {
      const length = Math.min(chunkSize, end - at)
      return cachesAll ? Buffer.from(await this.read(at, length)) : this.#fetch(at, length)
    }
    for (let at = start, next = readFrom(at); at < end;) {
      const chunk = await next
      at += chunk.length
      if (at < end) {
        next = readFrom(at)
        next.catch(ignore)
      }
      yield chunk
    }
  }

  /** Removes this file's blocks from the cache. */
  release(): void {
    this.#blocks.clear()
  }

  /** Loads a block, and in the same request the missing ones up to `end` and the read-ahead. */
  #load(first: number, end: number): Promise<Buffer> {
    const { blockSize, readAhead, size } = this.source
    const limit = Math.ceil(Math.min(size, end + readAhead * blockSize) / blockSize)
    let after = first + 1
    while (after < limit && !this.#blocks.has(after) && !this.#loading.has(after)) after++
    const start = first * blockSize
    const request = this.#fetch(start, Math.min(size, after * blockSize) - start)
    const cacheBlock = async (number: number): Promise<Buffer> => {
      try {
        let block = await request
        const from = (number - first) * blockSize
        // A slice would keep its neighbours in memory after the cache had dropped them.
        if (after > first + 1) block = Buffer.from(block.subarray(from, from + blockSize))
        this.#blocks.set(number, block, block.length)
        return block
      } finally {
        this.#loading.delete(number)
      }
    }
    const wanted = cacheBlock(first)
    this.#loading.set(first, wanted)
    for (let number = first + 1; number < after; number++) {
      const loading = cacheBlock(number)
      loading.catch(ignore)
      this.#loading.set(number, loading)
    }
    return wanted
  }

  async #fetch(offset: number, length: number): Promise<Buffer> {
    const bytes = await this.source.read(offset, length)
    if (bytes.length === length) return bytes
    throw new GitError('CORRUPT_REPOSITORY', `${this.source.name} is shorter than it was written`)
  }
}
