// The caches that all repositories in a process share. docs/storage.md describes each.
import { GitError } from '../errors.js'
import { MiB } from '../limits.js'
import { checkArgument } from './check-options.js'

/** The most bytes in each of the caches that all repositories in a process share. */
export interface CacheSizes {
  /** Blocks of packs and reftables on disk, like git's `core.packedGitLimit`. By default 48 MiB. */
  packBlocks: number
  /** Inflated bases of deltas, like git's `core.deltaBaseCacheLimit`. By default 48 MiB. */
  deltaBases: number
  /** The indexes of packs on disk. By default 128 MiB. */
  packIndexes: number
  /** Commit-graph files on disk. By default 128 MiB. */
  commitGraphs: number
  /** `packed-refs` files. By default 256 MiB. */
  packedRefs: number
  /** The lists of objects that earlier clones were sent. By default 64 MiB. */
  selections: number
  /** Small packs that servers have sent, for identical requests. By default 16 MiB. */
  sentPacks: number
  /** Larger ones, which are in temporary files and not in memory. By default 256 MiB. */
  sentPackFiles: number
  /** Blocks of packs and reftables in blob stores, such as S3. By default 128 MiB. */
  storeBlocks: number
  /** The indexes, bitmaps and small files of each blob store. By default 256 MiB. */
  storeFiles: number
}

const sizes: CacheSizes = {
  packBlocks: 48 * MiB,
  deltaBases: 48 * MiB,
  packIndexes: 128 * MiB,
  commitGraphs: 128 * MiB,
  packedRefs: 256 * MiB,
  selections: 64 * MiB,
  sentPacks: 16 * MiB,
  sentPackFiles: 256 * MiB,
  storeBlocks: 128 * MiB,
  storeFiles: 256 * MiB,
}
const replacers = new Map<keyof CacheSizes, () => void>()

/** @internal */
export const cacheNames = Object.keys(sizes) as (keyof CacheSizes)[]

/**
 * Sets the sizes of the caches that all repositories in this process share. A cache whose size
 * changes is emptied, and the others are left as they are. It may be called at any time.
 *
 * @returns The sizes of all caches, after the change.
 * @throws `INVALID_ARGUMENT` for an unknown name, or a size that is not a whole number of bytes.
 * Nothing is changed then.
 * @example
 * setCacheSizes({ deltaBases: 256 * 1024 * 1024, selections: 0 })
 */
export function setCacheSizes(changes: Partial<CacheSizes>): CacheSizes {
  checkArgument('the cache sizes', changes, 'object')
  for (const [name, bytes = 0] of Object.entries<number | undefined>(changes)) {
    if (Object.hasOwn(sizes, name) && Number.isSafeInteger(bytes) && bytes >= 0) continue
    const advice = `give a whole number of bytes for one of ${cacheNames.join(', ')}`
    throw new GitError('INVALID_ARGUMENT', `${name} = ${bytes} is not a cache size; ${advice}`)
  }
  for (const name of cacheNames) {
    const bytes = changes[name]
    if (bytes === undefined || bytes === sizes[name]) continue
    sizes[name] = bytes
    replacers.get(name)?.()
  }
  return { ...sizes }
}

/** Holds a cache, which is replaced when its size is set. Do not keep `current`. */
export interface SizedCache<Cache> {
  readonly current: Cache
}

/** @internal Makes the process's cache of this name. `maxSize` is at least 1, as an LRU requires. */
export function sizedCache<Cache>(
  name: keyof CacheSizes,
  create: (maxSize: number) => Cache,
  discard?: (cache: Cache) => void,
): SizedCache<Cache> {
  const atCurrentSize = (): Cache => create(Math.max(sizes[name], 1))
  const holder = { current: atCurrentSize() }
  replacers.set(name, () => {
    discard?.(holder.current)
    holder.current = atCurrentSize()
  })
  return holder
}
