import { type Command, isRefName } from '../../object/ref.js'
import type { PackObjectsOptions } from '../../pack-objects/options.js'
import { packObjects } from '../../pack-objects/pack-objects.js'
import type { PushStatus } from '../../protocol/report-status.js'
import { relevantHaves } from '../../revwalk/relevant-haves.js'
import { afterLastEmptyValue } from '../../store/config/config.js'
import { packOptionsInConfig } from '../../store/config/settings.js'
import { checkRepository, type Repository, storedPacks } from '../../store/repository.js'
import type { Credentials } from '../../transport/auth/options.js'
import { withPushRetry } from '../../transport/http/push-retry.js'
import { displayUrl } from '../../transport/url.js'
import { ignore } from '../../util/callbacks.js'
import { checkArgument, checkOptions, isUrl } from '../../util/check-options.js'
import { type BatchOptions, checkBatchBytes, refspecsForBatches } from '../batches/options.js'
import { uploadLfsIfRequested } from '../lfs/load.js'
import { checkLfsOptions, type LfsOptions, pointerWarning } from '../lfs/options.js'
import {
  acceptedDeltas,
  awaitReportWithAdvice,
  endPush,
  endPushOnError,
  type PushReport,
  type PushSession,
  startPush,
  throwIfUnpackFailed,
} from '../push-session.js'
import {
  markRejected,
  pendingUpdates,
  type RefResult,
  refResult,
  rejectAllIfAny,
} from '../ref-result.js'
import { pushRemote, type Remote, resolveRemote } from '../remote-config.js'
import type { RemoteOptions } from '../run-client.js'
import { type PrePushOptions, runPrePush, runsGitLfsHook } from './pre-push.js'
import { mapPush } from './ref-map.js'
import { pushRefspecs, type PushSelection } from './refspecs.js'
import { checkPushUpdates, type ForceOptions, trackingRefMapper } from './update-rules.js'

/** The options of {@link push}. */
export interface PushOptions
  extends RemoteOptions, PushSelection, ForceOptions, PrePushOptions, BatchOptions, LfsOptions {
  /** Updates either all refs or none. */
  atomic?: boolean
  /** Checks each ref and returns the results, but sends no commands. */
  dryRun?: boolean
  /** Text for the server's hooks. The default is `push.pushOption`. */
  pushOptions?: readonly string[]
  /** Whether deltas may use bases that only the remote has. The default is true. */
  thin?: boolean
  /** Called if the push has LFS pointers and no `lfs` option, and as `lfs.allowMissing` says. */
  onWarning?: (message: string) => void
}

/** The result of {@link push} for one ref and one URL. */
export interface PushResult extends RefResult {
  /** The URL that was pushed to. A named remote may have several. */
  url: string
  /** Set if the remote rejected the ref. Absent if it was rejected locally, before sending. */
  byRemote?: true
  /** @internal Set on a rejected ref if the remote could not store the pack: the remote's reason. */
  unpackError?: string
  /**
   * The refs that the remote updated instead of this one, as a `proc-receive` hook or Gerrit does.
   */
  rewritten?: RefResult[]
}

/**
 * Pushes to a named remote or a URL; by default, to the remote that git would choose. Then updates
 * the remote-tracking refs.
 *
 * @returns A result for each ref and push URL. A rejected ref has `ok: false`, and does not throw.
 * @throws `REJECTED` if a refspec is ambiguous or matches nothing, or if the `pre-push` hook fails;
 * `REMOTE_ERROR` if the remote cannot store the pack; `OUTCOME_UNKNOWN` if the push was sent but
 * its report was lost; and the errors listed in `RemoteOptions` and for `batchBytes`.
 *
 * @example
 * const results = await push(repo, 'origin', { refspecs: ['main', 'v1'], atomic: true })
 * for (const { name, ok, reason } of results) console.log(name, ok ? 'pushed' : reason)
 */
export async function push(
  repo: Repository,
  to?: string | URL,
  options: PushOptions = {},
): Promise<PushResult[]> {
  checkRepository(repo)
  if (to && !isUrl(to)) checkArgument('the remote', to, 'string')
  checkOptions(options, { refspecs: 'list', forceWithLease: ['boolean', 'list'] })
  checkBatchBytes(options)
  checkLfsOptions(options)
  const remote = resolveRemote(
    repo.config,
    to ?? pushRemote(repo.config, await repo.refs.target('HEAD')),
  )
  let results: PushResult[] = []
  for (const url of remote.pushUrls) {
    results = results.concat(await pushTo(repo, remote, url, options))
    throwIfUnpackFailed(results)
  }
  return results
}

/** Pushes to one of a remote's URLs. */
export function pushTo(
  repo: Repository,
  remote: Remote,
  url: string,
  options: PushOptions,
): Promise<PushResult[]> {
  const accepted = new Map<string, Credentials>()
  const warn = pointerWarning(options)
  const onLfsPointer =
    warn &&
    ((): void => {
      if (!runsGitLfsHook(repo, options)) warn()
    })
  return withPushRetry((tries) =>
    pushOnce(repo, remote, url, { ...options, accepted, tries, onLfsPointer }),
  )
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
  const { atomic, pushOptions, batchBytes, thin } = options
  // Read before connecting, so that a bad setting cannot interrupt a push.
  const pack = { ...packOptionsInConfig(repo.config), thin }
  const refspecs = [...(await pushRefspecs(repo, remote, options)), ...refspecsForBatches(options)]
  const { objectFormat } = repo
  const request = { objectFormat, atomic, pushOptions, shallow: await repo.shallow() }
  const starting = startPush(url, options, request)
  // The packs' indexes load while the remote lists its refs.
  storedPacks(repo).catch(ignore)
  const session = await starting
  const remoteRefs = new Map(session.refs.map((ref) => [ref.name, ref.hash]))

  const results = await endPushOnError(session, async () => {
    const mappings = await mapPush(
      repo,
      remote,
      refspecs,
      remoteRefs,
      Boolean(options.prune) || Boolean(options.mirror),
    )
    const checked = await checkPushUpdates(repo, remote, mappings, remoteRefs, options)
    await runPrePush(repo, remote.name, url, checked, options)
    if (atomic) rejectAllIfAny(checked, 'atomic push failed')
    return checked.map((result): PushResult => ({ ...result, url: displayUrl(url) }))
  })

  // Deletions go first, because `a/b` cannot be created while `a` exists.
  const changes = (options.dryRun ? [] : pendingUpdates(results)).toSorted(
    (a, b) => Number(a.to !== null) - Number(b.to !== null),
  )
  const commands = changes.map(({ name, from, to }) => ({ name, from, to }))
  const upload = { repo, remote: { url, name: remote.name }, session, results }
  const hasEnded = await uploadLfsIfRequested(upload, options)
  if (batchBytes === undefined || options.dryRun) {
    if (!hasEnded || commands.length > 0) {
      const open = hasEnded ? await startPush(url, options, request) : session
      applyReport(changes, await sendWhole(repo, open, commands, { ...options, pack }))
    }
  } else {
    if (!hasEnded) await endPush(session)
    const { pushInBatches } = await import('../batches/push-in-batches.js')
    const advertised = { refs: session.refs, server: session.client.server }
    const settings = { repo, url, options, remote: advertised, batchBytes, request, pack }
    const { report, undeleted } = await pushInBatches(commands, settings)
    applyReport(changes, report)
    for (const { name, from, ok, reason } of undeleted) {
      const deletion = refResult(name, null, from, null)
      results.push({ ...deletion, ok, reason, url: displayUrl(url), byRemote: true })
    }
  }
  if (!options.dryRun) await updateTracking(repo, remote, results)
  return results
}

/** Sends all the commands and one pack. */
async function sendWhole(
  repo: Repository,
  session: PushSession,
  commands: readonly Command[],
  options: RemoteOptions & { pack: PackObjectsOptions },
): Promise<PushReport> {
  const { client, refs } = session
  const { signal, limits, onProgress } = options
  const want = commands.flatMap(({ to }) => to ?? [])
  const { haves, shallow } = client.server
  const have = await endPushOnError(session, () =>
    want.length > 0
      ? relevantHaves(repo, want, [...refs.map(({ hash }) => hash), ...haves], options)
      : undefined,
  )
  for (const command of commands) client.commands.write(command)
  client.commands.end()
  if (have) {
    const { thin, ofsDelta } = acceptedDeltas(client.server)
    const pack = packObjects(repo, {
      ...options.pack,
      want,
      have,
      shallow,
      thin: thin && options.pack.thin !== false,
      ofsDelta,
      signal,
      limits,
      onProgress,
    })
    client.once('close', () => pack.destroy())
    pack.pipe(client.pack)
  }
  return awaitReportWithAdvice(session)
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

/** Fields that the report omits default to the command's. */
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
      // In a mirror, the pushed ref is its own tracking ref, and it may have changed since.
      if (!tracking || tracking === source) continue
      // A report may contain any name, or an object that only the remote has.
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
