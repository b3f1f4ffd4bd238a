import { open } from 'node:fs/promises'
import { LRUCache } from 'lru-cache'
import { type GitError, isDamage, toGitError } from '../../../errors.js'
import { MiB } from '../../../limits.js'
import { idLength, type ObjectFormat } from '../../../object/id.js'
import { PackIndex } from '../../../pack/idx.js'
import { PackReader } from '../../../pack/read/reader.js'
import { sizedCache } from '../../../util/cache-sizes.js'
import { ignore } from '../../../util/callbacks.js'
import type { MaybePromise } from '../../../util/maybe-promise.js'
import { Mutex } from '../../../util/mutex.js'
import { encodePath } from '../../../util/text.js'
import { threadsInConfig } from '../../config/settings.js'
import { FileStamp, isAbsent, listFolder, readFileIfPresent, statOf } from '../../files.js'
import type { StoredPack } from '../../repository.js'
import type { DiskContext } from '../context.js'
import { SharedFile } from '../shared-file.js'

/**
 * How long a lookup may reuse the list without checking the folders. No `git gc` starts and ends
 * within this time, and consecutive lookups save their system calls.
 */
const MAX_STALE_MS = 1
const FAN_OUT_BYTES = 256 * 4
/**
 * A repository's packs count as at least this much of the cache. Otherwise a server of very many
 * small repositories would fill every cache, to save reads that take a few milliseconds.
 */
const MIN_REPOSITORY_BYTES = 8 * MiB

interface CachedPack {
  key: string
  file: SharedFile
  pack: Promise<StoredPack | null>
}

interface OpenPack extends Omit<CachedPack, 'pack'> {
  pack: StoredPack
  modified: number
  inode: number
}

/** Shared, so that a server that opens a repository for each request reads each index once. */
const packCache = sizedCache(
  'packIndexes',
  (maxSize) => new LRUCache<string, CachedPack>({ max: 4096, maxSize, dispose: releaseCaches }),
)

/** A pack that is opened anew cannot use the blocks and bases of its earlier reader. */
function releaseCaches({ pack }: CachedPack): void {
  pack.then((loaded) => loaded?.reader.release(), ignore)
}

/** Closes a deleted pack once its reader has been garbage-collected. */
const afterLastReader = new FinalizationRegistry<() => void>((release) => release())

/** The packs in some object folders. The list is rescanned when git adds or deletes a pack. */
export class PackList {
  #packs: readonly StoredPack[] = []
  #open = new Map<string, OpenPack>()
  /** The files of deleted packs, which a slow reader may still be using. */
  readonly #deleted = new Set<{ file: SharedFile }>()
  #lastScan: { dirs: readonly string[]; stamps: FileStamp[] } | undefined
  #checkedAt = -Infinity
  /** Why a pack is left out of the list. */
  #damage: GitError | undefined
  readonly #mutex = new Mutex()

  constructor(
    private readonly disk: DiskContext,
    private readonly dirs: () => readonly string[],
  ) {}

  current(allowStale = false): MaybePromise<readonly StoredPack[]> {
    const now = performance.now()
    if (allowStale && this.#lastScan && now - this.#checkedAt < MAX_STALE_MS) return this.#packs
    if (!this.#isCurrent()) return this.#mutex.run(() => this.#scan())
    this.#checkedAt = now
    return this.#packs
  }

  /** Throws if the list lacks a pack because that is damaged. */
  check(): void {
    if (this.#damage) throw this.#damage
  }

  close(): Promise<void> {
    return this.#mutex.run(async () => {
      const all = [...this.#open.values(), ...this.#deleted]
      for (const opened of this.#open.values()) if (!statOf(opened.file.name)) evict(opened)
      this.#open = new Map()
      this.#deleted.clear()
      this.#lastScan = undefined
      await Promise.all(all.map(({ file }) => file.release()))
    })
  }

  #isCurrent(): boolean {
    return (
      this.#lastScan?.dirs === this.dirs() &&
      this.#lastScan.stamps.every((stamp) => stamp.isCurrent)
    )
  }

  async #scan(): Promise<readonly StoredPack[]> {
    if (this.#isCurrent()) return this.#packs
    const dirs = this.dirs()
    const stamps = dirs.map((dir) => new FileStamp(`${dir}/pack`))
    const listed = new Map(dirs.flatMap((dir) => packsIn(`${dir}/pack`)))
    for (const [path, opened] of this.#open) {
      // A repaired pack can have the name of the damaged one.
      const isReplaced = statOf(`${path}.pack`)?.ino !== opened.inode
      if (isReplaced || listed.get(path) !== opened.pack.promisor) this.#dropDeleted(path, opened)
    }
    const minBytes = Math.ceil(MIN_REPOSITORY_BYTES / listed.size)
    let hasVanished = false
    let damage: GitError | undefined
    const skipDamaged = (error: unknown): null => {
      if (!isDamage(error)) throw error
      damage ??= error
      return null
    }
    for (const [path, promisor] of listed) {
      const opened =
        this.#open.get(path) ?? (await this.#openPack(path, promisor, minBytes).catch(skipDamaged))
      if (opened) this.#open.set(path, opened)
      else hasVanished = true
    }
    // If a listed pack vanished, its replacement may have been added after the listing.
    const hasMore = (dir: string): boolean =>
      packsIn(`${dir}/pack`).some(([path]) => !listed.has(path))
    if (hasVanished && dirs.some(hasMore)) return this.#scan()

    // Newest first, since recent objects are read most often.
    const packs = [...this.#open.values()]
      .sort((a, b) => b.modified - a.modified)
      .map(({ pack }) => pack)
    const old = this.#packs
    if (packs.length !== old.length || packs.some((pack, at) => pack !== old[at]))
      this.#packs = packs
    this.#lastScan = { dirs, stamps }
    this.#damage = damage
    return this.#packs
  }

  async #openPack(path: string, promisor: boolean, minBytes: number): Promise<OpenPack | null> {
    const [stats, indexStats] = [statOf(`${path}.pack`), statOf(`${path}.idx`)]
    if (!stats || !indexStats) return null
    const { objectFormat, limits } = this.disk
    // The pack's own times are left out: they change whenever one of its objects is freshened.
    const identity = [stats.ino, stats.size, indexStats.ctimeMs, promisor, objectFormat]
    const key = [path, ...identity, limits.deltaDepth, limits.bufferedObjectBytes].join('\0')
    let cached = packCache.current.get(key)
    if (!cached) {
      const file = new SharedFile(`${path}.pack`, stats.size)
      cached = { key, file, pack: loadPack(this.disk, file, path, promisor) }
      packCache.current.set(key, cached, {
        size: Math.min(Math.max(indexStats.size, minBytes), packCache.current.maxSize),
      })
    }
    const pack = await cached.pack.catch((error: unknown) => {
      packCache.current.delete(key)
      throw error
    })
    if (pack && (await cached.file.acquire()))
      return { ...cached, pack, modified: stats.mtimeMs, inode: stats.ino }
    packCache.current.delete(key)
    return null
  }

  #dropDeleted(path: string, opened: OpenPack): void {
    this.#open.delete(path)
    evict(opened)
    afterLastReader.register(opened.pack.reader.file, releaseLater(this.#deleted, opened.file))
  }
}

/** A top-level function, so that the closure that it returns cannot keep a reader alive. */
function releaseLater(deleted: Set<{ file: SharedFile }>, file: SharedFile): () => void {
  const entry = { file }
  deleted.add(entry)
  return () => {
    if (deleted.delete(entry)) void file.release()
  }
}

function evict({ key, pack }: OpenPack): void {
  packCache.current.delete(key)
  pack.reader.release()
}

/**
 * For each pack with an index: its path without the extension, and whether it is a promisor pack.
 */
function packsIn(folder: string): [string, boolean][] {
  const names = new Set(listFolder(folder))
  return [...names]
    .filter((name) => name.endsWith('.idx') && !name.startsWith('.tmp-'))
    .map((name) => name.slice(0, -'.idx'.length))
    .filter((base) => names.has(`${base}.pack`))
    .map((base) => [`${folder}/${base}`, names.has(`${base}.promisor`)])
}

async function loadPack(
  disk: DiskContext,
  file: SharedFile,
  path: string,
  promisor: boolean,
): Promise<StoredPack | null> {
  const index = await readPackIndex(disk, path)
  if (!index) return null
  const reader = new PackReader(file, index, { limits: disk.limits })
  if (!(await file.acquire())) return null
  await reader.verify().finally(() => file.release())
  return { reader, promisor, bitmap: () => readFileIfPresent(`${path}.bitmap`) }
}

/** Reads the index of the pack at `path` (no extension). Returns null if either file is gone. */
async function readPackIndex(disk: DiskContext, path: string): Promise<PackIndex | null> {
  const { objectFormat } = disk
  let bytes = await readFileIfPresent(`${path}.idx`)
  if (bytes && isVersion1(bytes, objectFormat)) bytes = await rebuildIndex(disk, `${path}.pack`)
  return bytes && new PackIndex(bytes, objectFormat, `${path}.idx`)
}

/**
 * A version 1 index has no signature, only a fan-out table, an offset and an id for each object,
 * and two checksums. See gitformat-pack(5), "Original (version 1) pack-*.idx files".
 */
function isVersion1(bytes: Buffer, format: ObjectFormat): boolean {
  if (bytes.length < FAN_OUT_BYTES || bytes.toString('latin1', 0, 4) === '\xfftOc') return false
  const count = bytes.readUInt32BE(FAN_OUT_BYTES - 4)
  return bytes.length === FAN_OUT_BYTES + count * (4 + idLength(format)) + 2 * idLength(format)
}

/** Version 1 lacks the CRCs needed to copy entries, and is too rare to get its own reader. */
async function rebuildIndex(disk: DiskContext, path: string): Promise<Buffer | null> {
  const { objectFormat, limits, config } = disk
  const { buildIndex } = await import('../../../pack/indexer/build-index.js')
  const settings = { format: objectFormat, limits, links: false, check: null }
  const options = { path, threads: threadsInConfig(config) }
  try {
    const file = await open(encodePath(path))
    return (await buildIndex(file, settings, options).finally(() => file.close()))?.index ?? null
  } catch (error) {
    if (isAbsent(error)) return null
    throw toGitError(error, 'IO_ERROR')
  }
}
