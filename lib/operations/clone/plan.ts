import { GitError } from '../../errors.js'
import { isRefName, type Ref } from '../../object/ref.js'
import type { Advertisement } from '../../protocol/advertisement.js'
import { filtered, TimeSlicer } from '../../util/time-slicer.js'
import type { FetchMap } from '../fetch/ref-map.js'

/** Which refs a clone copies. */
export interface CloneSelection {
  /** Copies every ref, not only branches and tags, and configures later fetches to do the same. */
  mirror?: boolean
  /**
   * The branch for HEAD to point at, or a tag to detach it at. The default is the remote's HEAD.
   */
  branch?: string
  /**
   * Copies only that branch, and the tags that point into it. True by default for a shallow clone.
   */
  singleBranch?: boolean
  /** False leaves tags out, now and in later fetches. */
  tags?: boolean
}

export interface ClonePlan {
  /** The refs to fetch and store. */
  refs: Ref[]
  /** Tags to store only if the pack includes their objects. */
  optionalTags: Ref[]
  head: { target: string } | { hash: string } | undefined
  /** The ids to request. */
  want: string[]
}

/** The ref prefixes to list. `extra` maps `remote.<origin>.fetch`, which a clone also fetches. */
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
  defaultBranchName: string,
): Promise<ClonePlan> {
  const { mirror, branch, singleBranch, tags = true } = selection
  const slicer = new TimeSlicer(selection.signal)
  const all = await filtered(listed, slicer, ({ name }) => name !== 'HEAD' && isRefName(name))
  const find = (name?: string): Ref | undefined => listed.find((ref) => ref.name === name)
  const remoteHead = find('HEAD')
  const chosen = branch
    ? (find(`refs/heads/${branch}`) ?? find(`refs/tags/${branch}`))
    : remoteDefaultBranch()
  if (branch && !chosen)
    throw new GitError(
      'NOT_FOUND',
      `the remote has no branch or tag '${branch}'; list its refs to see what it has`,
    )

  /** If the server does not advertise HEAD's target, guesses the branch from HEAD's id. */
  function remoteDefaultBranch(): Ref | undefined {
    if (remoteHead?.target) return find(remoteHead.target)
    const candidates = all.filter(
      ({ name, hash }) => name.startsWith('refs/heads/') && hash === remoteHead?.hash,
    )
    const preferred = [defaultBranchName, 'master'].map((name) =>
      candidates.find((ref) => ref.name === `refs/heads/${name}`),
    )
    return preferred.find(Boolean) ?? candidates.at(0)
  }

  const isTag = (ref: Ref): boolean => ref.name.startsWith('refs/tags/')
  const isSelected = (ref: Ref): boolean =>
    Boolean(mirror) || ref.name.startsWith('refs/heads/') || (tags && isTag(ref))
  const selected = await filtered(all, slicer, (ref) =>
    singleBranch ? ref === chosen : isSelected(ref),
  )
  const refs = withExtraRefs(selected, singleBranch ? selected : listed, server, selection.extra)
  const optionalTags = singleBranch && tags ? all.filter((ref) => isTag(ref) && ref !== chosen) : []
  const headRefs = [chosen, singleBranch && branch ? undefined : remoteHead].filter(
    (ref) => ref !== undefined,
  )
  return {
    refs,
    optionalTags,
    head: headOf(chosen ?? remoteHead, server),
    want: [...refs, ...headRefs].map((ref) => ref.hash),
  }
}

/** Adds the refs that `extra` maps from `sources`, unless their names are already in `refs`. */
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
