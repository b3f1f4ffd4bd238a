// Pushes from a shallow client.
import { writeFile } from 'node:fs/promises'
import type { PackLinks } from '../../pack/links.js'
import { findDescendants } from '../../revwalk/ancestry.js'
import { findUnreachable } from '../../revwalk/find-unreachable.js'
import { randomSuffix } from '../../store/disk/file-writer.js'
import { withIoError } from '../../store/files.js'
import type { Quarantine } from '../../store/repository.js'
import { markTemporary, removeTemporary } from '../../store/temporary-files.js'
import type { CommandResults } from './command-results.js'
import { knownTips, newTips, type ReceivedPack } from './connectivity.js'
import type { ReceiveSession } from './options.js'

/** Which of a client's shallow commits would be shallow here too. */
export async function findShallowRoots(
  session: ReceiveSession,
  links: PackLinks | undefined,
  shallow: readonly string[],
): Promise<string[]> {
  if (!links || shallow.length === 0) return []
  const [theirs, ours] = [new Set(shallow), await session.repo.shallow()]
  const shallowRoots = new Set<string>()
  for (const { commit, parent } of links.missingParents()) {
    const isCandidate = theirs.has(commit) && !ours.has(commit)
    if (isCandidate && !(await session.repo.objects.has(parent))) shallowRoots.add(commit)
    await session.yieldIfDue()
  }
  return [...shallowRoots]
}

/** As in git, new history may rest only on those of the client's shallow commits that a ref reaches. */
export async function checkShallow(
  session: ReceiveSession,
  results: CommandResults,
  { quarantine }: ReceivedPack,
  shallow: readonly string[],
): Promise<void> {
  const { repo, walkOptions } = session
  if (shallow.length === 0 || newTips(results).length === 0) return
  if (allowsShallow(session)) return
  const theirs = await clientBoundary(session, quarantine, shallow)
  const strange = await findUnreachable(repo, theirs, knownTips(session), walkOptions)
  if (strange.length === 0) return
  const resting = await findDescendants(quarantine, newTips(results), strange, {
    ...walkOptions,
    shallow,
  })
  await results.check(({ to }) =>
    to !== null && resting.has(to) ? 'shallow update not allowed' : undefined,
  )
}

function allowsShallow({ options, config }: ReceiveSession): boolean {
  return options.allowShallow ?? config.getBoolean('receive.shallowUpdate') ?? false
}

/** Those of the client's shallow commits that are here, and are not shallow here already. */
async function clientBoundary(
  session: ReceiveSession,
  quarantine: Quarantine,
  shallow: readonly string[],
): Promise<string[]> {
  const ours = await session.repo.shallow()
  const theirs: string[] = []
  for (const id of shallow) {
    if (!ours.has(id) && (await quarantine.objects.has(id))) theirs.push(id)
    await session.yieldIfDue()
  }
  return theirs
}

/**
 * Runs `work` with the path for GIT_SHALLOW_FILE, if the push may extend the shallow boundary.
 * Without that file, git in a hook would fail at the parents that the client lacks.
 */
export async function withShallowFile(
  session: ReceiveSession,
  quarantine: Quarantine,
  shallow: readonly string[],
  work: (path?: string) => Promise<void>,
): Promise<void> {
  const { repo } = session
  if (!repo.path || shallow.length === 0 || !allowsShallow(session)) return work()
  const theirs = await clientBoundary(session, quarantine, shallow)
  if (theirs.length === 0) return work()
  const path = `${repo.path}/shallow_${randomSuffix()}`
  markTemporary(path)
  try {
    await withIoError(writeFile(path, `${[...(await repo.shallow()), ...theirs].join('\n')}\n`))
    await work(path)
  } finally {
    removeTemporary(path)
  }
}

/** The roots that the standing commands reach, which must join the shallow boundary. */
export async function neededShallowRoots(
  { walkOptions }: ReceiveSession,
  results: CommandResults,
  { quarantine, shallowRoots }: ReceivedPack,
): Promise<string[]> {
  if (shallowRoots.length === 0) return []
  const unused = new Set(
    await findUnreachable(quarantine, shallowRoots, newTips(results), walkOptions),
  )
  return shallowRoots.filter((id) => !unused.has(id))
}
