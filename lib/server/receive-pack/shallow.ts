// Pushes from a shallow client. See `receive.shallowUpdate` in git-config(1).
import { writeFile } from 'node:fs/promises'
import type { PackLinks } from '../../pack/indexer/link-table.js'
import { findDescendants } from '../../revwalk/ancestry.js'
import { findUnreachable } from '../../revwalk/find-unreachable.js'
import { randomSuffix } from '../../store/disk/file-writer.js'
import { withIoError } from '../../store/files.js'
import type { Quarantine } from '../../store/repository.js'
import { markTemporary, removeTemporary } from '../../store/temporary-files.js'
import type { CommandResults } from './command-results.js'
import { knownTips, newTips, type ReceivedPack } from './connectivity.js'
import type { ReceiveSession } from './options.js'

/** Returns the client's shallow commits that would become shallow in this repository too. */
export async function findShallowRoots(
  session: ReceiveSession,
  links: PackLinks | undefined,
  shallow: readonly string[],
): Promise<string[]> {
  if (!links || shallow.length === 0) return []
  const [clientShallow, repoShallow] = [new Set(shallow), await session.repo.shallow()]
  const shallowRoots = new Set<string>()
  for (const { commit, parent } of links.missingParents()) {
    const isCandidate = clientShallow.has(commit) && !repoShallow.has(commit)
    if (isCandidate && !(await session.repo.objects.has(parent))) shallowRoots.add(commit)
    await session.yieldIfDue()
  }
  return [...shallowRoots]
}

/**
 * Unless shallow updates are allowed, rejects commands that descend from a shallow commit of the
 * client's that no ref here reaches. Git does the same.
 */
export async function checkShallow(
  session: ReceiveSession,
  results: CommandResults,
  { quarantine }: ReceivedPack,
  shallow: readonly string[],
): Promise<void> {
  const { repo, walkOptions } = session
  if (shallow.length === 0 || newTips(results).length === 0) return
  if (allowsShallow(session)) return
  const clientShallow = await clientBoundary(session, quarantine, shallow)
  const unreachable = await findUnreachable(repo, clientShallow, knownTips(session), walkOptions)
  if (unreachable.length === 0) return
  const descendants = await findDescendants(quarantine, newTips(results), unreachable, {
    ...walkOptions,
    shallow,
  })
  await results.check(({ to }) =>
    to !== null && descendants.has(to) ? 'shallow update not allowed' : undefined,
  )
}

function allowsShallow({ options, config }: ReceiveSession): boolean {
  return options.allowShallow ?? config.getBoolean('receive.shallowUpdate') ?? false
}

/** Returns the client's shallow commits that exist here and are not already shallow here. */
async function clientBoundary(
  session: ReceiveSession,
  quarantine: Quarantine,
  shallow: readonly string[],
): Promise<string[]> {
  const repoShallow = await session.repo.shallow()
  const clientShallow: string[] = []
  for (const id of shallow) {
    if (!repoShallow.has(id) && (await quarantine.objects.has(id))) clientShallow.push(id)
    await session.yieldIfDue()
  }
  return clientShallow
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
  const clientShallow = await clientBoundary(session, quarantine, shallow)
  if (clientShallow.length === 0) return work()
  const path = `${repo.path}/shallow_${randomSuffix()}`
  markTemporary(path)
  try {
    await withIoError(
      writeFile(path, `${[...(await repo.shallow()), ...clientShallow].join('\n')}\n`),
    )
    await work(path)
  } finally {
    removeTemporary(path)
  }
}

/** Returns the shallow roots that the accepted commands reach. They must be recorded as shallow. */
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
