// Maps local refs to remote ones. See git-push(1), "OPTIONS", under <refspec>.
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

/** A remote ref, and the id to set it to. `source` and `to` are null for a deletion. */
export interface PushMapping {
  name: string
  source: string | null
  to: string | null
  force: boolean
}

/** The refspec `:` pushes the "matching" branches: those that exist on both sides. */
const isMatchingRefspec = ({ source, destination }: Refspec): boolean => source + destination === ''

const isPattern = (refspec: Refspec): boolean =>
  !refspec.negative && (refspec.isGlob || isMatchingRefspec(refspec))

/** Matches refspecs against the local and remote refs, by git's rules. */
export async function mapPush(
  repo: Repository,
  remote: Remote,
  refspecs: readonly Refspec[],
  remoteRefs: ReadonlyMap<string, string>,
  prune: boolean,
): Promise<PushMapping[]> {
  const mappings = new Map<string, PushMapping>()
  for (const refspec of refspecs) {
    if (refspec.negative || isPattern(refspec)) continue
    const mapping = await mapExplicit(repo, remote, refspec, remoteRefs)
    if ((mappings.get(mapping.name) ?? mapping).to !== mapping.to) {
      throw new GitError(
        'REJECTED',
        `${mapping.name} would receive from more than one source; leave one out`,
      )
    }
    mappings.set(mapping.name, mapping)
  }

  const localNames = await mapPatterns(repo, refspecs.filter(isPattern), remoteRefs, mappings)
  if (prune) await mapPruned(repo, refspecs, remoteRefs.keys(), localNames, mappings)

  // Git's order: the refs that the remote has, in its order, then the new ones.
  const existing = [...remoteRefs.keys()].flatMap((name) => mappings.get(name) ?? [])
  const created = [...mappings.values()].filter(({ name }) => !remoteRefs.has(name))
  return [...existing, ...created].filter(
    ({ source, name }) => ![source ?? name, name].some((side) => isExcluded(refspecs, side)),
  )
}

/** Adds the local refs that `patterns` match to `mappings`. Returns the names of all listed refs. */
async function mapPatterns(
  repo: Repository,
  patterns: readonly Refspec[],
  remoteRefs: ReadonlyMap<string, string>,
  mappings: Map<string, PushMapping>,
): Promise<Set<string>> {
  const localNames = new Set<string>()
  if (patterns.length === 0) return localNames
  for await (const { name: source, hash: to } of repo.refs.list()) {
    localNames.add(source)
    for (const { source: from, destination, force, isGlob } of patterns) {
      const isMatching = source.startsWith('refs/heads/') && remoteRefs.has(source)
      const name = isGlob ? mapRefName(source, from, destination || from) : isMatching && source
      if (!name || !isRefName(name)) continue
      if (!mappings.has(name)) mappings.set(name, { name, source, to, force })
      break
    }
  }
  return localNames
}

/** Adds a deletion to `mappings` for each remote ref that has no local source. */
async function mapPruned(
  repo: Repository,
  refspecs: readonly Refspec[],
  remoteNames: Iterable<string>,
  localNames: ReadonlySet<string>,
  mappings: Map<string, PushMapping>,
): Promise<void> {
  const globs = refspecs.map((refspec) =>
    isMatchingRefspec(refspec) ? parseRefspec('refs/heads/*', 'push') : refspec,
  )
  const exists = (source: string): boolean => localNames.has(source)
  for (const name of remoteNames) {
    if (mappings.has(name) || !isRefName(name) || !isStale(globs, name, exists)) continue
    // `list` omits an unreadable ref. `get` throws for it, so that its remote copy is not deleted.
    for (const source of sourcesOf(globs, name)) await repo.refs.get(source)
    mappings.set(name, { name, source: null, to: null, force: false })
  }
}

async function mapExplicit(
  repo: Repository,
  remote: Remote,
  { source, destination, force }: Refspec,
  remoteRefs: ReadonlyMap<string, string>,
): Promise<PushMapping> {
  if (!source)
    return { name: expandDestination(destination, remoteRefs), source: null, to: null, force }
  const local = await findLocal(repo, source)
  const fullName = local.target ?? local.name
  const mapping = { source: local.name, to: local.hash, force }
  if (destination) return { ...mapping, name: expandDestination(destination, remoteRefs, fullName) }
  if (!fullName.startsWith('refs/'))
    throw new GitError(
      'INVALID_ARGUMENT',
      `'${source}' is not a ref, so it needs a destination: ${source}:refs/heads/<name>`,
    )
  const configured = force ? undefined : configuredDestination(repo, remote, local.name)
  return { ...mapping, name: fullName, ...configured }
}

/** Returns the full name of a destination. `sourceName` is undefined for a deletion. */
function expandDestination(
  destination: string,
  remoteRefs: ReadonlyMap<string, string>,
  sourceName?: string,
): string {
  const fail = (why: string): GitError => new GitError('REJECTED', why)
  const matches = preferred(
    expandName(destination).filter((name) => remoteRefs.has(name)),
    destination,
  )
  if (matches.length > 1)
    throw fail(`'${destination}' matches more than one remote ref; give its full name`)
  if (matches.length === 1 || destination.startsWith('refs/')) return matches.at(0) ?? destination
  if (!sourceName) throw fail(`unable to delete '${destination}': remote ref does not exist`)
  const prefix = /^refs\/(heads|tags)\//.exec(sourceName)?.[0]
  if (!prefix)
    throw fail(
      `cannot tell whether '${destination}' is to be a branch or a tag; give its full name`,
    )
  return prefix + destination
}

/** The configured destination of a refspec that has none. As in git, HEAD never has one. */
function configuredDestination(
  { config }: Repository,
  remote: Remote,
  name: string,
): { name: string; force?: boolean } | undefined {
  if (name === 'HEAD') return undefined
  const refspecs = remote.refspecs('push')
  const usesUpstream =
    /^(?:upstream|tracking)$/.test(config.get('push.default') ?? '') &&
    name.startsWith('refs/heads/')
  const merged = usesUpstream ? config.getAll(`branch.${shortName(name)}.merge`) : []
  return destinationOf(refspecs, name) ?? (merged.length === 1 ? { name: merged[0] } : undefined)
}

/** Resolves a short or full ref name, or else a revision. */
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

/** Prefers a branch, a tag or a fully spelled name to a remote-tracking ref. */
function preferred(names: string[], given: string): string[] {
  const strong = names.filter(
    (name) => !name.startsWith('refs/remotes/') || name.endsWith(`refs/${given}`) || name === given,
  )
  return strong.length > 0 ? strong : names
}
