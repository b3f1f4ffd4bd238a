import { createHash } from 'node:crypto'
import { createReadStream } from 'node:fs'
import { type FileHandle, open } from 'node:fs/promises'
import { pipeline } from 'node:stream'
import { promisify } from 'node:util'
import { crc32, createInflate, inflate } from 'node:zlib'
import { toGitError } from '../errors.js'
import { checkLimit, type Limits } from '../limits.js'
import type { GitObject, ObjectFormat, ObjectType } from '../object/id.js'
import { encodeEntryHeader, encodePackHeader, PACK_HEADER_LENGTH } from '../pack/header.js'
import { encodePackIndex } from '../pack/idx.js'
import { fileSource } from '../pack/read/byte-source.js'
import { withIoError } from '../store/files.js'
import { compressionInConfig } from '../store/config/settings.js'
import { type HashedObject, writeObject } from '../store/new-object.js'
import type { UnpackedObjects } from '../store/object-reader.js'
import type { NewObject } from '../store/repository.js'
import { ignore } from '../util/callbacks.js'
import type { Config } from '../store/repository.js'
import { Mutex } from '../util/mutex.js'
import type { StagedPacks } from './staged-packs.js'

interface Entry {
  type: ObjectType
  size: number
  crc: number
  /** Where its header starts, its deflated data starts, and it ends. */
  offset: number
  start: number
  end: number
}

/**
 * Writes new objects to one local pack. It does not use `PackFileWriter`, because the objects must
 * be readable before the pack has an index. See gitformat-pack(5).
 */
export class Inserter implements UnpackedObjects {
  readonly #entries = new Map<string, Entry>()
  #file?: { path: string; handle: FileHandle }
  #end = PACK_HEADER_LENGTH
  readonly #mutex = new Mutex()

  constructor(
    private readonly staged: StagedPacks,
    private readonly format: ObjectFormat,
    private readonly limits: Limits,
    private readonly config: Config,
  ) {}

  /**
   * Writes even an object that the repository has, since a compaction may be about to drop that
   * copy.
   */
  write(object: NewObject): Promise<string> {
    const { format: objectFormat, limits } = this
    const context = { objectFormat, limits, temporaryPath: () => this.staged.newPath() }
    return writeObject(object, context, (hashed) => this.#exclusively(() => this.#append(hashed)))
  }

  /** If it fails, the next object overwrites what it wrote. */
  async #append(object: HashedObject): Promise<void> {
    const { id, type, size } = object
    if (this.#entries.has(id)) return
    const level = compressionInConfig(this.config, 'pack.compression')
    const offset = this.#end
    const header = encodeEntryHeader({ type, size }, offset)
    const start = offset + header.length
    const entry = { type, size, crc: crc32(header), offset, start, end: start }
    await this.#writeAt(offset, header)
    for await (const chunk of object.deflate({ level })) {
      await this.#writeAt(entry.end, chunk)
      entry.crc = crc32(chunk, entry.crc)
      entry.end += chunk.length
    }
    this.#end = entry.end
    this.#entries.set(id, entry)
  }

  has(id: string): true | null {
    return this.#entries.has(id) || null
  }

  info(id: string): { type: ObjectType; size: number } | null {
    const entry = this.#entries.get(id)
    return entry ? { type: entry.type, size: entry.size } : null
  }

  read(id: string): Promise<GitObject | null> | null {
    if (!this.#entries.has(id)) return null
    return this.#exclusively(async () => {
      // `finish` may have run meanwhile. The object is then in a pack, where the caller looks next.
      const entry = this.#entries.get(id)
      if (!entry || !this.#file) return null
      checkLimit(this.limits, 'bufferedObjectBytes', entry.size, `bytes in ${id}, to hold whole`)
      const source = fileSource(this.#file.handle, this.#file.path, this.#end)
      const deflated = await source.read(entry.start, entry.end - entry.start)
      return { type: entry.type, data: await promisify(inflate)(deflated) }
    })
  }

  chunks(id: string): AsyncIterable<Buffer> | null {
    const entry = this.#entries.get(id)
    return entry && this.#file ? inflateEntry(this.#file.path, entry) : null
  }

  idsWithPrefix(prefix: string): string[] {
    return [...this.#entries.keys()].filter((id) => id.startsWith(prefix))
  }

  /** Adds what has been written to the staged packs. */
  finish(): Promise<void> {
    return this.#exclusively(async () => {
      if (!this.#file || this.#entries.size === 0) return
      const { path, handle } = this.#file
      const entries = [...this.#entries.values()]
      await handle.truncate(this.#end)
      await this.#writeAt(0, encodePackHeader(entries.length))
      const hash = createHash(this.format)
      for await (const piece of createReadStream(path)) hash.update(piece as Buffer)
      const checksum = hash.digest('hex')
      await this.#writeAt(this.#end, Buffer.from(checksum, 'hex'))
      const columns = {
        count: entries.length,
        ids: Buffer.from([...this.#entries.keys()].join(''), 'hex'),
        offsets: entries.map(({ offset }) => offset),
        crcs: entries.map(({ crc }) => crc),
      }
      const index = await encodePackIndex(columns, checksum, this.format)
      await this.staged.add(path, { checksum, index }, 'insert')
      await this.#reset()
    })
  }

  close(): Promise<void> {
    return this.#exclusively(() => this.#reset())
  }

  async #reset(): Promise<void> {
    const file = this.#file
    this.#entries.clear()
    this.#file = undefined
    this.#end = PACK_HEADER_LENGTH
    await file?.handle.close()
  }

  async #writeAt(offset: number, bytes: Buffer): Promise<void> {
    if (!this.#file) {
      const path = this.staged.newPath()
      this.#file = { path, handle: await open(path, 'wx+') }
    }
    for (let at = 0; at < bytes.length;) {
      at += (await this.#file.handle.write(bytes, at, bytes.length - at, offset + at)).bytesWritten
    }
  }

  #exclusively<T>(work: () => Promise<T>): Promise<T> {
    return withIoError(this.#mutex.run(work))
  }
}

/** Opens the file anew, since `finish` may close the inserter's handle meanwhile. */
async function* inflateEntry(path: string, { start, end }: Entry): AsyncIterable<Buffer> {
  try {
    yield* pipeline(createReadStream(path, { start, end: end - 1 }), createInflate(), ignore)
  } catch (error) {
    throw toGitError(error, 'IO_ERROR')
  }
}
