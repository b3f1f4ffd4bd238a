import { pipeline } from 'node:stream/promises'
import { toGitError } from '../errors.js'
import { indexPack } from '../index-pack/index-pack.js'
import type { ThreadOptions } from '../index-pack/options.js'
import type { PackObjectsOptions } from '../pack-objects/options.js'
import { packObjects } from '../pack-objects/pack-objects.js'
import type { IncomingPack, Repository } from '../store/repository.js'

/** The longest delta chain. Each push can lengthen a file's chain, and a read applies all of it. */
const MAX_DELTA_DEPTH = 50

export type RepackOptions = PackObjectsOptions & ThreadOptions & { promisor?: boolean }

/**
 * Writes a new pack of stored objects to `target`. Indexing hashes each object again, so damage is
 * not copied. Returns the pack's checksum, or null if there were no objects.
 */
export async function repackInto(
  repo: Repository,
  target: Omit<IncomingPack, 'existingIds'>,
  options: RepackOptions,
): Promise<string | null> {
  // The objects are copies, so there is no collision to look for.
  const createPack = (): Promise<IncomingPack> =>
    Promise.resolve({ ...target, existingIds: () => Promise.resolve([]) })
  const { signal, limits, promisor, threads } = options
  const indexer = indexPack(
    { ...repo, objects: { ...repo.objects, createPack } },
    { signal, limits, promisor, threads, fixThin: false },
  )
  try {
    await pipeline(packObjects(repo, { ...options, depth: MAX_DELTA_DEPTH }), indexer)
  } catch (error) {
    await Promise.allSettled([indexer.result])
    throw toGitError(error, 'IO_ERROR')
  }
  return (await indexer.result).checksum
}
