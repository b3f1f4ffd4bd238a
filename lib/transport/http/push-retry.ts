// A server may let the probe pass, and ask for credentials only once the pack has been streamed to
// it. Nothing keeps that pack, so only the operation that made it can try again.
import type { GitError } from '../../errors.js'
import type { Credentials } from '../auth/options.js'

/** What the first try of a push leaves for the second. */
export interface PushRetry {
  refusal?: {
    origin: string
    challenges: readonly string[]
    /** What was sent with the pack, if anything. */
    credentials?: Credentials
    error: GitError
  }
}

/** Runs `push`, and runs it once more if it was turned away in this manner. */
export async function withPushRetry<T>(push: (tries: PushRetry) => Promise<T>): Promise<T> {
  const tries: PushRetry = {}
  try {
    return await push(tries)
  } catch (error) {
    if (!tries.refusal) throw error
    return push(tries)
  }
}
