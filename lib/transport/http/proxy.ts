import { BlockList, isIP } from 'node:net'
import { GitError } from '../../errors.js'
import { bareHost, displayUrl } from '../url.js'
import type { HttpOptions } from './options.js'

/** The proxy through which to reach `url`, if any. */
export function proxyFor(url: URL, { proxy, noProxy = '' }: HttpOptions): URL | undefined {
  if (!proxy) return undefined
  const host = bareHost(url).replace(/\.$/, '')
  const isExempt = noProxy
    .split(/[\s,]+/)
    .some((pattern) => matchesNoProxy(pattern.toLowerCase(), host))
  return isExempt ? undefined : parseProxy(proxy.trim())
}

/** Parses as curl does: the scheme is optional, and the default port is 1080 except for https. */
function parseProxy(text: string): URL {
  const href = /^[a-z][a-z0-9]*:\/\//i.test(text) ? text : `http://${text}`
  const url = URL.canParse(href) ? new URL(href) : undefined
  if (!url?.hostname || !/^(https?|socks(4a?|5h?)?):$/.test(url.protocol)) {
    throw new GitError(
      'INVALID_URL',
      `cannot use '${displayUrl(href)}' as a proxy; write [http|https|socks5://][user:password@]host:port`,
    )
  }
  if (!url.port && url.protocol !== 'https:' && !/:0*80(\/[^@]*)?$/.test(href)) url.port = '1080'
  return url
}

function matchesNoProxy(pattern: string, host: string): boolean {
  if (pattern === '*') return true
  const family = isIP(host)
  if (!family) {
    const domain = pattern.replace(/^\*?\.|\.$/g, '')
    return domain !== '' && `.${host}`.endsWith(`.${domain}`)
  }
  const width = family === 4 ? 32 : 128
  const [address, bits = String(width)] = pattern.replace(/[[\]]/g, '').split('/')
  if (isIP(address) !== family || !/^\d+$/.test(bits) || Number(bits) > width) return false
  const range = new BlockList()
  const type = family === 4 ? 'ipv4' : 'ipv6'
  range.addSubnet(address, Number(bits), type)
  return range.check(host, type)
}
