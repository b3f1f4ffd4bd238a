// What a peer may be told of a failure. The rest is for the server's own log.
import type { GitError, GitErrorCode } from '../errors.js'
import type { Repository } from '../store/repository.js'

/** Failures that a request brings on itself. */
const clientErrorCodes: GitErrorCode[] = [
  'CONNECTION_CLOSED',
  'INVALID_ARGUMENT',
  'LIMIT_EXCEEDED',
  'PROTOCOL_ERROR',
  'TIMEOUT',
  'UNSUPPORTED',
]

/** These are the client's fault too, while it is the client's pack that is being read. */
export const packErrorCodes: GitErrorCode[] = ['CORRUPT_PACK', 'INVALID_OBJECT', 'MISSING_OBJECT']

const INTERNAL_ERROR = 'the server failed; its own log has the reason'

export function clientMessage(
  error: GitError,
  repo?: Repository,
  faults: GitErrorCode[] = [],
): string {
  if (error.code === 'REJECTED') return error.message
  const isFault = clientErrorCodes.includes(error.code) || faults.includes(error.code)
  return isFault ? withoutPaths(error.message, repo) : INTERNAL_ERROR
}

/** Leaves a path within the repository as a relative one, and blots out any other. */
export function withoutPaths(text: string, repo?: Repository): string {
  for (const dir of [repo?.path, repo?.commonDir]) if (dir) text = text.replaceAll(`${dir}/`, '')
  return text.replace(/'(?:\/|[A-Z]:\\|\w+:\/\/)[^']*'/g, "'...'").replace(/(?<= )\/\S+/g, '...')
}
