// Maps remote refs to local ones. See git-fetch(1), "CONFIGURED REMOTE-TRACKING BRANCHES".
import { prefixesFor, refFinder } from '../../client/wants.js'
import { GitError } from '../../errors.js'
import { isId, type ObjectFormat } from '../../object/id.js'
import { expandName, isRefName, type Ref } from '../../object/ref.js'
import type { Repository } from '../../store/repository.js'
import { TimeSlicer } from '../../util/time-slicer.js'
import { allTags, isExcluded, mapRefName, parseRefspec, type Refspec } from '../refspec.js'
import type { Remote } from '../remote-config.js'

/** A remote ref, and the local ref to store it in. */
export interface FetchMapping {
  ref: Ref
  destination?: string
  force: boolean
  /** How FETCH_HEAD lists it. `git pull` and `git merge` use the lines marked `merge`. */
  fetchHeadStatus: 'merge' | 'not-for-merge' | 'none'
}

/** Selects the remote refs to fetch, by git's rules. */
export class FetchMap {
  /** The caller's refspecs, or else the remote's. */
  readonly refspecs: Refspec[]
  readonly #given: Refspec[]
  readonly #configured: Refspec[]

  /** `upstream` is what the current branch merges from this remote. */
  constructor(
    remote: Remote,
    given: readonly string[],
    private readonly tags: boolean | undefined,
    private readonly upstream: readonly string[],
  ) {
    this.#given = given.map((text) => parseRefspec(text, 'fetch'))
    this.#configured = remote.refspecs('fetch')
    this.refspecs = given.length > 0 ? this.#given : this.#configured
  }

  /** Tags are followed only if a refspec has a destination. */
  get followsTags(): boolean {
    return this.tags === undefined && this.refspecs.some((refspec) => refspec.destination)
  }

  get prefixes(): string[] {
    const sources = this.refspecs
      .filter((refspec) => !refspec.negative)
      .map((refspec) => refspec.source)
    return prefixesFor([...sources, ...this.upstream], this.tags ?? this.followsTags)
  }

  map(refs: readonly Ref[], format: ObjectFormat): FetchMapping[] {
    const match = matcher(refs, format)
    const mappings =
      this.#given.length > 0
        ? this.#given.flatMap((refspec) => match(refspec, 'merge'))
        : this.#mapConfigured(match)
    // A ref that is fetched by an explicit refspec also updates its remote-tracking ref.
    const matchFetched = matcher(
      mappings.map(({ ref }) => ref),
      format,
    )
    const tracking = (this.#given.length > 0 ? this.#configured : [])
      .flatMap((refspec) => matchFetched(refspec, 'none', true))
      .filter(({ ref, destination }) => destination && !isExcluded(this.#configured, ref.name))
    const tags = this.tags ? match(allTags, 'not-for-merge') : []
    return withoutDuplicates(
      [...mappings, ...tags, ...tracking].filter(({ ref }) => !isExcluded(this.refspecs, ref.name)),
    )
  }

  #mapConfigured(match: Matcher): FetchMapping[] {
    const { upstream } = this
    if (this.#configured.length + upstream.length === 0)
      return match(parseRefspec('HEAD', 'fetch'), 'merge')
    const mappings = this.#configured.flatMap((refspec, index) =>
      match(
        refspec,
        index === 0 && !refspec.isGlob && upstream.length === 0 ? 'merge' : 'not-for-merge',
      ),
    )
    for (const name of upstream) {
      const mapped = mappings.find(({ ref }) => expandName(name).includes(ref.name))
      if (mapped) mapped.fetchHeadStatus = 'merge'
      else mappings.push(...match(parseRefspec(name, 'fetch'), 'merge', true))
    }
    return mappings
  }
}

type Matcher = (
  refspec: Refspec,
  fetchHeadStatus: FetchMapping['fetchHeadStatus'],
  isOptional?: boolean,
) => FetchMapping[]

function matcher(refs: readonly Ref[], format: ObjectFormat): Matcher {
  const find = refFinder(refs)
  return ({ source, destination, force, negative, isGlob }, fetchHeadStatus, isOptional) => {
    if (negative) return []
    if (isGlob) {
      return refs.flatMap((ref) => {
        const name = mapRefName(ref.name, source, destination)
        return name?.startsWith('refs/') && isRefName(name)
          ? [{ ref, destination: name, force, fetchHeadStatus }]
          : []
      })
    }
    const ref =
      isId(source, format) && !isOptional
        ? { name: source, hash: source.toLowerCase(), commit: null }
        : find(source)
    if (ref)
      return [
        {
          ref,
          destination: destination ? localName(destination) : undefined,
          force,
          fetchHeadStatus,
        },
      ]
    if (isOptional) return []
    throw new GitError(
      'NOT_FOUND',
      `couldn't find remote ref ${source}; list the remote's refs to see what it has`,
    )
  }
}

function localName(name: string): string {
  if (name.startsWith('refs/')) return name
  return /^(heads|tags|remotes)\//.test(name) ? `refs/${name}` : `refs/heads/${name}`
}

function withoutDuplicates(mappings: FetchMapping[]): FetchMapping[] {
  const first = new Map<string, FetchMapping>()
  return mappings.filter((mapping) => {
    const { destination, ref, fetchHeadStatus } = mapping
    if (!destination) return true
    const earlier = first.get(destination)
    if (!earlier) first.set(destination, mapping)
    else if (earlier.ref.name !== ref.name && fetchHeadStatus !== 'none') {
      throw new GitError(
        'INVALID_ARGUMENT',
        `cannot fetch both ${earlier.ref.name} and ${ref.name} to ${destination}; give each a destination of its own`,
      )
    }
    return !earlier
  })
}

/** Returns the remote's new tags that point at an object which is present or in `mapped`. */
export async function tagsToFollow(
  repo: Repository,
  refs: readonly Ref[],
  mapped: readonly FetchMapping[],
  signal?: AbortSignal,
): Promise<FetchMapping[]> {
  const existing = new Set(mapped.map((mapping) => mapping.destination))
  const wanted = new Set(mapped.map((mapping) => mapping.ref.hash))
  for await (const { name } of repo.refs.list(['refs/tags/'])) existing.add(name)

  const slicer = new TimeSlicer(signal)
  const followed: FetchMapping[] = []
  for (const ref of refs) {
    const { name, hash, commit } = ref
    if (slicer.due) await slicer.yield()
    if (!name.startsWith('refs/tags/') || existing.has(name) || !isRefName(name)) continue
    const target = commit ?? hash
    if (wanted.has(hash) || wanted.has(target) || (await repo.objects.has(target))) {
      followed.push({ ref, destination: name, force: false, fetchHeadStatus: 'not-for-merge' })
    }
  }
  return followed
}
