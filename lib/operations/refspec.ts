// Parses and applies refspecs. See git-fetch(1) and git-push(1), "OPTIONS", under <refspec>.
import { GitError } from '../errors.js'
import { isWellFormedName } from '../object/ref.js'

/** `[+]source[:destination]`, or `^source` to leave refs out. */
export interface Refspec {
  source: string
  /** Empty if there is none. */
  destination: string
  force: boolean
  negative: boolean
  /** Whether each side has one `*`, which stands for the same text on both. */
  isGlob: boolean
}

export function parseRefspec(text: string, direction: 'fetch' | 'push'): Refspec {
  const [force, negative] = [text.startsWith('+'), text.startsWith('^')]
  const body = force || negative ? text.slice(1) : text
  const colon = body.lastIndexOf(':')
  const left = colon < 0 ? body : body.slice(0, colon)
  const source = left === '@' || (left === '' && direction === 'fetch' && !negative) ? 'HEAD' : left
  const destination = colon < 0 ? '' : body.slice(colon + 1)
  const refspec = { source, destination, force, negative, isGlob: source.includes('*') }
  if (isValid(refspec, direction, colon >= 0)) return refspec
  throw new GitError(
    'INVALID_ARGUMENT',
    `invalid refspec '${text}'; write [+]source[:destination], with a '*' on both sides or on neither`,
  )
}

function isValid(
  { source, destination, negative, isGlob }: Refspec,
  direction: 'fetch' | 'push',
  hasColon: boolean,
): boolean {
  const isName = (side: string): boolean =>
    side.includes('*') === isGlob && isWellFormedName(side.replace('*', 'x'))
  if (negative) return !hasColon && isName(source)
  if (direction === 'fetch') return isName(source) && (destination ? isName(destination) : !isGlob)
  // The source of a push may be any revision. It is empty in a deletion, and in `:`.
  if (isGlob && !isName(source)) return false
  if (destination) return isName(destination)
  return source === '' ? hasColon : !hasColon
}

/** Maps `name` from the pattern `from` to the pattern `to`. Undefined if it does not match. */
export function mapRefName(name: string, from: string, to: string): string | undefined {
  const star = from.indexOf('*')
  if (star < 0) return name === from ? to : undefined
  const [prefix, suffix] = [from.slice(0, star), from.slice(star + 1)]
  if (name.length < from.length - 1 || !name.startsWith(prefix) || !name.endsWith(suffix))
    return undefined
  return to.replace('*', () => name.slice(star, name.length - suffix.length))
}

export function isExcluded(refspecs: readonly Refspec[], source: string): boolean {
  return refspecs.some(
    (refspec) => refspec.negative && mapRefName(source, refspec.source, '') !== undefined,
  )
}

/** Maps a full ref name through the first refspec that matches it. */
export function destinationOf(
  refspecs: readonly Refspec[],
  source: string,
): { name: string; force: boolean } | undefined {
  if (isExcluded(refspecs, source)) return undefined
  for (const refspec of refspecs) {
    const name = refspec.destination && mapRefName(source, refspec.source, refspec.destination)
    if (name) return { name, force: refspec.force }
  }
  return undefined
}

/** Whether a glob maps to `destination`, and none of its possible sources exists or is excluded. */
export function isStale(
  refspecs: readonly Refspec[],
  destination: string,
  exists: (source: string) => boolean,
): boolean {
  const sources = sourcesOf(refspecs, destination)
  return (
    sources.length > 0 && !sources.some((source) => exists(source) || isExcluded(refspecs, source))
  )
}

/** Returns the source names that the globs map to `destination`. */
export function sourcesOf(refspecs: readonly Refspec[], destination: string): string[] {
  return refspecs.flatMap((refspec) =>
    refspec.isGlob && !refspec.negative
      ? (mapRefName(destination, refspec.destination || refspec.source, refspec.source) ?? [])
      : [],
  )
}

export const allTags = parseRefspec('refs/tags/*:refs/tags/*', 'fetch')
