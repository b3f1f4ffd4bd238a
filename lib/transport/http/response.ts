import type { IncomingMessage } from 'node:http'
import { pipeline } from 'node:stream'
import { createGunzip } from 'node:zlib'
import { GitError, type GitErrorCode, outcomeUnknown } from '../../errors.js'
import type { Limits } from '../../limits.js'
import { decodeText } from '../../object/text.js'
import { ignore } from '../../stream/callbacks.js'
import type { Readable } from '../../stream/classes.js'
import type { Secrets } from '../secrets.js'
import { displayUrl } from '../url.js'
import { isRedirect } from './redirect.js'

const codes: Record<number, GitErrorCode | undefined> = {
  401: 'AUTH_FAILED',
  403: 'AUTH_FAILED',
  404: 'NOT_FOUND',
  410: 'NOT_FOUND',
}

/** What decides the meaning of a status. */
interface Circumstances {
  isPush?: boolean
  isFile?: boolean
  isStranger: boolean
  hasOffered: boolean
  /** The body has gone, and nobody can make it again. */
  isSpent: boolean
}

/** A response's body, and the words for it if it is not what we wanted. */
export class Response {
  /** The media type, without parameters. */
  readonly type: string
  readonly body: Readable

  constructor(
    private readonly message: IncomingMessage,
    private readonly secrets: Secrets,
    private readonly limits: Limits,
  ) {
    const { headers } = message.on('error', ignore)
    const isGzipped = headers['content-encoding']?.endsWith('gzip')
    this.type = (headers['content-type'] ?? '').split(';')[0].trim().toLowerCase()
    this.body = isGzipped ? pipeline(message, createGunzip(), ignore) : message
  }

  get challenges(): string[] {
    return this.message.headersDistinct['www-authenticate'] ?? []
  }

  /** Consumes the body. If it is plain text, gives what it says, after a colon. */
  async reason(body: AsyncIterable<Buffer> = this.body): Promise<string> {
    const { reasonBytes } = this.limits
    let bytes = Buffer.alloc(0)
    try {
      // Reading well past the cut keeps it from halving a secret, which would then go unseen.
      for await (const chunk of body)
        if ((bytes = Buffer.concat([bytes, chunk])).length > 4 * reasonBytes) break
    } catch {
      // The status says enough.
    }
    const whole = this.type === 'text/plain' || this.type === '' ? decodeText(bytes) : ''
    const text = this.secrets.hide(whole).slice(0, reasonBytes).replace(/\r/g, '').trim()
    return text && `: ${text}`
  }

  /** The error for a status of 200 with something else in its body. */
  async notGit(url: string, body?: AsyncIterable<Buffer>): Promise<GitError> {
    return new GitError(
      'PROTOCOL_ERROR',
      `${url} answered with ${this.type || 'no content type'}, not with git's protocol; check the URL, and give credentials if that is a login page${await this.reason(body)}`,
    )
  }

  /** The error for any other status. */
  refusal(url: string, reason: string, circumstances: Circumstances): GitError {
    const { statusCode: status = 0 } = this.message
    const message = `${url} answered HTTP ${status}${reason}${this.#advice(circumstances)}`
    // Object stores such as S3 say 403 for a file that they lack.
    if (circumstances.isFile && status === 403) return new GitError('NOT_FOUND', message)
    const error = new GitError(codes[status] ?? 'HTTP_ERROR', message)
    // A gateway that gives up does not stop the server behind it.
    return circumstances.isPush && (status >= 500 || status === 303) ? outcomeUnknown(error) : error
  }

  #advice({ isStranger, hasOffered, isSpent }: Circumstances): string {
    const { statusCode: status = 0, headers } = this.message
    if (isRedirect(status) && headers.location)
      return `, a redirect to ${this.secrets.hide(displayUrl(headers.location))} that we may not follow; see http.followRedirects`
    if (status === 411) return "; raise http.postBuffer above the request's size"
    if (status === 404) return '; check the URL, and that you may see this repository'
    if (status !== 401) return ''
    const schemes = this.challenges.join()
    const unknown = /\b(Negotiate|NTLM|Digest)\b/i.exec(schemes)
    if (unknown && !/\b(Basic|Bearer)\b/i.test(schemes))
      return `; it wants ${unknown[0]} authentication, and only Basic and Bearer are supported`
    if (hasOffered) return '; check the credentials'
    if (isSpent)
      return "; it asks too late for a streamed pack, so set a fixed 'auth' or 'credentials.proactive'"
    return isStranger
      ? '; credentials do not follow a redirect, so use this URL itself if you trust it'
      : "; give valid credentials in the URL, by a credential helper or in the option 'auth'"
  }
}

export function proxyRefusal(way: string, status: number): GitError {
  return status === 407
    ? new GitError(
        'AUTH_FAILED',
        `cannot reach ${way}; check the user and password in the proxy's URL`,
      )
    : new GitError('CONNECTION_FAILED', `cannot reach ${way}, which answered HTTP ${status}`)
}
