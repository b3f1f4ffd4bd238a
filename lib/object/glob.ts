/** Matches names against a pattern in which `*` is any run of characters, slashes included. */
export function globMatcher(pattern: string): (name: string) => boolean {
  const source = pattern.replace(
    /\\(.)|\[[!^]?\]?[^\]]*\]|\*+|[^]/gu,
    (token, escaped?: string) => {
      if (escaped === undefined && token.startsWith('*')) return '.*'
      if (token === '?') return '.'
      if (token.length > 2 && token.startsWith('[')) return characterClass(token)
      return (escaped ?? token).replace(/[.*+?^${}()|[\]\\]/, '\\$&')
    },
  )
  try {
    const expression = new RegExp(`^${source}$`, 's')
    return (name) => expression.test(name)
  } catch {
    // A range that runs backwards matches nothing, as in git.
    return () => false
  }
}

function characterClass(token: string): string {
  const negated = token[1] === '!' || token[1] === '^'
  return `[${negated ? '^' : ''}${token.slice(negated ? 2 : 1, -1).replace(/[\]\\^]/g, '\\$&')}]`
}

/** The part of a pattern before its first wildcard. A plain name is all prefix. */
export function literalPrefix(pattern: string): string {
  return pattern.split(/[*?[\\]/, 1)[0]
}
