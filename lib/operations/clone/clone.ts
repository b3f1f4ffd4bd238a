import { GitError } from '../../errors.js'
import type { ObjectFormat } from '../../object/id.js'
import type { ConfigChanges } from '../../store/config/edit.js'
import { loadConfig } from '../../store/config/load.js'
import { type InitOptions, initRepository } from '../../store/disk/init.js'
import { openRepository } from '../../store/disk/open.js'
import type { Repository } from '../../store/repository.js'
import type { Address } from '../../transport/options.js'
import { checkOptions } from '../../util/check-options.js'
import {
  downloadPack,
  type DownloadRequest,
  hasDepthOptions,
  type TransferOptions,
} from '../download-pack.js'
import { FetchMap } from '../fetch/ref-map.js'
import { FetchedObjects } from '../fetched-objects.js'
import { causeOfFailure } from '../ref-result.js'
import { localSettings, originSettings, remoteToClone } from './config.js'
import { createCloneDirectory } from './directory.js'
import { type ClonePlan, type CloneSelection, planClone, prefixesToClone } from './plan.js'

export interface CloneOptions
  extends TransferOptions, CloneSelection, Pick<InitOptions, 'config' | 'refStorage'> {
  /** The remote's name in the new repository. The default is `origin`. */
  origin?: string
  /** Settings to store in the new repository before the fetch, each `key=value` as for `git clone -c`. */
  localConfig?: readonly string[]
}

/**
 * Makes a bare copy of a remote, in a folder that is empty or does not exist; or in an empty
 * repository that is already open. A failure leaves nothing behind.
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
  const { config: overrides, localConfig } = options
  const config = typeof into === 'string' ? loadConfig({ overrides, localConfig }) : into.config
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
    const objectFormat = typeof into === 'string' ? undefined : into.objectFormat
    const includeTag = options.singleBranch && options.tags !== false
    const prefixes = prefixesToClone(options, extra)
    const transfer = { ...options, objectFormat, includeTag, prefixes }
    // The repository is made only now, since its hash function is the remote's.
    const received = await downloadPack(remote.address, transfer, async (refs, server) => {
      const plan = await planClone(
        refs,
        server,
        { ...options, extra },
        config.get('init.defaultBranch') ?? 'master',
      )
      const repo =
        typeof into === 'string' ? await create(into, server.objectFormat, options) : into
      const incoming = new FetchedObjects(await repo.quarantine(), options)
      started = { repo, incoming, plan, request: await incoming.requestFor(plan.want, true) }
      return started.request
    })
    if (!started) throw new GitError('ABORTED', 'the clone was stopped before it began')
    const { repo, incoming, plan, request } = started
    await incoming.verify(request, received)
    await store(repo, incoming, plan, { settings, isAlone: folder !== undefined })
    folder?.keep()
    return repo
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

async function create(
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

async function store(
  repo: Repository,
  incoming: FetchedObjects,
  { refs, optionalTags, head }: ClonePlan,
  { settings, isAlone }: { settings: ConfigChanges; isAlone: boolean },
): Promise<void> {
  const missing = new Set(await incoming.incomplete(optionalTags.map((tag) => tag.hash)))
  const stored = [...refs, ...optionalTags.filter((tag) => !missing.has(tag.hash))]
  const commands = stored.map(({ name, hash }) => ({ name, from: null, to: hash }))
  // The refs go last: a clone that dies before them can be repeated, and git must have been told of
  // any filter, or it takes what was left out for damage.
  await repo.config.set(settings)
  if (head && 'target' in head) await repo.refs.link('HEAD', head.target)
  const statuses = await incoming.repo.commit(commands, {
    ...incoming.shallowUpdate,
    atomic: true,
    isOnlyWriter: isAlone,
    message: 'clone',
  })
  const refused = causeOfFailure(statuses)
  if (refused)
    throw new GitError('REJECTED', `cannot store ${refused.name}: ${refused.reason ?? ''}`)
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
