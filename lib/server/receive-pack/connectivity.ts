// Whether all that a push's new ids reach is there, and is the pusher's to use.
import type { PackLinks } from '../../pack/links.js'
import { findDisconnected } from '../../revwalk/connectivity.js'
import { findUnreachable } from '../../revwalk/find-unreachable.js'
import { refTips } from '../../revwalk/history.js'
import type { Quarantine } from '../../store/repository.js'
import { hideRefsPatterns, VisibleRefs } from '../visible-refs.js'
import { extraHaves } from './advertise.js'
import type { CommandResults } from './command-results.js'
import type { ReceiveSession } from './options.js'

/** The same for what is hidden as for what is absent, so that the two cannot be told apart. */
const MISSING = 'missing necessary objects'

export interface ReceivedPack {
  quarantine: Quarantine
  /** Absent if no object came. */
  links?: PackLinks
  /** The commits of the pack that lack a parent because the pusher does. */
  shallowRoots: string[]
}

export function requiresReachable({ options, refs }: ReceiveSession): boolean {
  return options.requireReachable ?? refs.isRestricted
}

export async function* visibleTips(session: ReceiveSession): AsyncGenerator<string> {
  yield* session.refs.tips()
  yield* await extraHaves(session)
  yield* fetchableTips(session)
}

/** The same, hidden or not. */
export async function* knownTips(session: ReceiveSession): AsyncGenerator<string> {
  yield* refTips(session.repo)
  yield* await extraHaves(session)
}

/**
 * The ids of the refs that the settings hide from receive-pack but not from upload-pack. With
 * `push.negotiate` a client learns of them there, and leaves their objects out of its pack.
 * What the options of either service hide stays hidden.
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

  const broken = await findDisconnected(quarantine, newTips(results), {
    ...walkOptions,
    limits: wire.limits,
    known: knownTips(session),
    shallow: shallowRoots,
    pack: { links },
  })
  await results.check(({ to }) => (to !== null && broken.has(to) ? MISSING : undefined))
}

/** Naming a hidden object in a commit would be a way to fetch it. One such name spoils the pack. */
async function checkVisibility(
  session: ReceiveSession,
  results: CommandResults,
  { links, shallowRoots }: ReceivedPack,
): Promise<void> {
  const { repo, walkOptions } = session
  const shallow = new Set([...shallowRoots, ...(await repo.shallow())])
  const named = new Set<string>()
  for (const { commit, parent } of links?.missingParents() ?? []) {
    if (!shallow.has(commit) || (await repo.objects.has(parent))) named.add(parent)
    await session.yieldIfDue()
  }
  for (const { id } of links?.externalObjects() ?? []) {
    named.add(id)
    await session.yieldIfDue()
  }
  const stored = newTips(results).filter((id) => !links?.typeOf(id))
  const barred = new Set(
    await findUnreachable(repo, [...named, ...stored], visibleTips(session), walkOptions),
  )
  const isSpoiled = [...barred].some((id) => named.has(id))
  await results.check(({ to }) =>
    to !== null && (isSpoiled || barred.has(to)) ? MISSING : undefined,
  )
}

export function newTips(results: CommandResults): string[] {
  return results.accepted.map(({ to }) => to).filter((id) => id !== null)
}
