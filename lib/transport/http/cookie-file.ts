// See git-config(1), "http.cookieFile".
import { isDate } from 'node:util/types'
import { Cookie } from 'tough-cookie'
import { GitError } from '../../errors.js'

const HTTP_ONLY = '#HttpOnly_'
/** The last second that a Date can hold. */
const MAX_EXPIRY = 8.64e12
const netscape = /^(\S+)\t(true|false)\t(\/[^\t]*)\t(true|false)\t(\d+)\t([^\t]*)\t?([^\t]*)$/i

/**
 * Parses Netscape's format, or `Set-Cookie` lines. Like git it skips other lines, but it throws if
 * the file has only those. `name` is for messages, which never quote the text.
 */
export function parseCookieFile(text: string, name: string): Cookie[] {
  const cookies: Cookie[] = []
  let firstInvalidLine: number | undefined
  for (const [index, line] of text.split('\n').entries()) {
    const httpOnly = line.trim().startsWith(HTTP_ONLY)
    const content = line.trim().slice(httpOnly ? HTTP_ONLY.length : 0)
    const header = /^set-cookie:(.*)/i.exec(content)
    // A dump of a response's headers has other lines too.
    if (!header && /^(#|$|HTTP\/|[\w-]+: )/.test(content)) continue
    const cookie = header ? Cookie.parse(header[1]) : fromFields(content, httpOnly)
    if (cookie) cookies.push(cookie)
    else firstInvalidLine ??= index + 1
  }
  if (cookies.length > 0 || firstInvalidLine === undefined) return cookies
  throw new GitError(
    'INVALID_CONFIG',
    `line ${firstInvalidLine} of '${name}' is not a cookie; write domain, TRUE or FALSE, path, TRUE or FALSE, expiry, name and value, with tabs between`,
  )
}

function fromFields(line: string, httpOnly: boolean): Cookie | undefined {
  // Copying from a web page turns tabs into spaces.
  const match = netscape.exec(line) ?? netscape.exec(line.replace(/\s+/g, '\t'))
  if (!match) return undefined
  const [, domain, subdomains, path, secure, expiry, key, value] = match
  return new Cookie({
    key,
    value,
    path,
    httpOnly,
    domain: domain.replace(/^\./, '').toLowerCase(),
    hostOnly: subdomains.toUpperCase() === 'FALSE',
    secure: secure.toUpperCase() === 'TRUE',
    expires:
      Number(expiry) === 0 ? 'Infinity' : new Date(Math.min(Number(expiry), MAX_EXPIRY) * 1000),
  })
}

export function formatCookieFile(cookies: readonly Cookie[]): string {
  const flag = (value: boolean): string => String(value).toUpperCase()
  const lines = cookies.flatMap((cookie) => {
    const expiry =
      cookie.expiryTime(isDate(cookie.creation) ? cookie.creation : undefined) ?? Infinity
    const fields = [
      `${cookie.httpOnly ? HTTP_ONLY : ''}${cookie.hostOnly ? '' : '.'}${cookie.domain ?? ''}`,
      flag(!cookie.hostOnly),
      cookie.path,
      flag(cookie.secure),
      expiry === Infinity ? 0 : Math.floor(Math.min(expiry / 1000, MAX_EXPIRY)),
      cookie.key,
      cookie.value,
    ].join('\t')
    // A cookie that could not be parsed again is left out.
    return expiry > Date.now() && netscape.test(fields) ? `${fields}\n` : []
  })
  return `# Netscape HTTP Cookie File\n\n${lines.join('')}`
}
