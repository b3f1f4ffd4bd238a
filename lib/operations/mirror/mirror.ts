import { withPushRetry } from '../../transport/http/push-retry.js'
import { checkOptions } from '../../util/check-options.js'
import { checkBatchBytes } from '../batches/options.js'
import { checkLfsOptions } from '../lfs/options.js'
import { throwIfUnpackFailed } from '../push-session.js'
import type { MirrorJob, Transfer } from './fetch-source.js'
import { carryHead, type HeadResult, headWarning } from './head.js'
import { createDestination, isLocalDestination } from './local-destination.js'
import type { MirrorOptions, MirrorResult } from './options.js'
import { mirrorByPipe } from './pipe.js'
import { mirrorRefspecs } from './ref-map.js'
import { atSide, sidesOf } from './sides.js'

/** @internal */
export interface MirrorReport {
  refs: (MirrorResult & { unpackError?: string })[]
  head?: HeadResult
}

/**
 * Makes one remote's refs equal another's, by piping the source's pack to the destination. By
 * default it copies branches and tags. It needs no local repository.
 *
 * @returns A result for each ref that differed. A rejected ref has `ok: false`, and does not throw.
 * @throws `NOT_FOUND` if a refspec names a ref that the source lacks, `EXISTS` if `create` finds
 * other files, `INVALID_OBJECT` if the `strict` check fails, `REMOTE_ERROR` if the destination
 * cannot store the pack, `OUTCOME_UNKNOWN` if the push was sent but its report was lost, and the
 * errors listed in `RemoteOptions` and for `batchBytes`. The message names the side that failed.
 *
 * @example
 * const from = 'https://example.com/project.git'
 * const results = await mirror(from, 'https://example.com/backup.git', { prune: true })
 * for (const { name, ok, reason } of results) console.log(name, ok ? 'copied' : reason)
 */
export async function mirror(
  fromUrl: string | URL,
  toUrl: string | URL,
  options: MirrorOptions = {},
): Promise<MirrorResult[]> {
  const { refs } = await mirrorRefs(fromUrl, toUrl, options)
  await atSide('destination', () => throwIfUnpackFailed(refs))
  return refs
}

/** @internal As `mirror`, but it also reports HEAD, and an unpack failure is in the results. */
export async function mirrorRefs(
  fromUrl: string | URL,
  toUrl: string | URL,
  options: MirrorOptions,
): Promise<MirrorReport> {
  checkOptions(options, {
    from: 'object',
    to: 'object',
    refspecs: 'list',
    head: 'boolean',
    create: 'boolean',
  })
  checkBatchBytes(options)
  checkLfsOptions(options)
  const job = { ...sidesOf(fromUrl, toUrl, options), refspecs: mirrorRefspecs(options), options }

  const missing = options.create ? await createDestination(job) : undefined
  if (missing && options.dryRun)
    return { refs: resultsOf({ ...missing, report: { statuses: [] } }) }
  const lfs = options.lfs && !options.dryRun ? await import('./lfs.js') : undefined
  const { refs, branch } = await copyRefs({ ...job, beforePack: await lfs?.mirrorLfsObjects(job) })
  const isRefused = refs.some(({ name, ok }) => name === branch && !ok)
  if (!branch || isRefused || options.head === false) return { refs }
  const head = await atSide('destination', () => carryHead(job, branch))
  if (head && !head.ok) options.onWarning?.(headWarning(head))
  return { refs, head }
}

/** Returns the results, and the branch for the destination's HEAD. */
async function copyRefs(job: MirrorJob): Promise<{ refs: MirrorReport['refs']; branch?: string }> {
  const isLocal = await atSide('destination', () => isLocalDestination(job.destination))
  const allowsHeadOnly = job.options.head !== false && !isLocal
  const first = await transfer({ ...job, allowsHeadOnly })
  const refs = resultsOf(first)
  if (!first.isHeadOnly || first.report.unpackError !== undefined)
    return { refs, branch: first.head }
  // What the first transfer left undone, the second tries again.
  const rest = await transfer(job)
  return { refs: [...refs.filter(({ ok }) => ok), ...resultsOf(rest)], branch: rest.head }
}

async function transfer(job: MirrorJob): Promise<Transfer> {
  const { batchBytes, dryRun } = job.options
  if (batchBytes !== undefined && !dryRun) {
    const { mirrorThroughRepository } = await import('./through-repository.js')
    return mirrorThroughRepository(job, batchBytes)
  }
  const { url, options } = job.destination
  return withPushRetry((tries) =>
    mirrorByPipe({ ...job, destination: { url, options: { ...options, tries } } }),
  )
}

function resultsOf({ changes, refused, report, undeleted = [] }: Transfer): MirrorReport['refs'] {
  const { statuses, ...failure } = report
  const outcomes = new Map(statuses.map((status) => [status.name, status]))
  const sent = changes.map((change) => {
    const status = outcomes.get(change.name) ?? { ok: true }
    return { ...change, ...status, ...(!status.ok && failure) }
  })
  return [...refused, ...sent, ...undeleted]
}
