// A push cannot change a symbolic ref. So HEAD is set only in a repository that this process can
// open, and is compared elsewhere.
import { fetchPack } from '../../client/fetch-pack.js'
import { GitError } from '../../errors.js'
import { expandName, type Ref, type Status } from '../../object/ref.js'
import type { Repository } from '../../store/repository.js'
import { isStale, type Refspec } from '../refspec.js'
import { clientOptions, collect, runClient } from '../run-client.js'
import type { MirrorJob } from './fetch-source.js'
import { isLocalDestination, openDestination } from './local-destination.js'
import type { Side } from './sides.js'

/** A HEAD that differed. It is `ok` if it was changed, or would be in a dry run. */
export interface HeadResult extends Omit<Status, 'name'> {
  /** The branch that it named. Null if it was detached, or the remote lists no HEAD. */
  from: string | null
  to: string
}

/** Points the destination's HEAD at `branch`. Returns nothing if there is nothing to change. */
export async function carryHead(job: MirrorJob, branch: string): Promise<HeadResult | undefined> {
  const repo = isLocalDestination(job.destination) && (await openDestination(job.destination))
  if (!repo) return compareHead(job, branch)
  try {
    return await setHead(repo, job, branch)
  } finally {
    await repo.close()
  }
}

async function setHead(
  { refs }: Repository,
  { refspecs, options }: MirrorJob,
  to: string,
): Promise<HeadResult | undefined> {
  const from = await refs.target('HEAD')
  if (from === to) return undefined
  if (await refs.get('HEAD')) {
    if (!isMirrored(refspecs, from)) return undefined
    // The source's HEAD is unborn, and the destination's works.
    if (!options.dryRun && !(await refs.get(to)))
      return { from, to, ok: false, reason: 'the new branch does not exist' }
  }
  if (from && (await refs.checkedOut()).has(from))
    return { from, to, ok: false, reason: 'a work tree uses it' }
  if (!options.dryRun) await refs.link('HEAD', to)
  return { from, to, ok: true }
}

async function compareHead(
  { destination, refspecs, options }: MirrorJob,
  to: string,
): Promise<HeadResult | undefined> {
  const listed = await listHead(destination).catch(ignoreUnlessAborted)
  if (!listed) return undefined
  const { head, unborn } = listed
  const from = head?.target ?? unborn ?? null
  if (from === to || (head && !isMirrored(refspecs, from))) return undefined
  // The push may yet give the destination a HEAD.
  if (!head && options.dryRun) return undefined
  return { from, to, ok: false, reason: 'a push cannot change it; set the default branch there' }
}

/** A working HEAD that names a branch outside the refspecs is the destination's own, and is kept. */
function isMirrored(refspecs: readonly Refspec[], branch: string | null): boolean {
  if (branch === null) return false
  const isNamed = ({ source, destination, negative }: Refspec): boolean =>
    !negative && expandName(destination || source).includes(branch)
  return refspecs.some(isNamed) || isStale(refspecs, branch, () => false)
}

/** Receive-pack does not advertise HEAD, so this connects to upload-pack. */
async function listHead({ url, options }: Side): Promise<{ head?: Ref; unborn?: string }> {
  const client = fetchPack({ ...clientOptions(options), prefixes: ['HEAD'] })
  const refs = collect<Ref>(client.refs)
  await runClient(client, url, options)
  return { head: (await refs).find(({ name }) => name === 'HEAD'), unborn: client.server.unborn }
}

/** A destination may allow only pushes. */
function ignoreUnlessAborted(error: unknown): undefined {
  if (error instanceof GitError && error.code !== 'ABORTED') return undefined
  throw error
}

export function headWarning({ from, to, reason = '' }: HeadResult): string {
  return `the destination's HEAD names ${from ?? 'no branch'}, not ${to} (${reason})`
}
