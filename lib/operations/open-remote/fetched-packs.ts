import { randomUUID } from 'node:crypto'
import { type FileHandle, open } from 'node:fs/promises'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { KiB, type Limits } from '../../limits.js'
import { hashObject } from '../../object/hash.js'
import type { GitObject, ObjectFormat, ObjectType } from '../../object/id.js'
import { PackIndex } from '../../pack/idx.js'
import { type ByteSource, fileSource } from '../../pack/read/byte-source.js'
import { PackReader } from '../../pack/read/reader.js'
import type { IncomingPack, NewPack } from '../../store/repository.js'
import { markTemporary, removeTemporaryAsync } from '../../store/temporary-files.js'
import { ignore } from '../../util/callbacks.js'
import type { MaybePromise } from '../../util/maybe-promise.js'

/** A lookup tries each pack, and each may hold a file open. */
const MAX_PACKS = 256
/** A pack up to this size is kept in memory, and needs no open file. */
const MAX_IN_MEMORY = 64 * KiB
const EMPTY_TREE: GitObject = { type: 'tree', data: Buffer.alloc(0) }

/** Closes the files of a repository that was dropped without `close()`. */
const unclosed = new FinalizationRegistry<FileHandle>((file) => void file.close().catch(ignore))

interface Pack {
  reader: PackReader
  file?: FileHandle
  /** The reads under way, plus one while the pack is in the cache. */
  users: number
}

/**
 * The packs that a remote has sent. A pack's temporary file is unlinked once it is indexed, so that
 * nothing is left behind however the process ends.
 */
export class FetchedPacks {
  /** The index of the pack that was added last. */
  latest?: PackIndex
  /** The most recently used comes first. */
  readonly #packs: Pack[] = []
  /** As in git, it is always present. */
  readonly #emptyTree: string

  constructor(
    private readonly format: ObjectFormat,
    private readonly limits: Limits,
  ) {
    this.#emptyTree = hashObject(format, EMPTY_TREE)
  }

  has(id: string): boolean {
    return id === this.#emptyTree || this.#find(id) !== undefined
  }

  async info(id: string): Promise<{ type: ObjectType; size: number } | null> {
    if (id === this.#emptyTree) return { type: 'tree', size: 0 }
    return this.#use(id, (reader, offset) => reader.info(offset))
  }

  async read(id: string): Promise<GitObject | null> {
    if (id === this.#emptyTree) return EMPTY_TREE
    return this.#use(id, (reader, offset) => reader.read(offset))
  }

  /** Yields an object's content. The caller must have checked that it is present. */
  async *chunks(id: string): AsyncGenerator<Buffer> {
    const found = this.#find(id)
    if (!found) return
    found.pack.users++
    try {
      yield* found.pack.reader.stream(found.offset)
    } finally {
      await release(found.pack)
    }
  }

  createPack(): IncomingPack {
    const path = join(tmpdir(), `git-duplex-${randomUUID()}.pack`)
    const discard = (): Promise<void> => removeTemporaryAsync(path)
    markTemporary(path)
    return {
      path,
      discard,
      existingIds: () => Promise.resolve([]),
      commit: async (pack) => {
        await this.#add(path, pack).finally(discard)
        return { kept: false }
      },
    }
  }

  /** Drops the least recently used packs beyond `maxBytes`, except one. Returns whether it did. */
  async trim(maxBytes: number): Promise<boolean> {
    let bytes = 0
    const excess = this.#packs.findIndex(({ reader }, at) => {
      bytes += reader.file.source.size + reader.index.bytes.length
      return at > 0 && (bytes > maxBytes || at >= MAX_PACKS)
    })
    if (excess > 0) await Promise.all(this.#packs.splice(excess).map(release))
    return excess > 0
  }

  async close(): Promise<void> {
    await Promise.all(this.#packs.splice(0).map(release))
  }

  #find(id: string): { pack: Pack; offset: number } | undefined {
    const bytes = Buffer.from(id, 'hex')
    for (const [at, pack] of this.#packs.entries()) {
      const position = pack.reader.index.find(bytes)
      if (position < 0) continue
      if (at > 0) this.#packs.unshift(...this.#packs.splice(at, 1))
      return { pack, offset: pack.reader.index.offset(position) }
    }
    return undefined
  }

  async #use<T>(
    id: string,
    read: (reader: PackReader, offset: number) => MaybePromise<T>,
  ): Promise<T | null> {
    const found = this.#find(id)
    if (!found) return null
    found.pack.users++
    try {
      return await read(found.pack.reader, found.offset)
    } finally {
      await release(found.pack)
    }
  }

  async #add(path: string, { index }: NewPack): Promise<void> {
    const file = await open(path)
    let isKept = false
    try {
      const source = fileSource(file, 'a fetched pack', (await file.stat()).size)
      const reader = new PackReader(
        source.size > MAX_IN_MEMORY ? source : await copyToMemory(source),
        new PackIndex(index, this.format, 'of a fetched pack'),
        { limits: this.limits },
      )
      isKept = reader.file.source === source
      const pack = { reader, file: isKept ? file : undefined, users: 1 }
      if (isKept) unclosed.register(pack, file)
      this.#packs.unshift(pack)
      this.latest = reader.index
    } finally {
      if (!isKept) await file.close()
    }
  }
}

async function release(pack: Pack): Promise<void> {
  pack.users--
  if (pack.users > 0) return
  pack.reader.release()
  await pack.file?.close()
}

async function copyToMemory(source: ByteSource): Promise<ByteSource> {
  const bytes = await source.read(0, source.size)
  return {
    ...source,
    read: (offset, length) => Promise.resolve(bytes.subarray(offset, offset + length)),
  }
}
