import { GitError } from '../errors.js'
import { resolveRevisions } from '../graph/revisions.js'
import { expandName, isRefName, type Ref, shortName } from '../object/ref.js'
import type { Repository } from '../store/repository.js'
import type { Remote } from './named-remote.js'
import {
  destinationOf,
  isExcluded,
  isOrphan,
  parseRefspec,
  type Refspec,
  translate,
} from './refspec.js'

/** Which refs to push. */
export interface PushSelection {
  /** The default is the remote's `push` setting, then what `push.default` says. */
  refspecs?: readonly string[]
  /** Every branch. */
  all?: boolean
  /** Every tag, besides the refspecs. */
  tags?: boolean
  /** Every ref, forced, deleting those that are not here. */
  mirror?: boolean
  /** Deletes the remote refs that a glob leads to and that have no source here. */
  prune?: boolean
}

/** One remote ref, and what it is to become. */
export interface Target {
  name: string
  source: string | null
  to: string | null
  force: boolean
}

/** Settles, before connecting, which refspecs apply. */
export async function pushRefspecs(
  repo: Repository,
  remote: Remote,
  { refspecs = [], all, tags, mirror }: PushSelection,
): Promise<Refspec[]> {
  if ((all && mirror) || ((all ?? mirror) && (refspecs.length > 0 || tags))) {
    throw new GitError(
      'INVALID_ARGUMENT',
      'all and mirror cannot be combined with each other, with tags or with refspecs',
    )
  }
  let texts = [
    ...refspecs,
    ...(mirror ? ['+refs/*'] : []),
    ...(all ? ['refs/heads/*'] : []),
    ...(tags ? ['refs/tags/*'] : []),
  ]
  if (texts.length === 0) texts = remote.setting('push')
  if (texts.length === 0) texts = [await defaultRefspec(repo, remote)]
  return texts.map((text) => parseRefspec(text, 'push'))
}

async function defaultRefspec({ config, refs }: Repository, remote: Remote): Promise<string> {
  const fail = (why: string): GitError =>
    new GitError('INVALID_ARGUMENT', `${why}; name what to push`)
  const mode = config.get('push.default') ?? 'simple'
  if (mode === 'matching') return ':'
  if (mode === 'nothing') throw fail("push.default is 'nothing'")
  const branch = await refs.target('HEAD')
  if (!branch) throw fail('HEAD is not on a branch')

  const section = `branch.${branch.slice('refs/heads/'.length)}`
  const isOwnRemote = (remote.name ?? remote.url) === (config.get(`${section}.remote`) ?? 'origin')
  if (mode === 'current' || (mode === 'simple' && !isOwnRemote)) return branch
  const upstream = isOwnRemote ? config.get(`${section}.merge`) : undefined
  if (!upstream) throw fail(`the current branch ${branch} has no upstream branch on this remote`)
  if (mode === 'simple' && upstream !== branch)
    throw fail(`the upstream of ${branch} has another name, ${upstream}`)
  return `${branch}:${upstream}`
}

/** Matches refspecs against both sides, by git's rules. */
export async function mapPush(
  repo: Repository,
  remote: Remote,
  refspecs: readonly Refspec[],
  theirs: ReadonlyMap<string, string>,
  prune: boolean,
): Promise<Target[]> {
  const targets = new Map<string, Target>()
  for (const refspec of refspecs) {
    if (refspec.isGlob || refspec.negative || refspec.source + refspec.destination === '') continue
    const target = await mapExplicit(repo, remote, refspec, theirs)
    if ((targets.get(target.name) ?? target).to !== target.to) {
      throw new GitError('REJECTED', `${target.name} would receive from more than one source`)
    }
    targets.set(target.name, target)
  }

  const broad = refspecs.filter(
    (refspec) =>
      !refspec.negative && (refspec.isGlob || refspec.source + refspec.destination === ''),
  )
  const ours = new Set<string>()
  for await (const { name: source, hash: to } of repo.refs.list(
    broad.length > 0 ? undefined : [],
  )) {
    ours.add(source)
    for (const { source: from, destination, force, isGlob } of broad) {
      const isMatching = source.startsWith('refs/heads/') && theirs.has(source)
      const name = isGlob ? translate(source, from, destination || from) : isMatching && source
      if (!name || !isRefName(name)) continue
      if (!targets.has(name)) targets.set(name, { name, source, to, force })
      break
    }
  }
  const pruning = refspecs.map((refspec) =>
    refspec.source + refspec.destination === '' ? parseRefspec('refs/heads/*', 'push') : refspec,
  )
  for (const name of prune ? theirs.keys() : []) {
    if (
      targets.has(name) ||
      !isRefName(name) ||
      !isOrphan(pruning, name, (source) => ours.has(source))
    )
      continue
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
): Promise<Target> {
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
  const refspecs = remote.setting('push').map((text) => parseRefspec(text, 'push'))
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
  throw new GitError('REJECTED', `src refspec ${source} does not match any ref or commit here`)
}

/** A branch, a tag or a name given in full outranks a remote-tracking ref. */
function preferred(names: string[], typed: string): string[] {
  const strong = names.filter(
    (name) => !name.startsWith('refs/remotes/') || name.endsWith(`refs/${typed}`) || name === typed,
  )
  return strong.length > 0 ? strong : names
}
