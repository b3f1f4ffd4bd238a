// A server may accept the probe, and request credentials only after the pack has been streamed to
// it. The pack is not kept, so only the operation that made it can try again.
import type { GitError } from '../../errors.js'
import type { Credentials } from '../auth/options.js'

/** State that the first try of a push passes to the second. */
export interface PushRetry {
  refusal?: {
    origin: string
    challenges: readonly string[]
    /** The credentials that were sent with the pack, if any. */
    credentials?: Credentials
    error: GitError
  }
}

/** Runs `push`, and runs it once more if its streamed pack got a 401. */
export async function withPushRetry<T>(push: (tries: PushRetry) => Promise<T>): Promise<T> {
  const tries: PushRetry = {}
  try {
    return await push(tries)
  } catch (error) {
    if (!tries.refusal) throw error
    return push(tries)
  }
}
