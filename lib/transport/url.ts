// See git-fetch(1), "GIT URLS".
import { resolve } from 'node:path'
import { GitError } from '../errors.js'
import { homeFolder } from '../util/account.js'
import { isUrl } from '../util/check-options.js'
import { percentDecode } from '../util/text.js'

/** A remote's address, parsed as git parses it. */
export interface RemoteUrl {
  /** In lower case: `ssh` for `host:path` too, and `file` for a path. */
  scheme: string
  user?: string
  /** Without the brackets of an IPv6 address. */
  host: string
  port?: number
  /** With percent-escapes decoded. */
  path: string
  /** The original text, which may contain secrets. Show only `redact(href)`. */
  href: string
}

const withScheme = /^([a-z][a-z0-9+.-]*):\/\/([^/]*)(.*)$/is
const scpLike = /^((?:[^/:@[]*@)?\[[^/\]]*\]|[^/:]*):(.*)$/s

/**
 * Returns a URL without its password, or a token in place of its user, for a message or a stored
 * file.
 */
export function redact(href: string): string {
  const match = /^([a-z][a-z0-9+.-]*:\/\/)([^/]*|[^/:[]*:(?!\d+\/)[^@]*)@(.*)$/is.exec(href)
  if (!match || /^file:/i.test(href)) return href
  const [, scheme, userInfo, rest] = match
  return /ssh/i.test(scheme) ? `${scheme}${userInfo.split(':')[0]}@${rest}` : scheme + rest
}

/** Like `redact`, but also removes an HTTP query, where some hosts take a token. */
export function displayUrl(href: string): string {
  return redact(href).replace(/^(https?:[^?]*)\?.*$/is, '$1')
}

export function invalidUrl(href: string, why: string): GitError {
  return new GitError('INVALID_URL', `cannot use '${displayUrl(href)}' as a remote: ${why}`)
}

export function parseUrl(address: string | URL): RemoteUrl {
  const href = typeof address === 'string' || isUrl(address) ? String(address) : ''
  if (href === '' || href.includes('\0')) throw invalidUrl(href, 'give a URL or a path')

  const full = withScheme.exec(href)
  if (full) {
    const scheme = full[1].toLowerCase().replace(/^(git\+ssh|ssh\+git)$/, 'ssh')
    const path = percentDecode(full[3])
    if (scheme === 'file') return { scheme, host: '', path: path || percentDecode(full[2]), href }
    return checkSshOrGitUrl({ scheme, ...parseAuthority(full[2], href, percentDecode), path, href })
  }
  const isDrive = process.platform === 'win32' && /^[a-z]:/i.test(href)
  const scp = isDrive ? null : scpLike.exec(href)
  if (!scp) return { scheme: 'file', host: '', path: href, href }
  return checkSshOrGitUrl({
    scheme: 'ssh',
    ...parseAuthority(scp[1], href, (text) => text),
    path: scp[2],
    href,
  })
}

function parseAuthority(
  authority: string,
  href: string,
  decode: (text: string) => string,
): Pick<RemoteUrl, 'user' | 'host' | 'port'> {
  // Brackets hold an IPv6 address or, in `[user@host:port]:path`, everything.
  const bare = authority.replace(/^(.*@)?\[([^\]:]*(?::\d*)?|[^\]]*@[^\]]*)\]$/s, '$1$2')
  const at = bare.lastIndexOf('@')
  const match = /^(?:\[([^\]]+)\]|([^:]*))(?::(\d*))?$|^([0-9a-f:]+)$/is.exec(bare.slice(at + 1))
  const groups: (string | undefined)[] = match ?? []
  const port = groups[3] ? Number(groups[3]) : undefined
  if (!match || (port !== undefined && port > 65535))
    throw invalidUrl(
      href,
      'its host or port is malformed; write host or host:port, with a port up to 65535',
    )
  const user = at < 0 ? undefined : decode(bare.slice(0, at).split(':')[0])
  return { user, host: decode(groups[1] ?? groups[2] ?? match[4]), port }
}

function checkSshOrGitUrl(url: RemoteUrl): RemoteUrl {
  if (url.scheme !== 'ssh' && url.scheme !== 'git') return url
  const path = url.path.replace(/^\/~/, '~')
  if (!url.host) throw invalidUrl(url.href, `it has no host; write ${url.scheme}://host/path`)
  if (!path) throw invalidUrl(url.href, `it has no path; write ${url.scheme}://host/path`)
  if ([url.user, url.host, path].some((part) => part?.startsWith('-'))) {
    throw invalidUrl(
      url.href,
      "a user, host or path that starts with '-' could be taken for an option",
    )
  }
  // ssh may expand these into a shell command, such as a ProxyCommand.
  if (/[\0- \x7f'"`$;&<>|(){}]/.test(url.host + (url.user ?? ''))) {
    throw invalidUrl(url.href, 'its user or host has a character that a shell would act on')
  }
  return { ...url, path }
}

/** The absolute path that a path or a file:// URL names. */
export function localPath({ path }: RemoteUrl): string {
  return resolve(path.replace(/^~(?=\/|$)/, () => homeFolder() ?? '~'))
}

/** `host` or `host:port`, with an IPv6 address in brackets. */
export function hostAndPort({ host, port }: RemoteUrl): string {
  return (host.includes(':') ? `[${host}]` : host) + (port === undefined ? '' : `:${port}`)
}

/** Parses an http or ftp URL as browsers and curl do. */
export function parseWebUrl(href: string): URL {
  if (URL.canParse(href)) return new URL(href)
  throw invalidUrl(
    href,
    'it is not a well-formed URL; check the host, and percent-encode any password',
  )
}

/** The host's name, or its address without brackets. */
export function bareHost({ hostname }: URL): string {
  return hostname.replace(/^\[|\]$/g, '')
}
