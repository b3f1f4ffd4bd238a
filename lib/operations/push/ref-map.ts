import { GitError } from '../../errors.js'
import { expandName, isRefName, type Ref, shortName } from '../../object/ref.js'
import { resolveRevisions } from '../../revwalk/revisions.js'
import type { Repository } from '../../store/repository.js'
import {
  destinationOf,
  isExcluded,
  isStale,
  mapRefName,
  parseRefspec,
  type Refspec,
  sourcesOf,
} from '../refspec.js'
import type { Remote } from '../remote-config.js'

/** One remote ref, and what it is to become. */
export interface PushMapping {
  name: string
  source: string | null
  to: string | null
  force: boolean
}

/** `:` stands for the branches that both sides have. */
const meansMatching = ({ source, destination }: Refspec): boolean => source + destination === ''

const isBroad = (refspec: Refspec): boolean =>
  !refspec.negative && (refspec.isGlob || meansMatching(refspec))

/** Matches refspecs against both sides, by git's rules. */
export async function mapPush(
  repo: Repository,
  remote: Remote,
  refspecs: readonly Refspec[],
  theirs: ReadonlyMap<string, string>,
  prune: boolean,
): Promise<PushMapping[]> {
  const targets = new Map<string, PushMapping>()
  for (const refspec of refspecs) {
    if (refspec.negative || isBroad(refspec)) continue
    const target = await mapExplicit(repo, remote, refspec, theirs)
    if ((targets.get(target.name) ?? target).to !== target.to) {
      throw new GitError(
        'REJECTED',
        `${target.name} would receive from more than one source; leave one out`,
      )
    }
    targets.set(target.name, target)
  }

  const broad = refspecs.filter(isBroad)
  const ours = new Set<string>()
  for await (const { name: source, hash: to } of repo.refs.list(
    broad.length > 0 ? undefined : [],
  )) {
    ours.add(source)
    for (const { source: from, destination, force, isGlob } of broad) {
      const isMatching = source.startsWith('refs/heads/') && theirs.has(source)
      const name = isGlob ? mapRefName(source, from, destination || from) : isMatching && source
      if (!name || !isRefName(name)) continue
      if (!targets.has(name)) targets.set(name, { name, source, to, force })
      break
    }
  }
  const pruning = refspecs.map((refspec) =>
    meansMatching(refspec) ? parseRefspec('refs/heads/*', 'push') : refspec,
  )
  for (const name of prune ? theirs.keys() : []) {
    if (
      targets.has(name) ||
      !isRefName(name) ||
      !isStale(pruning, name, (source) => ours.has(source))
    )
      continue
    // A listing leaves out a ref that cannot be read. Looking it up throws, before it is pruned.
    for (const source of sourcesOf(pruning, name)) await repo.refs.get(source)
    targets.set(name, { name, source: null, to: null, force: false })
  }

  // As git lists them: the refs that the remote has, in its order, and then the new ones.
  const existing = [...theirs.keys()].flatMap((name) => targets.get(name) ?? [])
  const fresh = [...targets.values()].filter(({ name }) => !theirs.has(name))
  return [...existing, ...fresh].filter(
    ({ source, name }) => ![source ?? name, name].some((side) => isExcluded(refspecs, side)),
  )
}

async function mapExplicit(
  repo: Repository,
  remote: Remote,
  { source, destination, force }: Refspec,
  theirs: ReadonlyMap<string, string>,
): Promise<PushMapping> {
  const fail = (why: string): GitError => new GitError('REJECTED', why)
  const local = source ? await findLocal(repo, source) : undefined
  const full = local?.target ?? local?.name
  const target = { source: local?.name ?? null, to: local?.hash ?? null, force }
  if (!destination) {
    if (!full?.startsWith('refs/'))
      throw new GitError(
        'INVALID_ARGUMENT',
        `'${source}' is not a ref, so it needs a destination: ${source}:refs/heads/<name>`,
      )
    const configured = force ? undefined : configuredFor(repo, remote, target.source ?? '')
    return { ...target, name: full, ...configured }
  }

  const matches = preferred(
    expandName(destination).filter((name) => theirs.has(name)),
    destination,
  )
  if (matches.length > 1)
    throw fail(`'${destination}' matches more than one remote ref; give its full name`)
  if (matches.length === 1 || destination.startsWith('refs/'))
    return { ...target, name: matches.at(0) ?? destination }
  if (!local) throw fail(`unable to delete '${destination}': remote ref does not exist`)
  const folder = /^refs\/(heads|tags)\//.exec(full ?? '')?.[0]
  if (!folder)
    throw fail(
      `cannot tell whether '${destination}' is to be a branch or a tag; give its full name`,
    )
  return { ...target, name: folder + destination }
}

/** Where the settings send a ref that is named alone. As in git, they do not apply to HEAD. */
function configuredFor(
  { config }: Repository,
  remote: Remote,
  name: string,
): { name: string; force?: boolean } | undefined {
  if (name === 'HEAD') return undefined
  const refspecs = remote.refspecs('push')
  const follows =
    /^(?:upstream|tracking)$/.test(config.get('push.default') ?? '') &&
    name.startsWith('refs/heads/')
  const merged = follows ? config.getAll(`branch.${shortName(name)}.merge`) : []
  return destinationOf(refspecs, name) ?? (merged.length === 1 ? { name: merged[0] } : undefined)
}

/** A ref by any of its names, or else a revision. */
async function findLocal(repo: Repository, source: string): Promise<Ref> {
  const found = await Promise.all(
    expandName(source)
      .filter(isRefName)
      .map((name) => repo.refs.get(name)),
  )
  const refs = found.filter((ref) => ref !== null)
  const names = preferred(
    refs.map((ref) => ref.name),
    source,
  )
  if (names.length > 1)
    throw new GitError('REJECTED', `'${source}' matches more than one ref here; give its full name`)
  const ref = refs.find(({ name }) => name === names[0])
  if (ref) return ref

  const { want, have } = await resolveRevisions(repo, [source]).catch((cause: unknown) => {
    if (!(cause instanceof GitError) || cause.code !== 'NOT_FOUND') throw cause
    return { want: [], have: [] }
  })
  if (want.length === 1 && have.length === 0) return { name: source, hash: want[0], commit: null }
  throw new GitError(
    'REJECTED',
    `src refspec ${source} does not match any ref or commit here; give a ref's name or a full id`,
  )
}

/** A branch, a tag or a name given in full outranks a remote-tracking ref. */
function preferred(names: string[], typed: string): string[] {
  const strong = names.filter(
    (name) => !name.startsWith('refs/remotes/') || name.endsWith(`refs/${typed}`) || name === typed,
  )
  return strong.length > 0 ? strong : names
}
