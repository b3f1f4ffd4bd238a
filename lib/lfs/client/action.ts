// Parses the links of a batch response, and the output of `git-lfs-authenticate`. See git-lfs's
// docs/api/batch.md, "Successful Responses".
import { validateHeaderName, validateHeaderValue } from 'node:http'
import { GitError } from '../../errors.js'
import { authorizationHeader } from '../../transport/auth/authenticator.js'
import { percentDecode } from '../../util/text.js'
import { fieldsOf } from '../objects/messages.js'

/** A link that expires within this time is renewed first, as in git-lfs. */
const EXPIRY_MARGIN_MS = 5000
/** These frame the message, so only the HTTP client may set them. */
const RESERVED_HEADER = /^(?:connection|content-length|expect|transfer-encoding|upgrade|proxy-.*)$/

/** A request that the server has prescribed. */
export interface Action {
  url: URL
  /** With names in lower case. */
  headers: Record<string, string>
  /** No credentials of the user's are needed. */
  isAuthenticated: boolean
  /** As `Date.now()`. */
  expires: number
}

/** `base` is the default `href`, and the base of a relative one. No error quotes the action. */
export function parseAction(value: unknown, base: URL, isAuthenticated = false): Action {
  const { href = '', header, expires_in: seconds, expires_at: time } = fieldsOf(value)
  const url = typeof href === 'string' && URL.canParse(href, base.href) && new URL(href, base)
  if (!url || !/^https?:$/.test(url.protocol))
    throw new GitError('PROTOCOL_ERROR', 'the LFS server gave a link that is not an HTTP URL')
  const expires =
    typeof seconds === 'number' && seconds !== 0
      ? Date.now() + seconds * 1000
      : Date.parse(typeof time === 'string' ? time : '')
  // Servers in Go send the year 1 for no time.
  return actionAt(url, parseHeaders(header), isAuthenticated, expires > 0 ? expires : Infinity)
}

/** A password in `url` becomes a header, so that no credential helper stores or erases it. */
export function actionAt(
  given: URL,
  headers: Record<string, string> = {},
  isAuthenticated = false,
  expires = Infinity,
): Action {
  const [username, password] = [given.username, given.password].map(percentDecode)
  const all = password
    ? { authorization: authorizationHeader({ username, password }), ...headers }
    : headers
  const url = Object.assign(new URL(given), { username: '', password: '', hash: '' })
  return { url, headers: all, isAuthenticated: isAuthenticated || 'authorization' in all, expires }
}

export function isExpired({ expires }: Action): boolean {
  return expires < Date.now() + EXPIRY_MARGIN_MS
}

function parseHeaders(header: unknown): Record<string, string> {
  const entries = Object.entries(fieldsOf(header)).map(([name, value]): [string, string] => {
    try {
      if (typeof value !== 'string') throw new TypeError('not a string')
      validateHeaderName(name)
      validateHeaderValue(name, value)
      return [name.toLowerCase(), value]
    } catch {
      throw new GitError('PROTOCOL_ERROR', 'the LFS server gave a header that HTTP does not allow')
    }
  })
  return Object.fromEntries(entries.filter(([name]) => !RESERVED_HEADER.test(name)))
}
