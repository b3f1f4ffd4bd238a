import { createHash } from 'node:crypto'
import { createReadStream } from 'node:fs'
import { type FileHandle, open } from 'node:fs/promises'
import { promisify } from 'node:util'
import { crc32, deflate, inflate } from 'node:zlib'
import type { GitObject, ObjectFormat, ObjectType } from '../object/id.js'
import { encodeEntryHeader, encodePackHeader, PACK_HEADER_LENGTH } from '../pack/header.js'
import { encodePackIndex } from '../pack/idx.js'
import { fileSource } from '../pack/read/byte-source.js'
import { withIoError } from '../store/files.js'
import {
  checkObjectArgument,
  hashObjectAsync,
  type UnpackedObjects,
} from '../store/object-reader.js'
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
  ) {}

  /**
   * Writes even an object that the repository has, since a compaction may be about to drop that
   * copy.
   */
  async write(object: GitObject): Promise<string> {
    checkObjectArgument(object)
    const { type, data } = object
    return this.#exclusively(async () => {
      const id = await hashObjectAsync(this.format, object)
      if (this.#entries.has(id)) return id
      const [offset, size] = [this.#end, data.length]
      const header = encodeEntryHeader({ type, size }, offset)
      const bytes = Buffer.concat([header, await promisify(deflate)(data)])
      await this.#writeAt(offset, bytes)
      this.#end += bytes.length
      const [start, end] = [offset + header.length, this.#end]
      this.#entries.set(id, { type, size, crc: crc32(bytes), offset, start, end })
      return id
    })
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
      const source = fileSource(this.#file.handle, this.#file.path, this.#end)
      const deflated = await source.read(entry.start, entry.end - entry.start)
      return { type: entry.type, data: await promisify(inflate)(deflated) }
    })
  }

  async chunks(id: string): Promise<Buffer[] | null> {
    const object = await this.read(id)
    return object && [object.data]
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
