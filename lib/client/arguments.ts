import { GitError } from '../errors.js'

/** Refuses an option that should be a list and is not. A string would pass for a list of letters. */
export function checkLists<Options extends object>(
  options: Options,
  names: readonly (keyof Options & string)[],
): void {
  for (const name of names) {
    const list: unknown = options[name]
    if (list === undefined || (name === 'want' && typeof list === 'function')) continue
    const isObject = typeof list === 'object' && list !== null
    if (isObject && (Symbol.iterator in list || (name === 'have' && Symbol.asyncIterator in list)))
      continue
    throw new GitError('INVALID_ARGUMENT', `'${name}' must be a list; put a single item in [ ]`)
  }
}
