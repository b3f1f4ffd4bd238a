/** Why something failed. Codes are stable; messages may improve. */
export type GitErrorCode =
  /** The caller's AbortSignal fired, or a stream that we depend on was destroyed. */
  | 'ABORTED'
  /** A short id fits several objects, which the message lists. */
  | 'AMBIGUOUS_ID'
  /** The remote wants credentials, or refused the ones given. */
  | 'AUTH_FAILED'
  /** A commit was not made, because another writer moved or created its branch first. */
  | 'BRANCH_MOVED'
  /** The server's queue of requests for packs is full. The same request may succeed later. */
  | 'BUSY'
  /** A callback or stream of the caller's failed; `cause` is its error. */
  | 'CALLBACK_FAILED'
  /** The connection ended before the exchange did. */
  | 'CONNECTION_CLOSED'
  /** No connection could be made, or it broke. */
  | 'CONNECTION_FAILED'
  /** A pack is cut short or malformed. */
  | 'CORRUPT_PACK'
  /** A stored file other than a pack is malformed. */
  | 'CORRUPT_REPOSITORY'
  /** A ref, folder or repository that must not exist does. */
  | 'EXISTS'
  /** An HTTP status that no other code describes. */
  | 'HTTP_ERROR'
  /** An argument or an option is of the wrong type or value. */
  | 'INVALID_ARGUMENT'
  /** A config file or a setting is malformed. */
  | 'INVALID_CONFIG'
  /** An object is malformed, or differs from the stored one with its id. */
  | 'INVALID_OBJECT'
  /** A remote's address is malformed, or of an unknown scheme. */
  | 'INVALID_URL'
  /** The file system or the blob store failed; `cause` is its error. */
  | 'IO_ERROR'
  /** One of the documented limits was passed. */
  | 'LIMIT_EXCEEDED'
  /** Another writer holds a lock, or keeps winning a race. */
  | 'LOCKED'
  /** An object that is needed is not in the repository. */
  | 'MISSING_OBJECT'
  /** No such repository, ref, revision or path. */
  | 'NOT_FOUND'
  /** A push was sent but its report was lost: the remote may have applied it. */
  | 'OUTCOME_UNKNOWN'
  /** The peer broke the protocol's grammar. */
  | 'PROTOCOL_ERROR'
  /** A request or ref update was refused by a rule or a hook. */
  | 'REJECTED'
  /** The remote reported a failure in its own words. */
  | 'REMOTE_ERROR'
  /** The peer was idle for longer than `timeout`. */
  | 'TIMEOUT'
  /** The peer, the repository or this library lacks a feature that the request needs. */
  | 'UNSUPPORTED'

/**
 * Every failure in this library. Its message says what to try, and is safe to print on a terminal.
 *
 * @example
 * throw new GitError('REJECTED', 'main is protected') // from a server's hook
 */
export class GitError extends Error {
  /** Always `GitError`. */
  override readonly name = 'GitError'
  /** Why it failed. Codes are stable; messages may improve. */
  readonly code: GitErrorCode

  /** Control characters in `message` are spelled out. */
  constructor(code: GitErrorCode, message: string, options?: { cause?: unknown }) {
    super(printable(message), options)
    this.code = code
  }
}

/** What to try after the system errors that people meet most. */
const remedies: [RegExp, string][] = [
  [/^(ENOENT|ENOTDIR|EISDIR)$/, 'check the path'],
  [/^(EACCES|EPERM|EROFS)$/, 'check the permissions'],
  [/^(ENOSPC|EDQUOT)$/, 'make room, and try again'],
  [/^(EMFILE|ENFILE)$/, "raise the limit on open files ('ulimit -n')"],
  [/^(ENOTFOUND|EAI_AGAIN)$/, "check the host's name, and the network"],
  [/^ECONNREFUSED$/, 'check the host and port, and that the server is running'],
  [/^(ETIMEDOUT|EHOSTUNREACH|ENETUNREACH)$/, 'check the network, and whether it needs a proxy'],
  [/^ECONNRESET$/, "check the URL's scheme and port, or try again"],
  [/^EPROTO$/, 'check that this port speaks TLS'],
  [
    /SELF_SIGNED|UNABLE_TO_(GET_ISSUER|VERIFY)/,
    "if you trust its issuer, name that in http.sslCAInfo or the option 'tls.ca'",
  ],
]

/** Keeps a GitError as it is; wraps anything else, after `context` if given. */
export function toGitError(cause: unknown, code: GitErrorCode, context?: string): GitError {
  if (cause instanceof GitError) return cause
  const remedy = remedies.find(([codes]) => codes.test(systemCode(cause) ?? ''))?.[1]
  const reason = remedy ? `${describe(cause).trim()}; ${remedy}` : describe(cause)
  return new GitError(code, context ? `${context}: ${reason}` : reason, { cause })
}

function describe(cause: unknown): string {
  if (!isError(cause)) return String(cause)
  // Node reports a host with several addresses as an AggregateError with an empty message.
  const { message, errors } = cause as Error & { errors?: unknown }
  return !message && Array.isArray(errors) ? describe(errors[0]) : message
}

/** Unlike `instanceof`, this holds for another realm's errors too, such as Node's own under Jest. */
export function isError(value: unknown): value is Error {
  const tag = Object.prototype.toString.call(value)
  return value instanceof Error || tag === '[object Error]' || tag === '[object DOMException]'
}

/** The error for a signal that has fired. */
export function abortError({ reason }: { reason: unknown }): GitError {
  if (reason instanceof GitError) return reason
  return new GitError('ABORTED', 'the operation was aborted', { cause: reason })
}

export function throwIfAborted(signal: AbortSignal | undefined): void {
  if (signal?.aborted) throw abortError(signal)
}

/** The `code` of one of Node's system errors, such as ENOENT. */
export function systemCode(error: unknown): string | undefined {
  return isError(error) ? (error as NodeJS.ErrnoException).code : undefined
}

/** Spells out the control characters, other than tab and newline, that a terminal would obey. */
export function printable(text: string): string {
  return text.replace(
    /[^\t\n\x20-\x7e\xa0-\uffff]/g,
    (character) => `\\x${character.charCodeAt(0).toString(16).padStart(2, '0')}`,
  )
}

/** The error for a push that the server may have acted on. */
export function outcomeUnknown(cause: GitError): GitError {
  return new GitError(
    'OUTCOME_UNKNOWN',
    `the push was sent but its outcome is unknown; list the remote's refs before trying again (${cause.message})`,
    { cause },
  )
}

/** @internal Whether an error says that stored data is damaged. */
export function isDamage(error: unknown): error is GitError {
  return error instanceof GitError && ['CORRUPT_PACK', 'CORRUPT_REPOSITORY'].includes(error.code)
}
