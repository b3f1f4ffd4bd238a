// Rejects commands whose new ids reach an object that is missing, or hidden from the client.
import type { PackLinks } from '../../pack/indexer/link-table.js'
import { findDisconnected } from '../../revwalk/connectivity.js'
import { findUnreachable } from '../../revwalk/find-unreachable.js'
import { refTips } from '../../revwalk/history.js'
import type { Quarantine } from '../../store/repository.js'
import { hideRefsPatterns, VisibleRefs } from '../visible-refs.js'
import { extraHaves } from './advertise.js'
import type { CommandResults } from './command-results.js'
import type { ReceiveSession } from './options.js'

/** The reason for both hidden and missing objects, so that a client cannot distinguish them. */
const MISSING_OBJECTS = 'missing necessary objects'

export interface ReceivedPack {
  quarantine: Quarantine
  /** Absent if no objects were received. */
  links?: PackLinks
  /** The pack's commits whose parents are missing because they are shallow in the client. */
  shallowRoots: string[]
}

export function requiresReachable({ options, refs }: ReceiveSession): boolean {
  return options.requireReachable ?? refs.isRestricted
}

// A push is checked against three sets of ids:
// - `knownTips`: every ref, hidden or not. Their history is complete, so walks can stop there.
// - `visibleTips`: the refs whose history this client may build on.
// - `fetchableTips`: the part of `visibleTips` that only upload-pack advertises.

export async function* visibleTips(session: ReceiveSession): AsyncGenerator<string> {
  yield* session.refs.tips()
  yield* await extraHaves(session)
  yield* fetchableTips(session)
}

export async function* knownTips(session: ReceiveSession): AsyncGenerator<string> {
  yield* refTips(session.repo)
  yield* await extraHaves(session)
}

/**
 * Yields the ids of the refs that the config hides from receive-pack but not from upload-pack. With
 * `push.negotiate`, a client finds them through upload-pack and omits their objects from its pack.
 * Refs hidden by the options of either service are excluded.
 */
async function* fetchableTips(session: ReceiveSession): AsyncGenerator<string> {
  const { repo, config, options } = session
  if (options.advertise || hideRefsPatterns(config, 'receive').length === 0) return
  const upload = options.uploadOptions ? await options.uploadOptions() : {}
  if (!upload || upload.advertise) return
  const patterns = hideRefsPatterns(config, 'uploadpack').concat(upload.hideRefs ?? [])
  const byOptions = new VisibleRefs(repo, options.hideRefs ?? [], options.refFilter)
  for await (const ref of new VisibleRefs(repo, patterns, upload.refFilter).list()) {
    if (await byOptions.passesFilters(ref)) yield ref.hash
  }
}

export async function checkConnectivity(
  session: ReceiveSession,
  results: CommandResults,
  received: ReceivedPack,
): Promise<void> {
  const { wire, walkOptions } = session
  const { quarantine, links, shallowRoots } = received
  if (requiresReachable(session)) await checkVisibility(session, results, received)

  const disconnected = await findDisconnected(quarantine, newTips(results), {
    ...walkOptions,
    limits: wire.limits,
    known: knownTips(session),
    shallow: shallowRoots,
    pack: { links },
  })
  await results.check(({ to }) =>
    to !== null && disconnected.has(to) ? MISSING_OBJECTS : undefined,
  )
}

/**
 * Rejects commands that use hidden objects, because pushing a commit that refers to one would make
 * it fetchable. If any object in the pack does so, every command but a deletion is rejected.
 */
async function checkVisibility(
  session: ReceiveSession,
  results: CommandResults,
  { links, shallowRoots }: ReceivedPack,
): Promise<void> {
  const { repo, walkOptions } = session
  const shallow = new Set([...shallowRoots, ...(await repo.shallow())])
  const referenced = new Set<string>()
  for (const { commit, parent } of links?.missingParents() ?? []) {
    if (!shallow.has(commit) || (await repo.objects.has(parent))) referenced.add(parent)
    await session.yieldIfDue()
  }
  for (const { id } of links?.externalObjects() ?? []) {
    referenced.add(id)
    await session.yieldIfDue()
  }
  const stored = newTips(results).filter((id) => !links?.typeOf(id))
  const hidden = new Set(
    await findUnreachable(repo, [...referenced, ...stored], visibleTips(session), walkOptions),
  )
  const packUsesHidden = [...hidden].some((id) => referenced.has(id))
  await results.check(({ to }) =>
    to !== null && (packUsesHidden || hidden.has(to)) ? MISSING_OBJECTS : undefined,
  )
}

/** Returns the new ids of the accepted commands. */
export function newTips(results: CommandResults): string[] {
  return results.accepted.map(({ to }) => to).filter((id) => id !== null)
}
