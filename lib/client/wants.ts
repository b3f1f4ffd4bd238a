import { GitError, throwIfAborted } from '../errors.js'
import { globMatcher, literalPrefix } from '../object/glob.js'
import { isId, type ObjectFormat } from '../object/id.js'
import { expandName, type Ref } from '../object/ref.js'
import type { Capabilities } from '../protocol/capabilities.js'
import { attempt } from '../util/callbacks.js'
import { TimeSlicer } from '../util/time-slicer.js'

/** Ref names (full or short), globs and object ids; or a function that is called with each ref. */
export type Want = readonly string[] | ((ref: Ref) => boolean | Promise<boolean>)

export interface Wanted {
  refs: Set<Ref>
  /** Those of `refs` that were asked for by name. */
  named: Set<Ref>
  ids: Set<string>
}

const isGlob = (item: string): boolean => literalPrefix(item) !== item

function namesIn(want: Iterable<unknown>): string[] {
  const items = [...want]
  if (items.every((item) => typeof item === 'string')) return items
  throw new GitError('INVALID_ARGUMENT', "each item of 'want' must be a name, a glob or an id")
}

/** The ref prefixes that are enough to resolve `want`. */
export function prefixesFor(want: readonly string[], includeTag = false): string[] {
  // An item of another type is an error once the wants are resolved.
  const names = [...want].filter((item) => typeof item === 'string' && !isId(item))
  const prefixes = names.flatMap((item) => {
    if (isGlob(item)) return literalPrefix(item)
    return item.startsWith('refs/') ? item : expandName(item)
  })
  return [...new Set(['HEAD', ...prefixes, ...(includeTag ? ['refs/tags/'] : [])])]
}

/** Finds a ref by its full name or a short one. */
export function refFinder(refs: readonly Ref[]): (name: string) => Ref | undefined {
  let byName: Map<string, Ref> | undefined
  return (name) => {
    byName ??= new Map(refs.map((ref) => [ref.name, ref]))
    return expandName(name)
      .map((full) => byName?.get(full))
      .find(Boolean)
  }
}

export async function resolveWants(
  want: Want,
  refs: readonly Ref[],
  format: ObjectFormat,
  signal: AbortSignal,
): Promise<Wanted> {
  const slicer = new TimeSlicer(signal)
  const wanted: Wanted = { refs: new Set(), named: new Set(), ids: new Set() }
  if (typeof want === 'function') {
    for (const ref of refs) {
      if (await attempt("the 'want' function", () => want(ref))) wanted.refs.add(ref)
      throwIfAborted(signal)
      if (slicer.due) await slicer.yield()
    }
    return wanted
  }

  const find = refFinder(refs)
  for (const item of namesIn(want)) {
    if (slicer.due) await slicer.yield()
    if (isId(item, format)) {
      wanted.ids.add(item.toLowerCase())
    } else if (isGlob(item)) {
      const matches = globMatcher(item)
      for (const ref of refs) if (matches(ref.name)) wanted.refs.add(ref)
    } else {
      const ref = find(item)
      if (!ref)
        throw new GitError(
          'NOT_FOUND',
          `the remote has no ref '${item}'; list its refs to see what it has`,
        )
      wanted.refs.add(ref)
      wanted.named.add(ref)
    }
  }
  return wanted
}

/** Before version 2, a server accepts only the ids that it advertised, unless it offers more. */
export function checkUnadvertised(
  offered: Capabilities,
  ids: ReadonlySet<string>,
  refs: readonly Ref[],
  unlisted: ReadonlySet<string>,
): void {
  const allowsMore =
    offered.has('allow-tip-sha1-in-want') || offered.has('allow-reachable-sha1-in-want')
  if (ids.size === 0 || allowsMore) return
  const advertised = new Set(refs.map((ref) => ref.hash))
  const id = [...ids].find((wanted) => !advertised.has(wanted) && !unlisted.has(wanted))
  if (!id) return
  throw new GitError(
    'UNSUPPORTED',
    `the server does not allow a request for unadvertised object ${id}; ask for a ref, or use protocol version 2`,
  )
}
