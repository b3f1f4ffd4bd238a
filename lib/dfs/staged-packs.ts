import { mkdtempSync } from 'node:fs'
import { type FileHandle, open, rm } from 'node:fs/promises'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { GitError, toGitError } from '../errors.js'
import { PackIndex } from '../pack/idx.js'
import { fileSource } from '../pack/read/byte-source.js'
import { PackReader } from '../pack/read/reader.js'
import { withIoError } from '../store/files.js'
import type { IncomingPack, NewPack, StoredPack } from '../store/repository.js'
import { markTemporary, removeTemporaryAsync } from '../store/temporary-files.js'
import { generationOf, type Manifest, type ManifestPack, newFileName } from './manifest.js'
import { MAX_KEPT_FILE_BYTES, openPack, type ReadContext } from './open-files.js'

/** A pack in a local file, which can be read like a stored one. */
export interface StagedPack extends StoredPack {
  readonly source: ManifestPack['source']
  readonly threads?: number
  bitmapFile?: Buffer | null
  graphFile?: Buffer | null
  /** Set once it is uploaded. */
  entry?: ManifestPack
}

/** New packs in a temporary folder. Indexing a pack needs a file, and an upload may need repeating. */
export class StagedPacks {
  /** Replaced, not changed, when a pack is added, so that callers can compare it by identity. */
  packs: readonly StagedPack[] = []
  readonly #files: FileHandle[] = []
  #dir?: string
  #pathCount = 0
  #isClosed = false

  constructor(private readonly context: ReadContext) {}

  checkOpen(): void {
    if (this.#isClosed) throw new GitError('INVALID_ARGUMENT', 'a closed quarantine cannot be used')
  }

  newPath(): string {
    this.checkOpen()
    try {
      this.#dir ??= mkdtempSync(join(tmpdir(), 'git-duplex-'))
      markTemporary(this.#dir)
    } catch (error) {
      throw toGitError(error, 'IO_ERROR', 'cannot make a temporary folder; set TMPDIR')
    }
    this.#pathCount++
    return join(this.#dir, `${this.#pathCount}.pack`)
  }

  /**
   * A place for an incoming pack. It needs no `.keep` file: a compaction keeps recent packs that
   * have no ref.
   */
  createPack(
    source: ManifestPack['source'],
    existingIds: IncomingPack['existingIds'],
  ): IncomingPack {
    const path = this.newPath()
    return {
      path,
      existingIds,
      commit: (pack) => withIoError(this.add(path, pack, source)).then(() => ({ kept: false })),
      discard: () => withIoError(rm(path, { force: true })),
    }
  }

  async add(path: string, pack: NewPack, source: ManifestPack['source']): Promise<void> {
    const { objectFormat, limits } = this.context
    const file = await open(path)
    this.#files.push(file)
    const content = fileSource(file, 'the new pack', (await file.stat()).size)
    const index = new PackIndex(pack.index, objectFormat, 'of the new pack')
    const reader = new PackReader(content, index, { limits })
    const promisor = pack.promisor !== undefined
    const bitmap = (): Promise<null> => Promise.resolve(null)
    this.packs = [...this.packs, { reader, promisor, source, bitmap, threads: pack.threads }]
  }

  /**
   * Uploads the pack and returns its entry. An earlier upload is reused, unless its generation is
   * below `manifest.fence`, in which case a sweep may delete it.
   */
  async upload(pack: StagedPack, manifest: Manifest): Promise<ManifestPack> {
    if (pack.entry && generationOf(pack.entry.name) >= manifest.fence) return pack.entry
    const { blobs } = this.context
    const { source, promisor, bitmapFile, graphFile, reader } = pack
    const { file, index } = reader
    const { size } = file.source
    const name = newFileName(manifest)
    const content = size <= MAX_KEPT_FILE_BYTES ? await file.source.read(0, size) : undefined
    const uploads = [
      content
        ? blobs.create(`${name}.pack`, content)
        : blobs.write(`${name}.pack`, file.stream(0, size), size),
      blobs.write(`${name}.idx`, [index.bytes]),
      ...(bitmapFile ? [blobs.write(`${name}.bitmap`, [bitmapFile])] : []),
      ...(graphFile ? [blobs.write(`${name}.graph`, [graphFile])] : []),
    ]
    await Promise.allSettled(uploads)
    await Promise.all(uploads)
    const entry = {
      ...{ name, source, checksum: index.packChecksum, size, objects: index.count },
      ...(bitmapFile && { bitmap: true }),
      ...(graphFile && { graph: true }),
      ...(promisor && { promisor }),
    }
    await openPack(this.context, entry, { index: index.bytes, pack: content })
    pack.entry = entry
    return entry
  }

  async close(): Promise<void> {
    this.#isClosed = true
    for (const { reader } of this.packs) reader.release()
    this.packs = []
    await Promise.allSettled(this.#files.splice(0).map((file) => file.close()))
    if (this.#dir) await removeTemporaryAsync(this.#dir)
  }
}
