import { GitError } from '../../errors.js'
import type { Remote } from '../../operations/remote-config.js'
import type { ConnectOptions } from '../../transport/options.js'
import { parseWebUrl } from '../../transport/url.js'
import type { CommandContext } from '../context.js'
import { credentialSources } from './credentials.js'
import { proxyTls, serverTls } from './tls.js'
import { UrlSettings } from './url-match.js'

/** Git raises a smaller buffer to one packet. */
const MIN_POST_BUFFER = 65520

/** The `http.*` and `credential.*` settings, which FTP shares. */
export async function httpOptions(
  context: CommandContext,
  href: string,
  remote?: Remote,
): Promise<ConnectOptions> {
  const { config } = context
  const url = parseWebUrl(href)
  const settings = new UrlSettings(config, 'http', url)
  const proxy = remote?.setting('proxy').at(-1) ?? settings.text('proxy') ?? proxyVariable(url)
  const proactive = /^(basic|auto)$/.test(settings.text('proactiveAuth') ?? '')
  const isInitial = (settings.text('followRedirects') ?? 'initial') === 'initial'
  const hasSpeedLimit = (settings.number('lowSpeedLimit', 'GIT_HTTP_LOW_SPEED_LIMIT') ?? 0) > 0
  const seconds = (name: string, variable: string): number | undefined => {
    const amount = settings.number(name, variable)
    return amount && Math.max(0, amount * 1000)
  }
  const atLeast = (least: number, amount?: number): number | undefined =>
    amount === undefined ? undefined : Math.max(least, amount)

  return {
    credentials: (credentialUrl) => ({
      ...credentialSources(context, new URL(credentialUrl)),
      proactive,
    }),
    headers: parseHeaders(settings.list('extraHeader')),
    userAgent: settings.text('userAgent', 'GIT_HTTP_USER_AGENT'),
    followRedirects: isInitial ? 'initial' : settings.flag('followRedirects'),
    proxy,
    noProxy: process.env.no_proxy ?? process.env.NO_PROXY,
    tls: await serverTls(context, settings, url),
    proxyTls: /^https:/i.test(proxy ?? '') ? await proxyTls(context, settings) : undefined,
    cookieFile: settings.path('cookieFile'),
    saveCookies: settings.flag('saveCookies'),
    postBuffer: atLeast(MIN_POST_BUFFER, settings.number('postBuffer')),
    maxRequests: atLeast(1, settings.number('maxRequests', 'GIT_HTTP_MAX_REQUESTS')),
    timeout: hasSpeedLimit ? seconds('lowSpeedTime', 'GIT_HTTP_LOW_SPEED_TIME') : undefined,
    limits: {
      retries: atLeast(0, settings.number('maxRetries', 'GIT_HTTP_MAX_RETRIES')),
      retryAfter: seconds('maxRetryTime', 'GIT_HTTP_MAX_RETRY_TIME'),
    },
  }
}

/** `HTTP_PROXY` in capitals is never read: under CGI, a request's `Proxy` header would set it. */
function proxyVariable({ protocol }: URL): string | undefined {
  const name = `${protocol.slice(0, -1)}_proxy`
  const names = [name, name === 'http_proxy' ? name : name.toUpperCase(), 'all_proxy', 'ALL_PROXY']
  return names.map((variable) => process.env[variable]).find(Boolean)
}

function parseHeaders(lines: readonly string[]): Record<string, string[]> {
  const headers = new Map<string, string[]>()
  for (const line of lines) {
    const colon = line.indexOf(':')
    if (colon < 1)
      throw new GitError('INVALID_CONFIG', "a value of http.extraHeader is not 'Name: value'")
    const [name, value] = [line.slice(0, colon).trim(), line.slice(colon + 1).trim()]
    if (value) headers.set(name, [...(headers.get(name) ?? []), value])
  }
  return Object.fromEntries(headers)
}
