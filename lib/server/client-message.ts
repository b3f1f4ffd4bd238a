// Decides how much of an error is sent to the client. The full error is in `server.done` and `log`.
import type { GitError, GitErrorCode } from '../errors.js'
import type { Repository } from '../store/repository.js'

/** Errors caused by the client's request. */
const clientErrorCodes: GitErrorCode[] = [
  'CONNECTION_CLOSED',
  'INVALID_ARGUMENT',
  'LIMIT_EXCEEDED',
  'PROTOCOL_ERROR',
  'TIMEOUT',
  'UNSUPPORTED',
]

/** Errors caused by the client only if they occur while its pack is being read. */
export const packErrorCodes: GitErrorCode[] = ['CORRUPT_PACK', 'INVALID_OBJECT', 'MISSING_OBJECT']

const INTERNAL_ERROR = 'the server failed; its own log has the reason'

/**
 * Returns the error's own message for a refusal or a client error, and otherwise a generic one.
 * `extraCodes` also count as client errors.
 */
export function clientMessage(
  error: GitError,
  repo?: Repository,
  extraCodes: GitErrorCode[] = [],
): string {
  if (error.code === 'REJECTED' || error.code === 'BUSY') return error.message
  const isClientError = clientErrorCodes.includes(error.code) || extraCodes.includes(error.code)
  return isClientError ? withoutPaths(error.message, repo) : INTERNAL_ERROR
}

/** Makes paths inside the repository relative, and replaces other paths and URLs with `...`. */
export function withoutPaths(text: string, repo?: Repository): string {
  for (const dir of [repo?.path, repo?.commonDir]) if (dir) text = text.replaceAll(`${dir}/`, '')
  return text.replace(/'(?:\/|[A-Z]:\\|\w+:\/\/)[^']*'/g, "'...'").replace(/(?<= )\/\S+/g, '...')
}
