// Where cached packs are kept: small ones in memory, and others in temporary files.
import { randomUUID } from 'node:crypto'
import { type FileHandle, open, unlink } from 'node:fs/promises'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { GitError } from '../../../errors.js'
import { KiB } from '../../../limits.js'
import type { PackStatistics } from '../../../pack-objects/options.js'
import { fileSource } from '../../../pack/read/byte-source.js'
import { sizedCache } from '../../../util/cache-sizes.js'
import { ignore } from '../../../util/callbacks.js'
import type { ObjectLocations } from './key.js'
import { Pool } from './pool.js'

const MAX_FILES = 64
/** A stalled client holds this much memory. */
const READ_BYTES = 128 * KiB

export interface CachedPack {
  copy: PackCopy
  statistics: PackStatistics
  locations: ObjectLocations
}

const memory = sizedCache(
  'sentPacks',
  (size) => new Pool<CachedPack>(size, size / 16, 4 * KiB),
  (pool) => pool.clear(),
)
const files = sizedCache(
  'sentPackFiles',
  (size) => new Pool<CachedPack>(size, size / 2, Math.floor(size / MAX_FILES)),
  (pool) => pool.clear(),
)

export function findCachedPack(key: string): CachedPack | undefined {
  return memory.current.get(key) ?? files.current.get(key)
}

export function deleteCachedPack(key: string): void {
  memory.current.delete(key)
  files.current.delete(key)
}

export function maxCachedPackBytes(): number {
  return Math.floor(Math.max(memory.current.maxItemBytes, files.current.maxItemBytes))
}

/** The bytes of a pack, which can be read while they are being appended. */
export class PackCopy {
  /** The number of bytes that can be read. */
  length = 0
  /** The pool of the place where the bytes are. */
  pool = memory.current
  #reserved = 0
  #chunks: Buffer[] = []
  #file?: FileHandle
  #users = 0

  /** Keeps the bytes until the returned function is called. */
  retain(): () => void {
    let isRetained = true
    this.#users++
    return () => {
      if (isRetained && --this.#users === 0) this.#discard()
      isRetained = false
    }
  }

  /** Returns false if there is no room or no writable disk. Earlier bytes can still be read then. */
  async append(data: Buffer): Promise<boolean> {
    const length = this.length + data.length
    if (!this.#file && this.#growTo(length)) {
      // `data` may be a slice, which would keep a larger buffer alive.
      this.#chunks.push(Buffer.alloc(data.length, data))
    } else if (!(await this.#appendToFile(data, length).catch(() => false))) return false
    this.length = length
    return true
  }

  /** Returns some of the bytes from `offset`, which must be below `length`. */
  async read(offset: number): Promise<Buffer> {
    let start = 0
    for (const chunk of this.#chunks) {
      if (offset < start + chunk.length) return chunk.subarray(offset - start)
      start += chunk.length
    }
    const source = this.#file && fileSource(this.#file, 'a cached pack', this.length)
    const data = await source?.read(offset, Math.min(READ_BYTES, this.length - offset))
    if (data?.length) return data
    throw new GitError('IO_ERROR', 'a cached pack is shorter than it was written; try again')
  }

  async #appendToFile(data: Buffer, length: number): Promise<boolean> {
    if (!this.#file && !(await this.#moveToFile(length))) return false
    if (!this.#growTo(length)) return false
    await this.#file?.appendFile(data)
    return true
  }

  async #moveToFile(length: number): Promise<boolean> {
    const pool = files.current
    const reserved = Math.max(length, pool.minItemBytes)
    if (length > pool.maxItemBytes || !pool.reserve(reserved)) return false
    try {
      this.#file = await createUnnamedFile(this.#chunks)
    } catch (error) {
      pool.free(reserved)
      throw error
    }
    this.pool.free(this.#reserved)
    this.pool = pool
    this.#reserved = reserved
    this.#chunks = []
    return true
  }

  #growTo(length: number): boolean {
    const { pool } = this
    const reserved = Math.max(length, pool.minItemBytes)
    if (length > pool.maxItemBytes || !pool.reserve(reserved - this.#reserved)) return false
    this.#reserved = reserved
    return true
  }

  #discard(): void {
    this.pool.free(this.#reserved)
    this.#chunks = []
    this.#file?.close().catch(ignore)
  }
}

/** The name is removed at once, so that not even a crash leaves the file behind. */
async function createUnnamedFile(content: readonly Buffer[]): Promise<FileHandle> {
  const path = join(tmpdir(), `git-duplex-${randomUUID()}.pack`)
  const file = await open(path, 'ax+', 0o600)
  try {
    await unlink(path)
    for (const chunk of content) await file.appendFile(chunk)
    return file
  } catch (error) {
    await file.close()
    throw error
  }
}
