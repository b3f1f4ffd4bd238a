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
  const isGlob = source.includes('*')

  const isName = (side: string): boolean =>
    side.includes('*') === isGlob && isWellFormedName(side.replace('*', 'x'))
  // What a push sends may be any revision, or nothing: a deletion, or with `:` the matching branches.
  const isSourceValid =
    isName(source) || (direction === 'push' && !isGlob && !negative && body !== '')
  const needsDestination = direction === 'fetch' ? isGlob : colon > 0
  const isDestinationValid = negative
    ? colon < 0
    : destination === ''
      ? !needsDestination
      : isName(destination)
  if (isSourceValid && isDestinationValid) return { source, destination, force, negative, isGlob }
  throw new GitError(
    'INVALID_ARGUMENT',
    `invalid refspec '${text}'; write [+]source[:destination], with a '*' on both sides or on neither`,
  )
}

/** What `name`, if it matches the side `from`, becomes on the side `to`. */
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

/** Where the first refspec that matches sends a full name. */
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

/** Whether a glob leads to this destination, though no source that could does exist. */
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

/** The names that the globs would copy to `destination`. */
export function sourcesOf(refspecs: readonly Refspec[], destination: string): string[] {
  return refspecs.flatMap((refspec) =>
    refspec.isGlob && !refspec.negative
      ? (mapRefName(destination, refspec.destination || refspec.source, refspec.source) ?? [])
      : [],
  )
}

export const allTags = parseRefspec('refs/tags/*:refs/tags/*', 'fetch')
