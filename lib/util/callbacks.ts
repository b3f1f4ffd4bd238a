import { toGitError } from '../errors.js'

export function ignore(): void {
  // For failures that are reported somewhere else.
}

/** Runs a callback of the caller's, so that whatever it throws is a GitError that names it. */
export async function attempt<T>(name: string, callback: () => T | Promise<T>): Promise<T> {
  try {
    return await callback()
  } catch (error) {
    throw toGitError(error, 'CALLBACK_FAILED', `${name} failed`)
  }
}
