// Checks argument types for JavaScript callers, whose mistakes would fail obscurely or not at all.
import { GitError } from '../errors.js'

const isObject = (value: unknown): value is object => typeof value === 'object' && value !== null

/** Unlike `instanceof`, this holds for another realm's URLs too. */
export function isUrl(value: unknown): value is URL {
  return Object.prototype.toString.call(value) === '[object URL]'
}

const kinds = {
  boolean: ['true or false', (value) => typeof value === 'boolean'],
  string: ['a string', (value) => typeof value === 'string'],
  function: ['a function', (value) => typeof value === 'function'],
  object: ['an object', (value) => isObject(value) && !(Symbol.iterator in value)],
  // A string would be read as a list of characters.
  list: ['a list', (value) => isObject(value) && Symbol.iterator in value],
  stream: ['a stream', (value) => isObject(value) && Symbol.asyncIterator in value],
} satisfies Record<string, [string, (value: unknown) => boolean]>

type Kind = keyof typeof kinds

/** What each option may be, if it is given. */
export type OptionKinds<Options> = { [Name in keyof Options]?: Kind | Kind[] }

export function checkArgument(what: string, value: unknown, allowed: Kind | Kind[]): void {
  const all = [allowed].flat()
  if (all.some((kind) => kinds[kind][1](value))) return
  const expected = all.map((kind) => kinds[kind][0]).join(' or ')
  const advice = all.includes('list') ? '; put a single item in [ ]' : ''
  throw new GitError('INVALID_ARGUMENT', `${what} must be ${expected}${advice}`)
}

export function checkOptions<Options extends object>(
  options: Options,
  allowed: OptionKinds<NoInfer<Options>>,
): void {
  checkArgument('the options', options, 'object')
  for (const [name, kind] of Object.entries(allowed) as [string, Kind | Kind[]][]) {
    const value = (options as Record<string, unknown>)[name]
    if (value !== undefined) checkArgument(`'${name}'`, value, kind)
  }
}
