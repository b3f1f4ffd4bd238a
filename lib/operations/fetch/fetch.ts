import { GitError } from '../../errors.js'
import type { Command } from '../../object/ref.js'
import { checkRepository, type Repository } from '../../store/repository.js'
import type { Address } from '../../transport/options.js'
import { redact } from '../../transport/url.js'
import { checkOptions } from '../../util/check-options.js'
import type { TransferOptions } from '../download-pack.js'
import { FetchedObjects } from '../fetched-objects.js'
import { markRejected, pendingUpdates, type RefResult, rejectAllIfAny } from '../ref-result.js'
import { defaultRemote, promisorSettings, type Remote, resolveRemote } from '../remote-config.js'
import { downloadRefs } from './download-refs.js'
import { writeFetchHead } from './fetch-head.js'
import { FetchMap, type FetchMapping } from './ref-map.js'

export interface FetchOptions extends TransferOptions {
  /** The default is the remote's `fetch` setting; with none, its HEAD goes to FETCH_HEAD alone. */
  refspecs?: readonly string[]
  /** All tags, or none. By default, those that point into what is fetched follow it. */
  tags?: boolean
  /** Deletes the refs whose source is gone. The default is `remote.<name>.prune`, then `fetch.prune`. */
  prune?: boolean
  /** As if every refspec began with `+`. */
  force?: boolean
  /** All refs change, or none does. */
  atomic?: boolean
  /** Downloads and judges, but keeps nothing. */
  dryRun?: boolean
  /** Completes the history of a shallow repository. */
  unshallow?: boolean
  /** Accepts refs whose history is cut because the remote is shallow. */
  updateShallow?: boolean
}

const reflogVerbs = {
  none: '',
  delete: 'pruned',
  create: 'storing head',
  'fast-forward': 'fast-forward',
  force: 'forced-update',
}

/** Fetches from a named remote or a URL. A refused ref is a result; no ref changes unless all has arrived. */
export async function fetch(
  repo: Repository,
  from?: Address,
  given: FetchOptions = {},
): Promise<RefResult[]> {
  checkRepository(repo)
  checkOptions(given, { refspecs: 'list', tags: 'boolean' })
  const branch = await repo.refs.target('HEAD')
  const remote = resolveRemote(repo.config, from ?? defaultRemote(repo.config, branch))
  const options = await withSettings(repo, remote, given)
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
        })
    for (const [index, result] of [...changes.values()].entries()) {
      if (!statuses[index].ok) markRejected(result, statuses[index].reason)
    }

    const fetched = isCancelled()
      ? []
      : mappings.filter(({ ref }) => !incoming.shallowTips.has(ref.hash))
    // With every command refused nothing was stored, and the file may name only what was here.
    const isStored = statuses.length === 0 || statuses.some((status) => status.ok)
    await writeFetchHead(repo, remote.url, isStored ? fetched : await heldBy(repo, fetched))
    return results
  } finally {
    await quarantine.close()
  }
}

async function heldBy(
  repo: Repository,
  mappings: readonly FetchMapping[],
): Promise<FetchMapping[]> {
  const held: FetchMapping[] = []
  for (const mapping of mappings) if (await repo.objects.has(mapping.ref.hash)) held.push(mapping)
  return held
}

async function withSettings(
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
