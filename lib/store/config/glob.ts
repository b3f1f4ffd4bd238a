const TOKEN =
  /(?<=^|\/)(?:\*{2,}\/)+|(?<=^|\/)\*{2,}$|\*+|\[[!^]?\]?(?:\[:\w+:\]|\\.|[^\]\\])*\]|\\?./gs
const CLASSES = new Map(
  Object.entries({
    alnum: 'a-zA-Z0-9',
    alpha: 'a-zA-Z',
    blank: ' \\t',
    cntrl: '\\0-\\x1f\\x7f',
    digit: '0-9',
    graph: '!-~',
    lower: 'a-z',
    print: ' -~',
    punct: '!-/:-@[-`{-~',
    space: ' \\t-\\r',
    upper: 'A-Z',
    xdigit: '0-9a-fA-F',
  }),
)

const literal = (character: string): string =>
  `\\u${character.charCodeAt(0).toString(16).padStart(4, '0')}`

/** Git's globs for paths: only `**` between slashes crosses a slash. */
export function matchesGlob(glob: string, path: string, ignoreCase = false): boolean {
  const source = glob.replace(TOKEN, (token: string, at: number) => {
    if (token.startsWith('**') && (at === 0 || glob[at - 1] === '/')) {
      if (token.endsWith('/')) return '(?:.*/)?'
      if (at + token.length === glob.length) return '.*'
    }
    if (token.startsWith('*')) return '[^/]*'
    if (token === '?') return '[^/]'
    return token.startsWith('[') ? bracket(token) : literal(token.slice(-1))
  })
  try {
    return new RegExp(`^${source}$`, ignoreCase ? 'is' : 's').test(path)
  } catch {
    return false // As in git, a malformed glob matches nothing.
  }
}

function bracket(token: string): string {
  if (token.length < 3) return '(?!)'
  const isNegated = token[1] === '!' || token[1] === '^'
  const members = token
    .slice(isNegated ? 2 : 1, -1)
    .replace(
      /\[:(\w+):\]|\\.|[^-]/gs,
      (member: string, name?: string) => CLASSES.get(name ?? '') ?? literal(member.slice(-1)),
    )
  return `(?!/)[${isNegated ? '^' : ''}${members}]`
}

export function escapeGlob(text: string): string {
  return text.replace(/[*?[\\]/g, '\\$&')
}
