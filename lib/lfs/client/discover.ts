// Finds a remote's LFS endpoint. See git-lfs's docs/api/server-discovery.md, and git-lfs-config(5).
import { GitError } from '../../errors.js'
import { canonicalKey, parseConfig } from '../../store/config/parse.js'
import { hostAndPort, parseUrl, parseWebUrl } from '../../transport/url.js'
import type { Operation } from '../objects/messages.js'
import type { LfsRemote } from './options.js'

/** Of the keys that git-lfs accepts in `.lfsconfig`, those that say where the objects are. */
const SAFE_KEY = /^(?:lfs\.(?:url|pushurl|gitprotocol)|remote\..+\.lfsurl)$/s
const WEB_SCHEME = /^https?$/

export interface LfsEndpoint {
  /** HTTP, ssh, or a repository on disk or in S3. */
  url: string
  /** `peer` is a `.lfsconfig`. With `remote`, `url` is the git remote's own. */
  namedBy: 'user' | 'peer' | 'remote'
  /** The scheme that replaces git://. */
  gitProtocol: string
}

export async function discoverEndpoint(
  { url, name, config, readLfsConfig, isMirror }: LfsRemote,
  operation: Operation,
  given?: string,
): Promise<LfsEndpoint> {
  let committed: Map<string, string> | undefined
  async function setting(
    key: string,
  ): Promise<{ value: string; namedBy: 'user' | 'peer' } | undefined> {
    const own = config?.get(key)
    if (own) return { value: own, namedBy: 'user' }
    committed ??= safeSettings((await readLfsConfig?.()) ?? '')
    const value = committed.get(canonicalKey(key))
    return value ? { value, namedBy: 'peer' } : undefined
  }

  if (given) return { url: given, namedBy: 'user', gitProtocol: 'https' }
  const gitProtocol = (await setting('lfs.gitProtocol'))?.value === 'http' ? 'http' : 'https'
  for (const key of keysFor(operation, name)) {
    if (isMirror && key === 'lfs.url') continue
    const found = await setting(key)
    if (found?.namedBy === 'peer') checkPeersUrl(key, found.value)
    if (found) return { url: found.value, namedBy: found.namedBy, gitProtocol }
  }
  return { url, namedBy: 'remote', gitProtocol }
}

/** In order of precedence. A clone would name the source of a download `origin`. */
function keysFor(operation: Operation, name: string | undefined): string[] {
  if (operation === 'download') return ['lfs.url', `remote.${name ?? 'origin'}.lfsurl`]
  const own = name === undefined ? [] : [`remote.${name}.lfspushurl`, `remote.${name}.lfsurl`]
  return ['lfs.pushurl', 'lfs.url', ...own]
}

/** Includes are not followed, and every other key is ignored. */
function safeSettings(text: string): Map<string, string> {
  const entries = parseConfig(text, "the repository's .lfsconfig")
  return new Map(
    entries.flatMap(({ key, value }) => (SAFE_KEY.test(key) && value ? [[key, value]] : [])),
  )
}

/** A peer must not make us read or write this machine's files, or the user's buckets. */
function checkPeersUrl(key: string, url: string): void {
  const { scheme } = parseUrl(url)
  if (WEB_SCHEME.test(scheme) || scheme === 'ssh') return
  throw new GitError(
    'INVALID_CONFIG',
    `${key} in the repository's .lfsconfig is not an http, https or ssh URL; if you trust it, set it in your own config`,
  )
}

/**
 * The HTTP URL that stands for a remote, and to whose origin its credentials belong. Undefined for a
 * remote that is not on a server.
 */
export function webUrlOf(address: string, gitProtocol: string): URL | undefined {
  const url = parseUrl(address)
  if (WEB_SCHEME.test(url.scheme)) return parseWebUrl(address)
  if (url.scheme !== 'ssh' && url.scheme !== 'git') return undefined
  const origin =
    url.scheme === 'ssh'
      ? `https://${hostAndPort({ ...url, port: undefined })}`
      : `${gitProtocol}://${hostAndPort(url)}`
  return Object.assign(parseWebUrl(origin), { pathname: url.path })
}

/** The URL of the API, unless `git-lfs-authenticate` gives another. */
export function apiUrlOf({ url, namedBy, gitProtocol }: LfsEndpoint): URL | undefined {
  const web = webUrlOf(url, gitProtocol)
  if (!web || namedBy !== 'remote') return web
  const pathname = `${web.pathname.replace(/\/$/, '').replace(/\.git$/, '')}.git/info/lfs`
  return Object.assign(web, { pathname, username: '', password: '' })
}
