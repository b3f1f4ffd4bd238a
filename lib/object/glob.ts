// Git's wildcard patterns. See gitignore(5), "PATTERN FORMAT". As in git, they match bytes, so `?`
// does not match the two bytes of 'é'.
// Browser entry points load this file, so it must not import Node's modules.
import { toLatin1 } from '../util/text.js'

export interface GlobOptions {
  /** Wildcards do not match a slash, except for a `**` that is a whole path component. */
  isPath?: boolean
  ignoreCase?: boolean
}

/** A function matches one item, and `*` any number. An item is a byte or a path component. */
export type GlobStep<Item> = ((item: Item) => boolean) | '*'

/** A set in brackets, or one character, which may be escaped. */
const TOKEN = /\[[!^]?\]?(?:\[:[^\]]*:\]|\\.|\[(?!:[^\]]*:\])|[^[\]\\])*\]|\\?./gs
/** One member of a set: a class such as `[:digit:]`, a character, or a range. */
const MEMBER = /\[:([^\]]*):\]|\\?(.)(?:-\\?(.))?/gs
const CLASSES = new Map(
  Object.entries({
    alnum: /[a-zA-Z0-9]/,
    alpha: /[a-zA-Z]/,
    blank: /[ \t]/,
    cntrl: /[^ -~\x80-\xff]/,
    digit: /[0-9]/,
    graph: /[!-~]/,
    lower: /[a-z]/,
    print: /[ -~]/,
    punct: /[!-/:-@[-`{-~]/,
    space: /[ \t\n\r]/,
    upper: /[A-Z]/,
    xdigit: /[0-9a-fA-F]/,
  }),
)

/** Returns a function that tests whole names. As in git, a malformed pattern matches nothing. */
export function globMatcher(
  pattern: string,
  { isPath, ignoreCase = false }: GlobOptions = {},
): (name: string) => boolean {
  if (isPath) {
    const steps = pathSteps(pattern, ignoreCase)
    return (name) => matches(steps, toLatin1(name).split('/'))
  }
  const matchesName = tokenMatcher(toLatin1(pattern).match(TOKEN) ?? [], ignoreCase)
  return (name) => matchesName(toLatin1(name))
}

/** Compiles a pattern to one step per path component. The steps take names in Latin-1. */
export function pathSteps(pattern: string, ignoreCase = false): GlobStep<string>[] {
  const parts: string[][] = [[]]
  for (const token of toLatin1(pattern).match(TOKEN) ?? []) {
    if (token === '/' || token === '\\/') parts.push([])
    else parts[parts.length - 1].push(token)
  }
  const steps = parts.map((part) =>
    /^\*{2,}$/.test(part.join('')) ? '*' : tokenMatcher(part, ignoreCase),
  )
  // A final `**` matches the contents of a directory, but not the directory itself.
  if (steps.at(-1) === '*') steps.push(() => true)
  return steps
}

function tokenMatcher(tokens: string[], ignoreCase: boolean): (text: string) => boolean {
  const whole = tokens.join('')
  if (!ignoreCase && literalPrefix(whole) === whole) return (text) => text === whole
  const steps = tokens.map((token) => stepOf(token, ignoreCase))
  return (text) => matches(steps, text)
}

/** Backtracks only to the latest star, so the time is at most steps times items. */
function matches<Item>(steps: readonly GlobStep<Item>[], items: ArrayLike<Item>): boolean {
  let [next, afterStar, starEnd] = [0, -1, 0]
  for (let at = 0; at < items.length;) {
    const step = steps.at(next++)
    if (step === '*') [afterStar, starEnd] = [next, at]
    else if (step?.(items[at])) at++
    else if (afterStar < 0) return false
    else [next, at] = [afterStar, ++starEnd]
  }
  return steps.slice(next).every((step) => step === '*')
}

function stepOf(token: string, ignoreCase: boolean): GlobStep<string> {
  if (token === '*') return token
  if (token === '?') return () => true
  if (token === '[' || token === '\\') return () => false
  if (token.length === 1 && !ignoreCase) return (byte) => byte === token

  return setMatcher(token, ignoreCase)
}

/** `token` is a set in brackets, or one character, which may be escaped. */
function setMatcher(token: string, ignoreCase: boolean): (byte: string) => boolean {
  const isSet = token.startsWith('[')
  const isNegated = isSet && (token[1] === '!' || token[1] === '^')
  const members = [...(isSet ? token.slice(isNegated ? 2 : 1, -1) : token).matchAll(MEMBER)]
  const isUnknown = (name?: string): boolean => name !== undefined && !CLASSES.has(name)
  if (members.length === 0 || members.some(([, name]) => isUnknown(name))) return () => false

  const has = (byte: string): boolean =>
    members.some(
      ([, name, low, high]) =>
        CLASSES.get(name)?.test(byte) ?? (byte === low || (byte > low && byte <= high)),
    )
  const cache: (boolean | undefined)[] = []
  return (byte) => {
    const code = byte.charCodeAt(0)
    const foldsCase = ignoreCase && /[a-z]/i.test(byte)
    cache[code] ??= foldsCase ? has(byte.toLowerCase()) || has(byte.toUpperCase()) : has(byte)
    return cache[code] !== isNegated
  }
}

/** The part of a pattern before its first wildcard, or all of it if it has none. */
export function literalPrefix(pattern: string): string {
  return pattern.split(/[*?[\\]/, 1)[0]
}

export function escapeGlob(text: string): string {
  return text.replace(/[*?[\\]/g, '\\$&')
}
