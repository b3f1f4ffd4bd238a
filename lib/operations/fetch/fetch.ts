import { borrowedCopier } from '../../compact/copy-borrowed.js'
import { startUpkeep } from '../../compact/upkeep.js'
import { GitError } from '../../errors.js'
import type { Command } from '../../object/ref.js'
import { threadsInConfig } from '../../store/config/settings.js'
import { checkRepository, type Repository } from '../../store/repository.js'
import type { Address } from '../../transport/options.js'
import { redact } from '../../transport/url.js'
import { checkOptions } from '../../util/check-options.js'
import type { TransferOptions } from '../download-pack.js'
import { FetchedObjects } from '../fetched-objects.js'
import { lfsDownloader } from '../lfs/load.js'
import { checkLfsOptions } from '../lfs/options.js'
import {
  acceptedRefs,
  markRejected,
  pendingUpdates,
  type RefResult,
  rejectAllIfAny,
} from '../ref-result.js'
import { defaultRemote, promisorSettings, type Remote, resolveRemote } from '../remote-config.js'
import { downloadRefs } from './download-refs.js'
import { writeFetchHead } from './fetch-head.js'
import { FetchMap, type FetchMapping } from './ref-map.js'

/** The options of {@link fetch}. */
export interface FetchOptions extends TransferOptions {
  /**
   * What to fetch: `[+]source[:destination]`, or `^source` to exclude refs. The default is the
   * remote's `fetch` setting. Without one, the remote's HEAD is fetched into FETCH_HEAD.
   */
  refspecs?: readonly string[]
  /**
   * True fetches all tags, and false none. The default is the remote's `tagOpt`, then the tags that
   * point into the fetched history.
   */
  tags?: boolean
  /** Deletes the refs whose source is gone. The default is `remote.<name>.prune`, then `fetch.prune`. */
  prune?: boolean
  /** Allows non-fast-forward updates and moved tags, as if every refspec began with `+`. */
  force?: boolean
  /** Updates either all refs or none. */
  atomic?: boolean
  /** Downloads the objects and returns the results, but stores nothing. */
  dryRun?: boolean
  /** Completes the history of a shallow repository. */
  unshallow?: boolean
  /** Accepts refs from a shallow remote even if they add to the shallow boundary. */
  updateShallow?: boolean
}

const reflogVerbs = {
  none: '',
  delete: 'pruned',
  create: 'storing head',
  'fast-forward': 'fast-forward',
  force: 'forced-update',
}

/**
 * Fetches from a named remote or a URL; by default, from the remote that git would choose. No ref
 * changes until all objects have arrived and are connected.
 *
 * @returns A result for each ref. A rejected ref has `ok: false`, and does not throw.
 * @throws `NOT_FOUND` if the remote or a requested ref does not exist, `REJECTED` if a destination
 * is checked out, `CORRUPT_PACK`, `INVALID_OBJECT` or `MISSING_OBJECT` for a bad pack, and the
 * errors listed in `RemoteOptions`.
 *
 * @example
 * const results = await fetch(repo, 'origin', { refspecs: ['+refs/heads/*:refs/heads/*'] })
 * for (const { name, ok, change, reason } of results) console.log(name, ok ? change : reason)
 */
export async function fetch(
  repo: Repository,
  from?: Address,
  given: FetchOptions = {},
): Promise<RefResult[]> {
  checkRepository(repo)
  checkOptions(given, { refspecs: 'list', tags: 'boolean' })
  checkLfsOptions(given)
  const branch = await repo.refs.target('HEAD')
  const remote = resolveRemote(repo.config, from ?? defaultRemote(repo.config, branch))
  const options = await withConfigDefaults(repo, remote, given)
  const downloadLfs = await lfsDownloader(options)
  const map = new FetchMap(
    remote,
    options.refspecs ?? [],
    options.tags,
    upstreamOf(repo, branch, remote),
  )

  const quarantine = await repo.quarantine()
  try {
    const incoming = new FetchedObjects(quarantine, options)
    const { mappings, results } = await downloadRefs(incoming, remote.address, map, options)
    if (options.atomic) rejectAllIfAny(results, 'atomic fetch failed')
    if (options.dryRun) return results
    const refs = acceptedRefs(results)
    await downloadLfs({ repo: incoming.repoAfterCommit, remote, refs, head: { target: branch } })

    if (given.filter !== undefined) await markPromisor(repo, remote, given.filter)
    const changes = new Map(
      pendingUpdates(results)
        .filter(({ name }) => name !== 'FETCH_HEAD')
        .map((result) => [result.name, result]),
    )
    const commands = [...changes.values()].map(({ name, from, to }) => ({ name, from, to }))
    const message = ({ name }: Command): string =>
      `fetch: ${reflogVerbs[changes.get(name)?.change ?? 'none']}`
    const isCancelled = (): boolean =>
      Boolean(options.atomic) && results.some((result) => !result.ok)
    const statuses = isCancelled()
      ? []
      : await quarantine.commit(commands, {
          ...incoming.shallowUpdate,
          atomic: options.atomic,
          message,
          copyBorrowed: borrowedCopier(quarantine, commands, {
            ...options,
            ...incoming.shallowUpdate,
          }),
          skipsUpkeep: true,
        })
    for (const [index, result] of [...changes.values()].entries()) {
      if (!statuses[index].ok) markRejected(result, statuses[index].reason)
    }

    const fetched = isCancelled()
      ? []
      : mappings.filter(({ ref }) => !incoming.shallowTips.has(ref.hash))
    // If every command was rejected, the pack was discarded. FETCH_HEAD may then list only objects
    // that were already present.
    const isStored = statuses.length === 0 || statuses.some((status) => status.ok)
    await writeFetchHead(repo, remote.url, isStored ? fetched : await presentIn(repo, fetched))
    startUpkeep(repo, { threads: options.threads })
    return results
  } finally {
    await quarantine.close()
  }
}

async function presentIn(
  repo: Repository,
  mappings: readonly FetchMapping[],
): Promise<FetchMapping[]> {
  const present: FetchMapping[] = []
  for (const mapping of mappings)
    if (await repo.objects.has(mapping.ref.hash)) present.push(mapping)
  return present
}

async function withConfigDefaults(
  repo: Repository,
  remote: Remote,
  options: FetchOptions,
): Promise<FetchOptions> {
  if (options.unshallow && (options.depth || (await repo.shallow()).size === 0)) {
    throw new GitError(
      'INVALID_ARGUMENT',
      'unshallow is only for a shallow repository, and takes no depth',
    )
  }
  const tagOption = remote.setting('tagOpt').at(-1)
  return {
    ...options,
    depth: options.unshallow ? Infinity : options.depth,
    tags:
      options.tags ??
      (tagOption === '--tags' ? true : tagOption === '--no-tags' ? false : undefined),
    prune: options.prune ?? remote.flag('prune') ?? repo.config.getBoolean('fetch.prune'),
    threads: options.threads ?? threadsInConfig(repo.config),
    filter: options.filter ?? remote.setting('partialCloneFilter').at(-1),
    uploadPack: options.uploadPack ?? remote.setting('uploadPack').at(0),
  }
}

function upstreamOf({ config }: Repository, branch: string | null, remote: Remote): string[] {
  const section = `branch.${branch?.slice('refs/heads/'.length) ?? ''}`
  return branch && config.get(`${section}.remote`) === (remote.name ?? remote.url)
    ? config.getAll(`${section}.merge`)
    : []
}

async function markPromisor({ config }: Repository, remote: Remote, filter: string): Promise<void> {
  if (remote.flag('promisor')) return
  await config.set(promisorSettings(remote.name ?? redact(remote.url), filter))
}
