import { existsSync } from 'node:fs'
import { resolve } from 'node:path'
import { checkOptions } from '../arguments.js'
import { GitError } from '../errors.js'
import { isWellFormedName } from '../object/ref.js'
import { loadConfig } from '../store/config/load.js'
import { type InitOptions, initRepository } from '../store/disk/init.js'
import type { Repository } from '../store/repository.js'
import type { Address } from '../transport/connect.js'
import { parseUrl, redact } from '../transport/url.js'
import { claimFolder } from './clone-folder.js'
import { type ClonePlan, type CloneSelection, planClone, prefixesToClone } from './clone-plan.js'
import { Delivery } from './delivery.js'
import { deepens, download, type Order, type TransferOptions } from './download.js'
import { isStream, promisorSettings, resolveRemote, type Remote } from './named-remote.js'
import { causeOfFailure } from './ref-result.js'

export interface CloneOptions
  extends TransferOptions, CloneSelection, Pick<InitOptions, 'config' | 'refStorage'> {
  /** The remote's name in the new repository. The default is `origin`. */
  origin?: string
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
  if (typeof into !== 'string' && !(into as Partial<Repository> | undefined)?.objects)
    throw new GitError(
      'INVALID_ARGUMENT',
      'clone needs a folder, as a string, or an open repository',
    )
  checkOptions(given, { tags: 'boolean', config: 'list' })
  const options = {
    ...given,
    singleBranch: given.singleBranch ?? deepens(given),
    updateShallow: true,
  }
  const config = typeof into === 'string' ? loadConfig({ overrides: options.config }) : into.config
  const remote = resolveRemote(config, from)
  const settings = settingsOf(from, remote, options)
  if (typeof into !== 'string') await checkEmpty(into)
  const folder = typeof into === 'string' ? claimFolder(into) : undefined

  let started: { repo: Repository; delivery: Delivery; plan: ClonePlan; order: Order } | undefined
  try {
    const objectFormat = typeof into === 'string' ? undefined : into.objectFormat
    const includeTag = options.singleBranch && options.tags !== false
    const transfer = { ...options, objectFormat, includeTag, prefixes: prefixesToClone(options) }
    // The repository is made only now, since its hash function is the remote's.
    const received = await download(remote.address, transfer, async (refs, server) => {
      const plan = await planClone(
        refs,
        server,
        options,
        config.get('init.defaultBranch') ?? 'master',
      )
      const repo =
        typeof into === 'string'
          ? await initRepository(into, { ...options, objectFormat: server.objectFormat })
          : into
      const delivery = new Delivery(await repo.quarantine(), options)
      started = { repo, delivery, plan, order: await delivery.order(plan.want, true) }
      return started.order
    })
    if (!started) throw new GitError('ABORTED', 'the clone was stopped before it began')
    const { repo, delivery, plan, order } = started
    await delivery.accept(order, received)
    await store(repo, delivery, plan, { settings, isAlone: folder !== undefined })
    folder?.keep()
    return repo
  } catch (error) {
    if (folder) await started?.repo.close()
    throw error
  } finally {
    await started?.delivery.repo.close()
    folder?.discard()
  }
}

async function store(
  repo: Repository,
  delivery: Delivery,
  { refs, optionalTags, head }: ClonePlan,
  { settings, isAlone }: { settings: Record<string, string>; isAlone: boolean },
): Promise<void> {
  const missing = new Set(await delivery.incomplete(optionalTags.map((tag) => tag.hash)))
  const stored = [...refs, ...optionalTags.filter((tag) => !missing.has(tag.hash))]
  const commands = stored.map(({ name, hash }) => ({ name, from: null, to: hash }))
  // The refs go last: a clone that dies before them can be repeated, and git must have been told of
  // any filter, or it takes what was left out for damage.
  await repo.config.set(settings)
  if (head && 'target' in head) await repo.refs.link('HEAD', head.target)
  const statuses = await delivery.repo.commit(commands, {
    ...delivery.boundary,
    atomic: true,
    isAlone,
    message: 'clone',
  })
  const refused = causeOfFailure(statuses)
  if (refused)
    throw new GitError('REJECTED', `cannot store ${refused.name}: ${refused.reason ?? ''}`)
  if (head && 'hash' in head) await repo.refs.detachHead(head.hash)
}

/** What git writes for a bare clone, less any password. */
function settingsOf(
  from: Address,
  remote: Remote,
  { origin = 'origin', mirror, tags, filter }: CloneOptions,
): Record<string, string> {
  if (!isWellFormedName(`refs/remotes/${origin}/x`))
    throw new GitError(
      'INVALID_ARGUMENT',
      `'${origin}' cannot name a remote; choose a name that a branch could have`,
    )
  if (isStream(from)) return {}
  const typed = String(from)
  const isPath = remote.url === typed && parseUrl(typed).scheme === 'file' && !/^file:/i.test(typed)
  const isRelative = isPath && (existsSync(typed) || existsSync(`${typed}.git`))
  const section = `remote.${origin}`
  return {
    [`${section}.url`]: isRelative ? resolve(typed) : redact(remote.name ? remote.url : typed),
    ...(mirror && { [`${section}.fetch`]: '+refs/*:refs/*', [`${section}.mirror`]: 'true' }),
    ...(tags === false && { [`${section}.tagOpt`]: '--no-tags' }),
    ...(filter !== undefined && promisorSettings(origin, filter)),
  }
}

async function checkEmpty(repo: Repository): Promise<void> {
  for await (const { name } of repo.refs.list()) {
    throw new GitError(
      'EXISTS',
      `cannot clone into a repository that already has ${name}; fetch into it instead`,
    )
  }
}
