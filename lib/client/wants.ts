import { GitError, throwIfAborted } from '../errors.js'
import { globMatcher, literalPrefix } from '../object/glob.js'
import { isId, type ObjectFormat } from '../object/id.js'
import { expandName, type Ref } from '../object/ref.js'
import { attempt } from '../stream/callbacks.js'
import { Pacer } from '../stream/pacer.js'

/** Ref names (full or short), globs and object ids; or a function that is asked about each ref. */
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
  const names = namesIn(want).filter((item) => !isId(item))
  const prefixes = names.flatMap((item) => {
    if (isGlob(item)) return literalPrefix(item)
    return item.startsWith('refs/') ? item : expandName(item)
  })
  return [...new Set(['HEAD', ...prefixes, ...(includeTag ? ['refs/tags/'] : [])])]
}

/** No prefixes match every name. Thousands cost a name no more than their few lengths do. */
export function prefixMatcher(prefixes: readonly string[]): (name: string) => boolean {
  const all = new Set(prefixes)
  const lengths = [...new Set([...all].map((prefix) => prefix.length))]
  return (name) => all.size === 0 || lengths.some((length) => all.has(name.slice(0, length)))
}

/** Finds a ref by its full name or a short one. */
export function refFinder(refs: readonly Ref[]): (name: string) => Ref | undefined {
  let byName: Map<string, Ref> | undefined
  return (name) => {
    const known = (byName ??= new Map(refs.map((ref) => [ref.name, ref])))
    return expandName(name)
      .map((full) => known.get(full))
      .find(Boolean)
  }
}

export async function resolveWants(
  want: Want,
  refs: readonly Ref[],
  format: ObjectFormat,
  signal: AbortSignal,
): Promise<Wanted> {
  const pacer = new Pacer(signal)
  const wanted: Wanted = { refs: new Set(), named: new Set(), ids: new Set() }
  if (typeof want === 'function') {
    for (const ref of refs) {
      if (await attempt("the 'want' function", () => want(ref))) wanted.refs.add(ref)
      throwIfAborted(signal)
      if (pacer.due) await pacer.rest()
    }
    return wanted
  }

  const find = refFinder(refs)
  for (const item of namesIn(want)) {
    if (pacer.due) await pacer.rest()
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
