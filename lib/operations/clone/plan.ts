import { GitError } from '../../errors.js'
import { isRefName, type Ref } from '../../object/ref.js'
import type { Advertisement } from '../../protocol/advertisement.js'
import { filtered, TimeSlicer } from '../../util/time-slicer.js'
import type { FetchMap } from '../fetch/ref-map.js'

export interface CloneSelection {
  /** Every ref, not only branches and tags; later fetches keep them so. */
  mirror?: boolean
  /** The branch that HEAD names, or a tag for it to hold, in place of the remote's own HEAD. */
  branch?: string
  /** Only that branch, and the tags that point into it. The default is true for a shallow clone. */
  singleBranch?: boolean
  /** False leaves tags out, now and in later fetches. */
  tags?: boolean
}

export interface ClonePlan {
  /** To fetch and to store under the same names. */
  refs: Ref[]
  /** To store only if their objects come along. */
  optionalTags: Ref[]
  head: { target: string } | { hash: string } | undefined
  /** Everything to ask for. */
  want: string[]
}

/** `extra` maps the refspecs in `remote.<origin>.fetch`, which a clone fetches besides its own. */
export function prefixesToClone(
  { mirror, tags = true, branch }: CloneSelection,
  extra?: FetchMap,
): string[] {
  const own = mirror ? ['refs/'] : ['refs/heads/', ...(tags || branch ? ['refs/tags/'] : [])]
  return [...new Set(['HEAD', ...own, ...(extra?.prefixes ?? [])])]
}

export async function planClone(
  listed: readonly Ref[],
  server: Advertisement,
  selection: CloneSelection & { signal?: AbortSignal; extra?: FetchMap },
  usualBranch: string,
): Promise<ClonePlan> {
  const { mirror, branch, singleBranch, tags = true } = selection
  const slicer = new TimeSlicer(selection.signal)
  const all = await filtered(listed, slicer, ({ name }) => name !== 'HEAD' && isRefName(name))
  const find = (name?: string): Ref | undefined => listed.find((ref) => ref.name === name)
  const remoteHead = find('HEAD')
  const chosen = branch
    ? (find(`refs/heads/${branch}`) ?? find(`refs/tags/${branch}`))
    : defaultBranch()
  if (branch && !chosen)
    throw new GitError(
      'NOT_FOUND',
      `the remote has no branch or tag '${branch}'; list its refs to see what it has`,
    )

  /** A server that does not say what HEAD names leaves us to guess from its id. */
  function defaultBranch(): Ref | undefined {
    if (remoteHead?.target) return find(remoteHead.target)
    const candidates = all.filter(
      ({ name, hash }) => name.startsWith('refs/heads/') && hash === remoteHead?.hash,
    )
    const usual = [usualBranch, 'master'].map((name) =>
      candidates.find((ref) => ref.name === `refs/heads/${name}`),
    )
    return usual.find(Boolean) ?? candidates.at(0)
  }

  const isTag = (ref: Ref): boolean => ref.name.startsWith('refs/tags/')
  const isTaken = (ref: Ref): boolean =>
    Boolean(mirror) || ref.name.startsWith('refs/heads/') || (tags && isTag(ref))
  const taken = await filtered(all, slicer, (ref) => (singleBranch ? ref === chosen : isTaken(ref)))
  const refs = withExtraRefs(taken, singleBranch ? taken : listed, server, selection.extra)
  const optionalTags = singleBranch && tags ? all.filter((ref) => isTag(ref) && ref !== chosen) : []
  const extras = [chosen, singleBranch && branch ? undefined : remoteHead].filter(
    (ref) => ref !== undefined,
  )
  return {
    refs,
    optionalTags,
    head: headOf(chosen ?? remoteHead, server),
    want: [...refs, ...extras].map((ref) => ref.hash),
  }
}

/** Adds the refs that `extra` maps from `sources`, under the names that are still free. */
function withExtraRefs(
  refs: Ref[],
  sources: readonly Ref[],
  server: Advertisement,
  extra?: FetchMap,
): Ref[] {
  if (!extra) return refs
  const names = new Set(refs.map(({ name }) => name))
  const added = extra
    .map(sources, server.objectFormat)
    .flatMap(({ ref, destination: name }) => (name && !names.has(name) ? { ...ref, name } : []))
  return [...refs, ...added]
}

function headOf(ref: Ref | undefined, { unborn }: Advertisement): ClonePlan['head'] {
  if (ref)
    return ref.name.startsWith('refs/heads/')
      ? { target: ref.name }
      : { hash: ref.commit ?? ref.hash }
  return unborn?.startsWith('refs/heads/') ? { target: unborn } : undefined
}
