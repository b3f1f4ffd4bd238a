import { sendPack } from '../../client/send-pack.js'
import { isRefName, type Ref } from '../../object/ref.js'
import { packObjects } from '../../pack-objects/pack-objects.js'
import type { PushStatus } from '../../protocol/report-status.js'
import { relevantHaves } from '../../revwalk/relevant-haves.js'
import { afterLastEmptyValue } from '../../store/config/config.js'
import { checkRepository, type Repository, storedPacks } from '../../store/repository.js'
import { withPushRetry } from '../../transport/http/push-retry.js'
import { displayUrl } from '../../transport/url.js'
import { ignore } from '../../util/callbacks.js'
import { checkArgument, checkOptions, isUrl } from '../../util/check-options.js'
import { awaitReport, collectStatuses, type PushReport } from '../push-session.js'
import {
  markRejected,
  pendingUpdates,
  type RefResult,
  refResult,
  rejectAllIfAny,
} from '../ref-result.js'
import { pushRemote, type Remote, resolveRemote } from '../remote-config.js'
import {
  clientOptions,
  collect,
  endPushOnError,
  type RemoteOptions,
  runClient,
} from '../run-client.js'
import { type PrePushOptions, runPrePush } from './pre-push.js'
import { mapPush } from './ref-map.js'
import { pushRefspecs, type PushSelection } from './refspecs.js'
import { checkPushUpdates, type ForceOptions, trackingRefMapper } from './update-rules.js'

export interface PushOptions extends RemoteOptions, PushSelection, ForceOptions, PrePushOptions {
  /** All refs change, or none does. */
  atomic?: boolean
  /** Judges each ref, but sends nothing. */
  dryRun?: boolean
  /** Text for the server's hooks. The default is `push.pushOption`. */
  pushOptions?: readonly string[]
  /** Whether deltas may lean on objects that the remote has. The default is true. */
  thin?: boolean
}

export interface PushResult extends RefResult {
  /** A named remote may have several. */
  url: string
  /** Set if it was the remote that refused, rather than we before sending. */
  byRemote?: true
  /** On a refused ref, if the remote could not store the pack: the reason that it gave for that. */
  unpackError?: string
  /** The refs that the remote says it changed instead, as a `proc-receive` hook or Gerrit does. */
  rewritten?: RefResult[]
}

/** Pushes to a named remote or a URL. A refused ref is a result, not an error. */
export async function push(
  repo: Repository,
  to?: string | URL,
  options: PushOptions = {},
): Promise<PushResult[]> {
  checkRepository(repo)
  if (to && !isUrl(to)) checkArgument('the remote', to, 'string')
  checkOptions(options, { refspecs: 'list', forceWithLease: ['boolean', 'list'] })
  const remote = resolveRemote(
    repo.config,
    to ?? pushRemote(repo.config, await repo.refs.target('HEAD')),
  )
  let results: PushResult[] = []
  for (const url of remote.pushUrls)
    results = results.concat(await pushTo(repo, remote, url, options))
  return results
}

export function pushTo(
  repo: Repository,
  remote: Remote,
  url: string,
  options: PushOptions,
): Promise<PushResult[]> {
  return withPushRetry((tries) => pushOnce(repo, remote, url, { ...options, tries }))
}

async function pushOnce(
  repo: Repository,
  remote: Remote,
  url: string,
  given: PushOptions,
): Promise<PushResult[]> {
  const options = {
    ...given,
    mirror: given.mirror ?? remote.flag('mirror'),
    pushOptions: given.pushOptions ?? afterLastEmptyValue(repo.config.getAll('push.pushOption')),
    receivePack: given.receivePack ?? remote.setting('receivePack').at(0),
  }
  const { atomic, pushOptions, signal, limits, onProgress } = options
  const refspecs = await pushRefspecs(repo, remote, options)
  const client = sendPack({
    ...clientOptions(options),
    objectFormat: repo.objectFormat,
    atomic,
    pushOptions,
    shallow: await repo.shallow(),
  })
  const statuses = collectStatuses(client)
  const finished = runClient(client, url, options)
  // The packs' indexes load while the remote lists its refs.
  storedPacks(repo).catch(ignore)
  const theirs = new Map((await collect<Ref>(client.refs)).map((ref) => [ref.name, ref.hash]))

  const results = await endPushOnError(client, finished, async () => {
    const targets = await mapPush(
      repo,
      remote,
      refspecs,
      theirs,
      Boolean(options.prune) || Boolean(options.mirror),
    )
    const judged = await checkPushUpdates(repo, remote, targets, theirs, options)
    await runPrePush(repo, remote.name, url, judged, options)
    if (atomic) rejectAllIfAny(judged, 'atomic push failed')
    return judged.map((result): PushResult => ({ ...result, url: displayUrl(url) }))
  })

  const changes = options.dryRun ? [] : pendingUpdates(results)
  const want = changes.flatMap(({ to }) => to ?? [])
  const { capabilities, haves, shallow } = client.server
  const have = await endPushOnError(client, finished, () =>
    want.length > 0
      ? relevantHaves(repo, want, [...theirs.values(), ...haves], options)
      : undefined,
  )
  // Deletions go first, since `a` may have to make way for `a/b`.
  for (const { name, from, to } of changes.toSorted(
    (a, b) => Number(a.to !== null) - Number(b.to !== null),
  )) {
    client.commands.write({ name, from, to })
  }
  client.commands.end()
  if (have) {
    const thin = options.thin !== false && !capabilities.includes('no-thin')
    const ofsDelta = capabilities.includes('ofs-delta')
    const pack = packObjects(repo, {
      want,
      have,
      shallow,
      thin,
      ofsDelta,
      signal,
      limits,
      onProgress,
    })
    client.once('close', () => pack.destroy())
    pack.pipe(client.pack)
  }
  applyReport(changes, await awaitReport(finished, statuses))
  if (!options.dryRun) await updateTracking(repo, remote, results)
  return results
}

function applyReport(changes: PushResult[], { statuses, unpackError }: PushReport): void {
  const sent = new Map(changes.map((result) => [result.name, result]))
  for (const { name, ok, reason, rewritten } of statuses) {
    const result = sent.get(name)
    if (!result) continue
    if (rewritten) {
      result.rewritten ??= []
      result.rewritten.push(rewrittenResult(result, rewritten))
    }
    if (ok) continue
    markRejected(result, reason)
    result.byRemote = true
    if (unpackError !== undefined) result.unpackError = unpackError
  }
}

/** What the report leaves out is as in the command. */
function rewrittenResult(sent: RefResult, report: Required<PushStatus>['rewritten']): RefResult {
  const { name = sent.name, from = sent.from, to = sent.to, forced } = report
  const result = refResult(name, sent.source, from, to)
  const isFastForward = result.change === 'force' && !forced && sent.change !== 'force'
  return isFastForward ? { ...result, change: 'fast-forward' } : result
}

async function updateTracking(
  repo: Repository,
  remote: Remote,
  results: readonly PushResult[],
): Promise<void> {
  const trackingRef = trackingRefMapper(remote)
  const updates = new Map<string, string | null>()
  for (const result of results.filter(({ ok }) => ok)) {
    for (const { name, to, source } of result.rewritten ?? [result]) {
      const tracking = trackingRef(name)
      // In a mirror the ref that was pushed tracks itself, and may have moved on since.
      if (!tracking || tracking === source) continue
      // A report may give any name, and an object that only the remote has.
      if (result.rewritten && !(await canStore(repo, tracking, to))) continue
      updates.set(tracking, to)
    }
  }
  const commands = [...updates].map(([name, to]) => ({ name, to }))
  if (commands.length > 0) await repo.refs.update(commands, { message: 'update by push' })
}

async function canStore(repo: Repository, name: string, id: string | null): Promise<boolean> {
  return isRefName(name) && (id === null || (await repo.objects.has(id)))
}
