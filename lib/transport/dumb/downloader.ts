import { createHash } from 'node:crypto'
import { once } from 'node:events'
import { mkdir, rename, rm, writeFile } from 'node:fs/promises'
import { dirname, join } from 'node:path'
import { GitError, throwIfAborted } from '../../errors.js'
import { indexPack } from '../../index-pack/index-pack.js'
import { checkLimit } from '../../limits.js'
import { objectHeader } from '../../object/hash.js'
import { checkObjectExpansion } from '../../pack/expansion-limits.js'
import { PackIndex } from '../../pack/idx.js'
import type { Link } from '../../protocol/link.js'
import { looseChunks, looseInfo, loosePath } from '../../store/disk/objects/loose-objects.js'
import { statOf, withIoError } from '../../store/files.js'
import type { Repository } from '../../store/repository.js'
import { Readable } from '../../util/classes.js'
import { displayUrl } from '../url.js'
import { type FileServer, findAlternates, readRemoteLines, unlessMissing } from './file-server.js'

interface RemotePack {
  /** Without its extension. */
  path: string
  index?: Promise<PackIndex | null>
  download?: Promise<unknown>
}

/** Copies objects from a file server into a scratch repository, and checks each against its id. */
export class Downloader {
  /** The number of bytes downloaded. */
  bytes = 0
  readonly #downloadedIndexes: PackIndex[] = []
  readonly #packLists = new Map<string, Promise<RemotePack[]>>()
  #alternates?: ReturnType<typeof findAlternates>

  constructor(
    private readonly link: Link,
    private readonly server: FileServer,
    private readonly scratch: Repository,
    private readonly objectsDir: string,
    private readonly threads?: number,
  ) {}

  /** Whether the object is in a pack that has been downloaded. */
  isPacked(id: string): boolean {
    return this.#downloadedIndexes.some((index) => index.findHex(id) >= 0)
  }

  /** Tries the object's own file, then the packs, and then the same in each alternate. */
  async fetch(id: string): Promise<void> {
    const damaged: string[] = []
    const fetchFrom = async (directory: string): Promise<boolean> => {
      const path = loosePath(directory, id)
      const isValid = await unlessMissing(this.#fetchLoose(path, id))
      // Some servers return a page in place of a 404, so the packs are still tried.
      if (isValid === false) damaged.push(path)
      return isValid === true || this.#fetchPacked(directory, id)
    }
    if (await fetchFrom('objects')) return
    this.#alternates ??= findAlternates(this.server, this.link.wire)
    const { directories, refused } = await this.#alternates
    for (const directory of directories) if (await fetchFrom(directory)) return

    const url = displayUrl(this.server.url.href)
    if (damaged.length > 0)
      throw new GitError('INVALID_OBJECT', `'${damaged[0]}' at ${url} is not the object ${id}`)
    const advice =
      refused.length > 0
        ? `its alternate '${displayUrl(refused[0])}' is on another origin, and is not followed`
        : "if it was just repacked try again, or run 'git update-server-info' there"
    throw new GitError('MISSING_OBJECT', `${url} lacks the object ${id}; ${advice}`)
  }

  /**
   * The file is moved into place only once verified, since indexing a pack meanwhile could read it.
   */
  async #fetchLoose(path: string, id: string): Promise<boolean> {
    const temporary = join(this.objectsDir, `tmp_obj_${id}`)
    const chunks = this.#read(path)
    const first = await chunks.next()
    await withIoError(writeFile(temporary, first.done ? '' : prepend(first.value, chunks)))
    if (!(await this.link.withoutTimeout(this.#isValid(id, temporary)))) {
      await withIoError(rm(temporary))
      return false
    }
    const file = loosePath(this.objectsDir, id)
    await withIoError(mkdir(dirname(file), { recursive: true }))
    await withIoError(rename(temporary, file))
    return true
  }

  async #isValid(id: string, file: string): Promise<boolean> {
    const { objectFormat } = this.scratch
    try {
      const info = looseInfo(file)
      if (!info) return false
      const { limits } = this.link.wire
      checkLimit(limits, 'objectBytes', info.size, `bytes in the object ${id}`)
      if (info.type !== 'blob') checkObjectExpansion(limits, info.size, statOf(file)?.size ?? 0)
      const hash = createHash(objectFormat).update(objectHeader(info.type, info.size))
      for await (const piece of looseChunks(file)) {
        throwIfAborted(this.link.wire.signal)
        hash.update(piece)
      }
      return hash.digest('hex') === id
    } catch (error) {
      if (error instanceof GitError && error.code === 'CORRUPT_REPOSITORY') return false
      throw error
    }
  }

  /** Reads indexes only until one has the object, and downloads only that pack. */
  async #fetchPacked(directory: string, id: string): Promise<boolean> {
    const list = this.#packLists.get(directory) ?? this.#listPacks(directory)
    this.#packLists.set(directory, list)
    for (const pack of await list) {
      pack.index ??= unlessMissing(this.#fetchIndex(pack))
      const index = await pack.index
      if (!index || index.findHex(id) < 0) continue
      if (this.isPacked(id)) return true
      pack.download ??= unlessMissing(this.#fetchPack(pack))
      await pack.download
      if (this.isPacked(id)) return true
    }
    return false
  }

  async #listPacks(directory: string): Promise<RemotePack[]> {
    const lines = await readRemoteLines(this.server, `${directory}/info/packs`, this.link.wire)
    return lines.flatMap((text) => {
      const name = /^P ([\w-]+)\.pack$/.exec(text)?.[1]
      return name ? { path: `${directory}/pack/${name}` } : []
    })
  }

  async #fetchIndex({ path }: RemotePack): Promise<PackIndex> {
    const chunks: Buffer[] = []
    let bytes = 0
    for await (const chunk of this.#read(`${path}.idx`)) {
      bytes += chunk.length
      checkLimit(this.link.wire.limits, 'messageBytes', bytes, "bytes in a pack's index")
      chunks.push(chunk)
    }
    try {
      return new PackIndex(Buffer.concat(chunks), this.scratch.objectFormat, `${path}.idx`)
    } catch (cause) {
      const location = `'${path}.idx' at ${displayUrl(this.server.url.href)}`
      throw new GitError('CORRUPT_PACK', `${location} is damaged, or not an index of version 2`, {
        cause,
      })
    }
  }

  /** The pack is indexed again. The server's index is used only to choose the pack. */
  async #fetchPack({ path }: RemotePack): Promise<void> {
    const { signal, limits } = this.link.wire
    const source = Readable.from(this.#read(`${path}.pack`))
    const options = { fixThin: false, signal, limits, threads: this.threads }
    const { result } = source.pipe(indexPack(this.scratch, options))
    try {
      await Promise.race([once(source, 'end'), result])
      const { checksum } = await this.link.withoutTimeout(result)
      for (const { reader } of await this.scratch.objects.packs())
        if (reader.index.packChecksum === checksum) this.#downloadedIndexes.push(reader.index)
    } finally {
      source.destroy()
    }
  }

  async *#read(path: string): AsyncGenerator<Buffer, void> {
    for await (const chunk of this.server.read(path)) {
      this.bytes += chunk.length
      checkLimit(this.link.wire.limits, 'packBytes', this.bytes, 'bytes in one fetch')
      yield chunk
    }
  }
}

async function* prepend(first: Buffer, rest: AsyncIterable<Buffer>): AsyncGenerator<Buffer> {
  yield first
  yield* rest
}
