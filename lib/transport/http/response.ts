import type { IncomingMessage } from 'node:http'
import { finished, pipeline } from 'node:stream'
import { createGunzip } from 'node:zlib'
import { GitError, type GitErrorCode, outcomeUnknown } from '../../errors.js'
import { checkLimit, type Limits } from '../../limits.js'
import { ignore } from '../../util/callbacks.js'
import type { Readable } from '../../util/classes.js'
import { decodeText } from '../../util/text.js'
import type { Secrets } from '../secrets.js'
import { displayLocation, isRedirect } from './redirect.js'

const codes: Record<number, GitErrorCode | undefined> = {
  401: 'AUTH_FAILED',
  403: 'AUTH_FAILED',
  404: 'NOT_FOUND',
  410: 'NOT_FOUND',
}

export const errorCodeOf = (status: number): GitErrorCode => codes[status] ?? 'HTTP_ERROR'

const FIRST_RETRY_DELAY_MS = 250
const SIGN_IN_ADVICE = 'if that is a sign-in or login page, give credentials'

/** Facts about the request that decide the error for a status. */
interface StatusContext {
  isPush?: boolean
  isFile?: boolean
  isRedirectTarget: boolean
  sentCredentials: boolean
  /** The body was streamed, and the caller cannot make it again. */
  isBodyLost: boolean
}

/** The URL of a response, and its name in messages. */
interface Source {
  url: URL
  /** The subject of a sentence: the repository's URL, and where that redirects to. */
  name: string
}

/** A response's body, and the errors that describe an unexpected response. */
export class HttpResponse {
  readonly status: number
  /** The media type, without parameters. */
  readonly type: string
  readonly body: Readable

  constructor(
    readonly message: IncomingMessage,
    private readonly source: Source,
    private readonly secrets: Secrets,
    private readonly limits: Limits,
  ) {
    const { headers, statusCode = 0 } = message.on('error', ignore)
    const isGzipped = headers['content-encoding']?.endsWith('gzip')
    this.status = statusCode
    this.type = (headers['content-type'] ?? '').split(';')[0].trim().toLowerCase()
    this.body = isGzipped ? pipeline(message, createGunzip(), ignore) : message
  }

  /** Whether the body is empty, or starts as pkt-lines or a pack do. It consumes nothing. */
  async startsAsGit(): Promise<boolean> {
    return /^([0-9a-f]{4}|PACK|$)/i.test((await peek(this.body, 4)).toString('latin1', 0, 4))
  }

  get challenges(): string[] {
    return this.message.headersDistinct['www-authenticate'] ?? []
  }

  /** Consumes the body. Returns ': ' and its text if it is plain text, and otherwise ''. */
  async reason(body: AsyncIterable<Buffer> = this.body): Promise<string> {
    const { reasonBytes } = this.limits
    let bytes = Buffer.alloc(0)
    try {
      // More is read than is shown, since a secret that was cut in two would not be recognized.
      for await (const chunk of body) {
        bytes = Buffer.concat([bytes, chunk])
        if (bytes.length > 4 * reasonBytes) break
      }
    } catch {
      // The status is reported without the rest of the body.
    }
    const isText = /^(text\/plain|application\/x-git-.*|)$/.test(this.type) && !isBinary(bytes)
    const whole = isText ? decodeText(bytes) : ''
    const text = this.secrets.hide(whole).slice(0, reasonBytes).replace(/\r/g, '').trim()
    return text && `: ${text}`
  }

  /** The error for a successful status with something else in its body. */
  async notGitError(body?: AsyncIterable<Buffer>): Promise<GitError> {
    const type = this.secrets.hide(this.message.headers['content-type'] ?? '').split(';')[0]
    return new GitError(
      'PROTOCOL_ERROR',
      `${this.source.name} answered with ${type || 'no content type'}, not with git's protocol; check the URL, and ${SIGN_IN_ADVICE}${await this.reason(body)}`,
    )
  }

  /** The error for a redirect to a URL that is not in a repository, such as a sign-in page. */
  async notRepository({ isPush }: { isPush?: boolean }): Promise<GitError> {
    const { status } = this
    const error = new GitError(
      (status !== 401 && codes[status]) || 'HTTP_ERROR',
      `${this.source.name} is not a repository (HTTP ${status}${await this.reason()}); ${SIGN_IN_ADVICE}`,
    )
    return isPush && status >= 500 ? outcomeUnknown(error) : error
  }

  /** The error for any other status. */
  statusError(reason: string, context: StatusContext): GitError {
    const { status } = this
    const message = `${this.source.name} answered HTTP ${status}${reason}${this.#advice(context)}`
    // Object stores such as S3 return 403 for a missing file.
    if (context.isFile && status === 403) return new GitError('NOT_FOUND', message)
    const error = new GitError(errorCodeOf(status), message)
    // After a gateway's error, the server behind it may still apply the push.
    return context.isPush && (status >= 500 || status === 303) ? outcomeUnknown(error) : error
  }

  #advice(context: StatusContext): string {
    const { status } = this
    const { location } = this.message.headers
    if (isRedirect(status) && location)
      return `, a redirect to ${this.secrets.hide(displayLocation(this.source.url, location))} that we may not follow; ${SIGN_IN_ADVICE}, or else see http.followRedirects`
    if (status === 411) return "; raise http.postBuffer above the request's size"
    if (status === 404) return '; check the URL, and that you may see this repository'
    return status === 401 ? this.#adviceOnCredentials(context) : ''
  }

  #adviceOnCredentials({ isRedirectTarget, sentCredentials, isBodyLost }: StatusContext): string {
    const schemes = this.challenges.join()
    const unknown = /\b(Negotiate|NTLM|Digest)\b/i.exec(schemes)
    if (unknown && !/\b(Basic|Bearer)\b/i.test(schemes))
      return `; it wants ${unknown[0]} authentication, and only Basic and Bearer are supported`
    if (sentCredentials) return '; check the credentials'
    if (isBodyLost)
      return "; it asks too late for a streamed pack, so set a fixed 'auth' or 'credentials.proactive'"
    return isRedirectTarget
      ? '; credentials do not follow a redirect, so use this URL itself if you trust it'
      : "; give valid credentials in the URL, by a credential helper or in the option 'auth'"
  }
}

/** Text has no control character below the tab. Side-band packets and packs do. */
const isBinary = (bytes: Buffer): boolean => bytes.some((byte) => byte < 0x09)

/** Returns at least `length` bytes and puts them back, or fewer if the stream ends first. */
function peek(stream: Readable, length: number): Promise<Buffer> {
  return new Promise((resolve, reject) => {
    let head = Buffer.alloc(0)
    const stopWatching = finished(stream, (error) => (error ? reject(error) : resolve(head)))
    stream.on('data', function onData(chunk: Buffer) {
      head = Buffer.concat([head, chunk])
      if (head.length < length) return
      stopWatching()
      stream.pause().off('data', onData).unshift(head)
      resolve(head)
    })
  })
}

export function proxyError(destination: string, status: number): GitError {
  return status === 407
    ? new GitError(
        'AUTH_FAILED',
        `cannot reach ${destination}; check the user and password in the proxy's URL`,
      )
    : new GitError(
        'CONNECTION_FAILED',
        `cannot reach ${destination}, which answered HTTP ${status}`,
      )
}

/**
 * Milliseconds to wait before retry number `count` (from 0), or undefined if the status is not one
 * to retry.
 */
export function retryDelay(
  { statusCode, headers }: IncomingMessage,
  count: number,
  limits: Limits,
): number | undefined {
  if (statusCode !== 429 && statusCode !== 503) return undefined
  const value = headers['retry-after'] ?? ''
  const delay = /^\d+(\.\d+)?$/.test(value) ? Number(value) * 1000 : Date.parse(value) - Date.now()
  if (Number.isNaN(delay)) return backoff(count, limits)
  checkLimit(
    limits,
    'retryAfter',
    delay,
    `ms to wait, says the Retry-After of an HTTP ${statusCode}`,
  )
  return Math.max(0, delay)
}

/** Milliseconds to wait before retry number `count` (from 0), if the server does not say. */
export function backoff(count: number, limits: Limits): number {
  return Math.min(FIRST_RETRY_DELAY_MS * 2 ** count, limits.retryAfter)
}
