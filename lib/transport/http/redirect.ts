import { GitError } from '../../errors.js'
import { displayUrl } from '../url.js'

export const isRedirect = (status: number): boolean => [301, 302, 303, 307, 308].includes(status)

/** Returns the URL of a path in a repository. `base` is used as typed, except for a trailing slash. */
export function urlInRepository(base: URL, path: string): URL {
  if (path.startsWith('/')) return new URL(base.origin + path)
  const root = base.origin + base.pathname + base.search
  return new URL(`${root.replace(/\/+$/, '')}/${base.search ? path.replace('?', '&') : path}`)
}

/** The inverse of `urlInRepository`: returns the `base`, if `url` ends with `path`. */
export function repositoryUrlOf(url: URL, path: string): URL | undefined {
  const candidates = [
    [url.origin + url.pathname, `/${path.split('?')[0]}`],
    [url.origin + url.pathname + url.search, `/${path.replace('?', '&')}`],
  ]
  const found = candidates.find(([href, suffix]) => href.endsWith(suffix))
  return found && new URL(found[0].slice(0, -found[1].length))
}

/** A `Location` header for a message: absolute, and without the query, which may hold a token. */
export function displayLocation(from: URL, location: string): string {
  const href = URL.canParse(location, from.href) ? new URL(location, from).href : location
  return displayUrl(href).replace(/[?#].*/s, '')
}

/** Returns a redirect's target. Throws unless it is HTTPS, or both URLs are HTTP. */
export function redirectTarget(from: URL, location: string, hide: (text: string) => string): URL {
  const refuse = (why: string): GitError =>
    new GitError(
      'HTTP_ERROR',
      `${hide(displayUrl(from.href))} redirects to ${hide(displayLocation(from, location))}, ${why}`,
    )
  if (!URL.canParse(location, from.href)) throw refuse('which is not a URL')
  const to = new URL(location, from)
  if (to.protocol !== 'https:' && (to.protocol !== 'http:' || from.protocol !== 'http:'))
    throw refuse('which is not a safe kind of URL to follow')
  return Object.assign(to, { username: '', password: '', hash: '' })
}
