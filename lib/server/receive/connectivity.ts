// Whether all that a push's new ids reach is there, and is the pusher's to use.
import { findDisconnected } from '../../graph/connectivity.js'
import { refTips } from '../../graph/history.js'
import { findUnreachable } from '../../graph/reachable.js'
import type { PackLinks } from '../../pack/links.js'
import type { Quarantine } from '../../store/repository.js'
import { extraHaves } from './offer.js'
import type { ReceiveSession, Verdicts } from './verdicts.js'

/** The same for what is hidden as for what is absent, so that the two cannot be told apart. */
const MISSING = 'missing necessary objects'

export interface Arrival {
  quarantine: Quarantine
  /** Absent if no object came. */
  links?: PackLinks
  /** The commits of the pack that lack a parent because the pusher does. */
  roots: string[]
}

export function requiresReachable({ options, refs }: ReceiveSession): boolean {
  return options.requireReachable ?? refs.isRestricted
}

export async function* visibleTips(session: ReceiveSession): AsyncGenerator<string> {
  yield* session.refs.tips()
  yield* await extraHaves(session)
}

/** Which of a client's shallow commits would be shallow here too. */
export async function findRoots(
  session: ReceiveSession,
  links: PackLinks | undefined,
  shallow: readonly string[],
): Promise<string[]> {
  if (!links || shallow.length === 0) return []
  const [theirs, ours] = [new Set(shallow), await session.repo.shallow()]
  const roots = new Set<string>()
  for (const { commit, parent } of links.missingParents()) {
    const isCandidate = theirs.has(commit) && !ours.has(commit)
    if (isCandidate && !(await session.repo.objects.has(parent))) roots.add(commit)
    await session.pace()
  }
  return [...roots]
}

export async function checkConnectivity(
  session: ReceiveSession,
  verdicts: Verdicts,
  arrival: Arrival,
): Promise<void> {
  const { repo, wire, options, config, bounds } = session
  const { quarantine, links, roots } = arrival
  if (requiresReachable(session)) await checkVisibility(session, verdicts, arrival)

  async function* known(): AsyncGenerator<string> {
    yield* refTips(repo)
    yield* await extraHaves(session)
  }
  const rejectDisconnected = async (shallow: string[], reason: string): Promise<void> => {
    const search = { ...bounds, limits: wire.limits, known: known(), shallow, pack: { links } }
    const broken = await findDisconnected(quarantine, tipsOf(verdicts), search)
    await verdicts.check(({ to }) => (to !== null && broken.has(to) ? reason : undefined))
  }
  await rejectDisconnected(roots, MISSING)
  if (roots.length > 0 && !(options.allowShallow ?? config.getBoolean('receive.shallowUpdate'))) {
    await rejectDisconnected([], 'shallow update not allowed')
  }
}

/** The roots that the standing commands reach, which must join the shallow boundary. */
export async function neededRoots(
  { bounds }: ReceiveSession,
  verdicts: Verdicts,
  { quarantine, roots }: Arrival,
): Promise<string[]> {
  if (roots.length === 0) return []
  const unused = new Set(await findUnreachable(quarantine, roots, tipsOf(verdicts), bounds))
  return roots.filter((id) => !unused.has(id))
}

/** Naming a hidden object in a commit would be a way to fetch it. One such name spoils the pack. */
async function checkVisibility(
  session: ReceiveSession,
  verdicts: Verdicts,
  { links, roots }: Arrival,
): Promise<void> {
  const { repo, bounds } = session
  const shallow = new Set([...roots, ...(await repo.shallow())])
  const named = new Set<string>()
  for (const { commit, parent } of links?.missingParents() ?? []) {
    if (!shallow.has(commit) || (await repo.objects.has(parent))) named.add(parent)
    await session.pace()
  }
  for (const { id } of links?.outside() ?? []) {
    named.add(id)
    await session.pace()
  }
  const stored = tipsOf(verdicts).filter((id) => !links?.typeOf(id))
  const barred = new Set(
    await findUnreachable(repo, [...named, ...stored], visibleTips(session), bounds),
  )
  const isSpoiled = [...barred].some((id) => named.has(id))
  await verdicts.check(({ to }) =>
    to !== null && (isSpoiled || barred.has(to)) ? MISSING : undefined,
  )
}

function tipsOf(verdicts: Verdicts): string[] {
  return verdicts.standing.map(({ to }) => to).filter((id) => id !== null)
}
