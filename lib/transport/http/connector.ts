import type { Agent, ClientRequest, OutgoingHttpHeaders } from 'node:http'
import type { RequestOptions } from 'node:https'
import { isIP } from 'node:net'
import type { Limits } from '../../limits.js'
import type { Link } from '../../protocol/link.js'
import { ignore } from '../../util/callbacks.js'
import { Authenticator, authorizationHeader } from '../auth/authenticator.js'
import type { CredentialCandidate } from '../auth/options.js'
import type { Secrets } from '../secrets.js'
import { bareHost } from '../url.js'
import type { HttpOptions } from './options.js'
import { proxyFor } from './proxy.js'

interface RequestHead {
  method: 'GET' | 'POST' | 'PUT'
  headers: OutgoingHttpHeaders
  isFresh: boolean
  /** Ends the request. The default is the link's signal. */
  signal?: AbortSignal
}

const moduleFor = (url: URL): Promise<Pick<typeof import('node:http'), 'Agent' | 'request'>> =>
  url.protocol === 'https:' ? import('node:https') : import('node:http')

/** Node takes only a whole number, and reads 0 as its own default. */
const maxHeaderSize = ({ headerBytes }: Limits): number =>
  Math.min(Math.max(Math.floor(headerBytes), 1), 2 ** 31 - 1)

/** Opens requests to one origin: directly, through a proxy, or with the caller's agent. */
export class Connector {
  readonly proxy?: URL
  readonly #authenticator?: Authenticator
  #candidate?: CredentialCandidate
  #agent?: Promise<Agent>

  constructor(
    private readonly link: Link,
    private readonly origin: URL,
    secrets: Secrets,
    private readonly options: HttpOptions,
  ) {
    this.proxy = options.agent ? undefined : proxyFor(origin, options)
    // As in git, only a proxy with a user name is sent credentials.
    if (!this.proxy?.username) return
    const { credentials } = options
    this.#authenticator = new Authenticator(link, this.proxy, secrets, {
      credentials,
      proactiveSources: credentials && 'all',
      isRedirectTarget: true,
    })
  }

  /** `isFresh` forces a new connection, since the server may be closing one that was kept alive. */
  async open(
    url: URL,
    { method, headers, isFresh, signal = this.link.wire.signal }: RequestHead,
  ): Promise<ClientRequest> {
    const { proxy, options } = this
    this.#candidate = await this.#authenticator?.current()
    const given = typeof options.agent === 'function' ? options.agent(url) : options.agent
    const agent = given ?? (await this.#ownAgent())
    const forwarder = this.#isForwarded ? proxy : undefined
    const [{ request }, tls] = [await moduleFor(forwarder ?? url), await this.#tls()]
    if (isFresh && !given)
      for (const socket of Object.values(agent.freeSockets).flat()) socket?.destroy()

    const { limits } = this.link.wire
    const common = { agent, method, headers, signal, maxHeaderSize: maxHeaderSize(limits) }
    if (!forwarder) return request(url, { ...tls, ...common })
    return request(forwarder.origin, {
      ...options.proxyTls,
      ...common,
      path: url.href,
      servername: isIP(bareHost(forwarder)) ? '' : forwarder.hostname,
      headers: { host: url.host, ...headers, ...this.#proxyHeaders() },
    } as RequestOptions)
  }

  /**
   * Records whether the proxy accepted the credentials. After a refusal, returns whether there are
   * others to try.
   */
  async reportProxyAuth(worked: boolean): Promise<boolean> {
    if (worked) await this.#authenticator?.approve(this.#candidate)
    return !worked && Boolean(await this.#authenticator?.reject(this.#candidate))
  }

  close(): void {
    this.#agent?.then((agent) => agent.destroy(), ignore)
  }

  /**
   * Whether an HTTP proxy forwards the requests, as it does for http:// URLs. Otherwise a proxy
   * opens a tunnel.
   */
  get #isForwarded(): boolean {
    return this.origin.protocol === 'http:' && Boolean(this.proxy?.protocol.startsWith('http'))
  }

  #proxyHeaders(): OutgoingHttpHeaders {
    return this.#candidate
      ? { 'proxy-authorization': authorizationHeader(this.#candidate.credentials) }
      : {}
  }

  async #tls(): Promise<RequestOptions | undefined> {
    const { tls } = this.options
    if (!this.proxy || this.origin.protocol !== 'https:') return tls
    // In a tunnel to an IP address, Node would expect the proxy's name on the certificate.
    const { checkServerIdentity } = await import('node:tls')
    const host = bareHost(this.origin)
    return { ...tls, checkServerIdentity: (_, peer) => checkServerIdentity(host, peer) }
  }

  #ownAgent(): Promise<Agent> {
    this.#agent ??= this.#createAgent()
    return this.#agent
  }

  async #createAgent(): Promise<Agent> {
    const { proxy } = this
    const { signal } = this.link.wire
    const keepAlive = true
    if (!proxy || this.#isForwarded)
      return new (await moduleFor(proxy ?? this.origin)).Agent({ keepAlive })
    if (proxy.protocol.startsWith('socks')) {
      const { useSocksProxy } = await import('./socks.js')
      const agent = new (await moduleFor(this.origin)).Agent({ keepAlive })
      const isSecure = this.origin.protocol === 'https:'
      return useSocksProxy(agent, {
        proxy,
        credentials: this.#candidate?.credentials,
        isSecure,
        signal,
      })
    }
    const { HttpsProxyAgent } = await import('https-proxy-agent')
    // The signal also ends a connection that is still waiting for its tunnel.
    const connection = { ...this.options.proxyTls, keepAlive, signal }
    return new HttpsProxyAgent(proxy.origin, { ...connection, headers: () => this.#proxyHeaders() })
  }
}
