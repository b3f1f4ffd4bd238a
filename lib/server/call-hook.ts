import { GitError } from '../errors.js'
import { attempt } from '../util/callbacks.js'

/** Runs a hook that may refuse. One that gives false means to, so that must not pass for consent. */
export async function callHook<T>(
  name: string,
  hook: () => T | false | Promise<T | false>,
): Promise<T> {
  const result = await attempt(`the '${name}' hook`, hook)
  if (result === false) throw new GitError('REJECTED', `${name} hook declined`)
  return result
}
