import { GitError } from '../../errors.js'
import type { ObjectFormat } from '../../object/id.js'
import type { Ref } from '../../object/ref.js'
import type { ConfigChanges } from '../../store/config/edit.js'
import { loadConfig } from '../../store/config/load.js'
import { threadsInConfig } from '../../store/config/settings.js'
import type { DiskRepository } from '../../store/disk/context.js'
import { type InitOptions, initRepository } from '../../store/disk/init.js'
import { openRepository } from '../../store/disk/open.js'
import type { Config, Repository } from '../../store/repository.js'
import type { Address } from '../../transport/options.js'
import { checkOptions } from '../../util/check-options.js'
import {
  type DownloadOptions,
  downloadPack,
  type DownloadRequest,
  hasDepthOptions,
  type TransferOptions,
} from '../download-pack.js'
import { FetchMap } from '../fetch/ref-map.js'
import { FetchedObjects } from '../fetched-objects.js'
import { withLazyFetch } from '../partial-clone.js'
import { lfsDownloader } from '../lfs/load.js'
import { checkLfsOptions } from '../lfs/options.js'
import { causeOfFailure } from '../ref-result.js'
import { BulkRefs } from './bulk-refs.js'
import { localSettings, originSettings, remoteToClone } from './config.js'
import { createCloneDirectory } from './directory.js'
import { type ClonePlan, type CloneSelection, planClone, prefixesToClone } from './plan.js'

/** The options of {@link clone}. */
export interface CloneOptions
  extends TransferOptions, CloneSelection, Pick<InitOptions, 'config' | 'refStorage'> {
  /** The remote's name in the new repository. The default is `origin`. */
  origin?: string
  /** Settings to store in the new repository before the fetch, each `key=value` as for `git clone -c`. */
  localConfig?: readonly string[]
}

/**
 * Makes a bare copy of a remote. `into` is a directory that is empty or missing, or an open
 * repository with no refs. A failed clone leaves nothing behind.
 *
 * @returns The repository, open. The caller closes it.
 * @throws `EXISTS` if `into` is not empty, `LOCKED` if it holds an unfinished clone, `NOT_FOUND` if
 * the remote or `branch` does not exist, `REJECTED` if a ref cannot be stored, `CORRUPT_PACK`,
 * `INVALID_OBJECT` or `MISSING_OBJECT` for a bad pack, and the errors listed in `RemoteOptions`.
 *
 * @example
 * const repo = await clone('https://example.com/project.git', 'project.git', { depth: 1 })
 * console.log(await repo.refs.get('HEAD'))
 * await repo.close()
 */
export async function clone(
  from: Address,
  into: string | Repository,
  given: CloneOptions = {},
): Promise<Repository> {
  checkArguments(into, given)
  const options = {
    ...given,
    singleBranch: given.singleBranch ?? hasDepthOptions(given),
    updateShallow: true,
  }
  const downloadLfs = await lfsDownloader(options)
  const config = configFor(into, options)
  const remote = remoteToClone(config, from, options.origin)
  const settings = originSettings(from, remote, options)
  const extra =
    remote.refspecs('fetch').length > 0 ? new FetchMap(remote, [], false, []) : undefined
  if (typeof into !== 'string') await checkEmpty(into)
  const folder = typeof into === 'string' ? createCloneDirectory(into) : undefined

  let started:
    | { repo: Repository; incoming: FetchedObjects; plan: ClonePlan; request: DownloadRequest }
    | undefined
  try {
    const bulk = bulkRefsFor(into, options, extra)
    const transfer = downloadOptions(into, options, extra, bulk)
    transfer.threads ??= threadsInConfig(config)
    // The repository is created after the advertisement, which has the remote's object format.
    const received = await downloadPack(remote.address, transfer, async (refs, server) => {
      const plan = await planClone(
        refs,
        server,
        { ...options, extra },
        config.get('init.defaultBranch') ?? 'master',
      )
      const repo =
        typeof into === 'string' ? await createRepository(into, server.objectFormat, options) : into
      const incoming = new FetchedObjects(await repo.quarantine(), options)
      const want = plan.want.concat([...(bulk?.ids ?? [])])
      started = { repo, incoming, plan, request: await incoming.requestFor(want, true) }
      return started.request
    })
    if (!started) throw new GitError('ABORTED', 'the clone was stopped before it began')
    const { repo, incoming, plan, request } = started
    await incoming.verify(request, received)
    const refs = await refsToStore(incoming, plan)
    await downloadLfs({
      repo: incoming.repoAfterCommit,
      remote,
      origin: options.origin,
      refs,
      otherTips: request.want,
      head: plan.head,
    })
    await storeRefs(
      repo,
      incoming,
      { ...plan, refs },
      { settings, bulk, isOnlyWriter: folder !== undefined },
    )
    folder?.keep()
    // The signal and the progress belong to the clone alone.
    const lazyFetch = { ...given, signal: undefined, onProgress: undefined }
    return folder ? withLazyFetch(repo, () => lazyFetch) : repo
  } catch (error) {
    if (folder) await started?.repo.close()
    throw error
  } finally {
    await started?.incoming.repo.close()
    folder?.discard()
  }
}

function checkArguments(into: string | Repository, options: CloneOptions): void {
  checkOptions(options, { tags: 'boolean', config: 'list', localConfig: 'list' })
  checkLfsOptions(options)
  if (typeof into === 'string') return
  if (!(into as Partial<Repository> | undefined)?.objects)
    throw new GitError(
      'INVALID_ARGUMENT',
      'clone needs a folder, as a string, or an open repository',
    )
  if (options.localConfig)
    throw new GitError(
      'INVALID_ARGUMENT',
      "'localConfig' is for a new folder; for an open repository, call its config.set() first",
    )
}

function configFor(into: string | Repository, { config, localConfig }: CloneOptions): Config {
  return typeof into === 'string' ? loadConfig({ overrides: config, localConfig }) : into.config
}

function downloadOptions(
  into: string | Repository,
  options: CloneOptions,
  extra?: FetchMap,
  bulk?: BulkRefs,
): DownloadOptions {
  return {
    ...options,
    objectFormat: typeof into === 'string' ? undefined : into.objectFormat,
    includeTag: options.singleBranch && options.tags !== false,
    prefixes: prefixesToClone(options, extra),
    takeRef: bulk?.take,
  }
}

function bulkRefsFor(
  into: string | Repository,
  options: CloneOptions,
  extra?: FetchMap,
): BulkRefs | undefined {
  if (typeof into !== 'string' || options.refStorage === 'reftable') return undefined
  return options.singleBranch || extra ? undefined : new BulkRefs(into, options)
}

async function createRepository(
  dir: string,
  objectFormat: ObjectFormat,
  options: CloneOptions,
): Promise<Repository> {
  const repo = await initRepository(dir, { ...options, objectFormat })
  if (!options.localConfig?.length) return repo
  try {
    await repo.config.set(localSettings(options.localConfig))
  } finally {
    await repo.close()
  }
  // Some settings are read only when a repository is opened.
  return openRepository(dir, options)
}

async function refsToStore(
  incoming: FetchedObjects,
  { refs, optionalTags }: ClonePlan,
): Promise<Ref[]> {
  const missing = new Set(await incoming.incomplete(optionalTags.map((tag) => tag.hash)))
  return [...refs, ...optionalTags.filter((tag) => !missing.has(tag.hash))]
}

async function storeRefs(
  repo: Repository,
  incoming: FetchedObjects,
  { refs, head }: ClonePlan,
  {
    settings,
    bulk,
    isOnlyWriter,
  }: { settings: ConfigChanges; bulk?: BulkRefs; isOnlyWriter: boolean },
): Promise<void> {
  const commands = refs.map(({ name, hash }) => ({ name, from: null, to: hash }))
  // The refs are written last. A clone that crashes before that can be repeated, and git treats
  // filtered objects as corruption unless the config already records the filter.
  await repo.config.set(settings)
  if (head && 'target' in head) await repo.refs.link('HEAD', head.target)
  const statuses = await incoming.repo.commit(commands, {
    ...incoming.shallowUpdate,
    atomic: true,
    isOnlyWriter,
    message: 'clone',
  })
  const refused = causeOfFailure(statuses)
  if (refused)
    throw new GitError('REJECTED', `cannot store ${refused.name}: ${refused.reason ?? ''}`)
  await bulk?.store(repo as DiskRepository)
  if (head && 'hash' in head) await repo.refs.detachHead(head.hash)
}

async function checkEmpty(repo: Repository): Promise<void> {
  for await (const { name } of repo.refs.list()) {
    throw new GitError(
      'EXISTS',
      `cannot clone into a repository that already has ${name}; fetch into it instead`,
    )
  }
}
