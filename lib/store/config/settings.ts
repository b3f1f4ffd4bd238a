// Settings that are read in several places. See git-config(1), "Variables".
import { GitError } from '../../errors.js'
import { isRefName } from '../../object/ref.js'
import { cacheNames, type CacheSizes } from '../../util/cache-sizes.js'
import type { Config } from '../repository.js'

/** Returns the ref that a new repository's HEAD points to. */
export function initialHead(config: Config, initialBranch?: string): string {
  const branch = initialBranch ?? config.get('init.defaultBranch') ?? 'master'
  if (isRefName(`refs/heads/${branch}`)) return `refs/heads/${branch}`
  throw new GitError('INVALID_ARGUMENT', `'${branch}' cannot name a branch`)
}

/** Converts git's thread count to the `threads` option: 0 is automatic, and 1 starts no worker. */
export function workersFor(count: number): number | undefined {
  if (count === 0) return undefined
  return count === 1 ? 0 : count
}

/** Returns the `threads` option that corresponds to `pack.threads`. */
export function threadsInConfig(config: Config): number | undefined {
  return workersFor(countIn(config, 'pack.threads') ?? 0)
}

/** Git stores the depth of a delta in 12 bits, and lowers a larger `pack.depth` to fit. */
const MAX_PACK_DEPTH = 4095

/** Returns the options of `packObjects` that settings give. */
export function packOptionsInConfig(config: Config): {
  window?: number
  depth?: number
  compression?: number
} {
  const depth = countIn(config, 'pack.depth')
  return {
    window: countIn(config, 'pack.window'),
    depth: depth && Math.min(depth, MAX_PACK_DEPTH),
    compression: compressionInConfig(config, 'pack.compression'),
  }
}

/** Returns the zlib level that `key` sets, or else `core.compression`. */
export function compressionInConfig(
  config: Config,
  key: 'pack.compression' | 'core.looseCompression',
): number | undefined {
  for (const name of [key, 'core.compression']) {
    const level = config.getNumber(name)
    if (level === undefined) continue
    if (level >= -1 && level <= 9) return level
    throw new GitError('INVALID_CONFIG', `${name} must be a zlib level from -1 to 9, not ${level}`)
  }
  return undefined
}

const CACHE_SECTION = 'duplex.cache.'

/** Returns the sizes that `duplex.cache.NAME` sets, or else git's setting for that cache. */
export function cacheSizesInConfig(config: Config): Partial<CacheSizes> {
  const sizes: Partial<CacheSizes> = {
    packBlocks: countIn(config, 'core.packedGitLimit'),
    deltaBases: countIn(config, 'core.deltaBaseCacheLimit'),
  }
  for (const { key } of config.entries()) {
    if (!key.startsWith(CACHE_SECTION)) continue
    const name = cacheNames.find((known) => CACHE_SECTION + known.toLowerCase() === key)
    if (!name)
      throw new GitError(
        'INVALID_CONFIG',
        `${key} is no cache; use one of ${cacheNames.join(', ')}`,
      )
    sizes[name] = countIn(config, key)
  }
  return sizes
}

function countIn(config: Config, key: string): number | undefined {
  const count = config.getNumber(key)
  if (count === undefined || count >= 0) return count
  throw new GitError('INVALID_CONFIG', `${key} must be 0 or more, not ${count}`)
}
