import { LRUCache } from 'lru-cache'
import type { ObjectFormat } from '../../../object/id.js'
import { sizedCache } from '../../../util/cache-sizes.js'
import { FileStamp, readFileIfPresent, statOf } from '../../files.js'
import { byName, inBatches, mergeLayers } from '../../refs/sorted-batches.js'
import type { RefValue, RefView, StoredRef } from '../../refs/storage.js'
import { listRefFiles, readLooseRef, readLooseRefs } from './loose-refs.js'
import { PackedRefs } from './packed-refs.js'

/** Shared, so that a server that opens a repository for each request reads its packed refs once. */
const packedRefsCache = sizedCache(
  'packedRefs',
  (maxSize) =>
    new LRUCache<string, { stamp: FileStamp; refs: Promise<PackedRefs> }>({ max: 1024, maxSize }),
)

/**
 * Reads the files backend, where a loose ref overrides a packed one. Loose refs are read first,
 * because `git pack-refs` writes the packed file before it deletes them.
 */
export class FileRefs implements RefView {
  readonly packedPath: string

  constructor(
    readonly dir: string,
    readonly format: ObjectFormat,
  ) {
    this.packedPath = `${dir}/packed-refs`
  }

  async read(name: string): Promise<RefValue | null> {
    const loose = readLooseRef(this.dir, name, this.format)
    return loose ?? (await this.packed()).read(name)
  }

  async *scan(prefix: string): AsyncIterable<readonly StoredRef[]> {
    const loose = await readLooseRefs(this.dir, await listRefFiles(this.dir, prefix), this.format)
    const packed = (await this.packed()).scan(prefix)
    yield* loose.length > 0 ? mergeLayers([packed, inBatches(loose)], byName) : packed
  }

  release(): void {
    // No file stays open.
  }

  packed(): Promise<PackedRefs> {
    const path = this.packedPath
    const cached = packedRefsCache.current.get(path)
    if (cached?.stamp.isCurrent) return cached.refs
    const stamp = new FileStamp(path)
    const size = statOf(path)?.size ?? 0
    const refs = readFileIfPresent(path).then((bytes) =>
      PackedRefs.parse(path, bytes ?? Buffer.alloc(0), this.format),
    )
    // A file larger than the cache evicts all others; otherwise it would be reread for each ref.
    packedRefsCache.current.set(
      path,
      { stamp, refs },
      { size: Math.min(size + 1, packedRefsCache.current.maxSize) },
    )
    refs.catch(() => packedRefsCache.current.delete(path))
    return refs
  }
}
