// A server may let the probe pass, and ask for credentials only once the pack has been streamed to
// it. Nothing keeps that pack, so only the operation that made it can try again.
import type { GitError } from '../../errors.js'
import type { Credentials } from '../auth/options.js'

/** What the first try of a push leaves for the second. */
export interface Tries {
  refusal?: {
    origin: string
    challenges: readonly string[]
    /** What was sent with the pack, if anything. */
    credentials?: Credentials
    error: GitError
  }
}

/** Runs `push`, and runs it once more if it was turned away in this manner. */
export async function withSecondTry<T>(push: (tries: Tries) => Promise<T>): Promise<T> {
  const tries: Tries = {}
  try {
    return await push(tries)
  } catch (error) {
    if (!tries.refusal) throw error
    return push(tries)
  }
}
