// Pushes from a shallow client.
import { findDescendants } from '../../graph/ancestry.js'
import { findUnreachable } from '../../graph/reachable.js'
import type { PackLinks } from '../../pack/links.js'
import { type Arrival, knownTips, tipsOf } from './connectivity.js'
import type { ReceiveSession, Verdicts } from './verdicts.js'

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

/** As in git, new history may rest only on those of the client's shallow commits that a ref reaches. */
export async function checkShallow(
  session: ReceiveSession,
  verdicts: Verdicts,
  { quarantine }: Arrival,
  shallow: readonly string[],
): Promise<void> {
  const { repo, options, config, bounds } = session
  if (shallow.length === 0 || tipsOf(verdicts).length === 0) return
  if (options.allowShallow ?? config.getBoolean('receive.shallowUpdate')) return
  const ours = await repo.shallow()
  const theirs: string[] = []
  for (const id of shallow) {
    if (!ours.has(id) && (await quarantine.objects.has(id))) theirs.push(id)
    await session.pace()
  }
  const strange = await findUnreachable(repo, theirs, knownTips(session), bounds)
  if (strange.length === 0) return
  const resting = await findDescendants(quarantine, tipsOf(verdicts), strange, {
    ...bounds,
    shallow,
  })
  await verdicts.check(({ to }) =>
    to !== null && resting.has(to) ? 'shallow update not allowed' : undefined,
  )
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
