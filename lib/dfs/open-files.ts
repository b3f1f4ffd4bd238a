// Packs and tables are opened once a process. Their files never change, so nothing here goes stale.
import { LRUCache } from 'lru-cache'
import { GitError } from '../errors.js'
import { KiB, type Limits } from '../limits.js'
import { idLength, type ObjectFormat } from '../object/id.js'
import { PackIndex } from '../pack/idx.js'
import type { ByteSource } from '../pack/read/byte-source.js'
import { PackCache, sharedBases, sharedItemCache } from '../pack/read/cache.js'
import { PackReader } from '../pack/read/reader.js'
import { Reftable } from '../store/reftable/table.js'
import type { StoredPack } from '../store/repository.js'
import { sizedCache } from '../util/cache-sizes.js'
import type { BlobStore } from './blob-store.js'
import type { ManifestPack, ManifestTable } from './manifest.js'
import type { RepositoryBlobs } from './repository-blobs.js'

/** A request's latency equals the transfer of a megabyte or two, so a cache miss reads that much. */
const PACK_READS = { blockSize: 512 * KiB, readAhead: 3 }
/** A lookup in a table needs a few small blocks, far apart. */
const TABLE_READS = { blockSize: 64 * KiB, readAhead: 3 }

/** The writer of a file no larger than this keeps it, and does not read it back. */
export const MAX_KEPT_FILE_BYTES = 512 * KiB

const blocks = new PackCache(sharedItemCache('storeBlocks'), sharedBases)
const opened = sizedCache('storeFiles', (maxSize) => ({
  maxSize,
  byStore: new WeakMap<BlobStore, LRUCache<string, Promise<unknown>>>(),
}))
const inlineTables = new WeakMap<ManifestTable, Promise<Reftable>>()

export interface ReadContext {
  blobs: RepositoryBlobs
  objectFormat: ObjectFormat
  limits: Limits
}

/** Opens a stored pack. Its writer passes `content`, so that those bytes are not read back. */
export function openPack(
  { blobs, objectFormat, limits }: ReadContext,
  { name, checksum, size, objects, promisor = false, bitmap }: ManifestPack,
  content?: { index: Buffer; pack?: Buffer },
): Promise<StoredPack> {
  const key = [blobs.locationOf(name), limits.deltaDepth, limits.bufferedObjectBytes].join('\0')
  // An estimate of the memory for its index, its reverse index and its bitmap.
  const bytes = objects * (idLength(objectFormat) + 32) + (content?.pack?.length ?? 0)
  return openCached(blobs, key, bytes, async () => {
    const location = blobs.locationOf(`${name}.idx`)
    const index = new PackIndex(
      content?.index ?? (await blobs.shared().read(`${name}.idx`)),
      objectFormat,
      location,
    )
    if (index.packChecksum !== checksum || index.count !== objects) {
      throw new GitError(
        'CORRUPT_REPOSITORY',
        `'${location}' is not the index that the manifest lists`,
      )
    }
    // A clone of a larger pack would push all else out of the cache.
    const reads = { ...PACK_READS, cachesAll: size <= blocks.blockBytes / 4 }
    const source = { ...blobSource(blobs, `${name}.pack`, size, content?.pack), ...reads }
    return {
      reader: new PackReader(source, index, { cache: blocks, limits }),
      promisor,
      bitmap: async () => (bitmap ? blobs.shared().find(`${name}.bitmap`) : null),
    }
  })
}

/** Reads the commit-graph that was written with a pack. */
export function readCommitGraph(
  { blobs }: ReadContext,
  { name, objects }: ManifestPack,
): Promise<readonly Buffer[]> {
  const file = `${name}.graph`
  // A commit takes up to 80 bytes there, and about one object in five is a commit.
  return openCached(blobs, blobs.locationOf(file), objects * 16, async () => [
    await blobs.shared().read(file),
  ])
}

/** Opens a reftable. Its writer passes `content`, so that it is not read back. */
export function openTable(
  context: ReadContext,
  entry: ManifestTable,
  content?: Buffer,
): Promise<Reftable> {
  if ('data' in entry) {
    const table =
      inlineTables.get(entry) ?? openInlineTable(context, Buffer.from(entry.data, 'base64'))
    inlineTables.set(entry, table)
    return table
  }
  const { blobs, objectFormat } = context
  const file = `${entry.name}.ref`
  return openCached(blobs, blobs.locationOf(file), content?.length ?? 0, () =>
    Reftable.open(
      { ...blobSource(blobs, file, entry.size, content), ...TABLE_READS },
      objectFormat,
      blocks,
    ),
  )
}

/** Opens a reftable that is held in memory. */
export function openInlineTable(
  { blobs, objectFormat }: ReadContext,
  bytes: Buffer,
): Promise<Reftable> {
  const source = { ...blobSource(blobs, '', bytes.length, bytes), ...TABLE_READS }
  return Reftable.open({ ...source, name: `${blobs.location}/manifest` }, objectFormat, blocks)
}

function blobSource(
  blobs: RepositoryBlobs,
  file: string,
  size: number,
  content?: Buffer,
): Pick<ByteSource, 'name' | 'size' | 'read'> {
  return {
    name: blobs.locationOf(file),
    size,
    read: async (offset, length) =>
      content
        ? Buffer.from(content.subarray(offset, offset + length))
        : blobs.shared().read(file, { offset, length }),
  }
}

/** Opens a file once for all callers, including concurrent ones. A failure is not cached. */
function openCached<T>(
  { store }: RepositoryBlobs,
  key: string,
  bytes: number,
  open: () => Promise<T>,
): Promise<T> {
  const { maxSize, byStore } = opened.current
  const cache = byStore.get(store) ?? new LRUCache({ maxSize })
  byStore.set(store, cache)
  let opening = cache.get(key) as Promise<T> | undefined
  if (!opening) {
    opening = open()
    cache.set(key, opening, { size: Math.min(bytes + 4 * KiB, Math.ceil(maxSize / 2)) })
    opening.catch(() => cache.delete(key))
  }
  return opening
}
