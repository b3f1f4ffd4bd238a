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

interface Head {
  method: 'GET' | 'POST'
  headers: OutgoingHttpHeaders
  isFresh: boolean
}

const moduleFor = (url: URL): Promise<Pick<typeof import('node:http'), 'Agent' | 'request'>> =>
  url.protocol === 'https:' ? import('node:https') : import('node:http')

/** Node takes only a whole number, and reads 0 as its own default. */
const maxHeaderSize = ({ headerBytes }: Limits): number =>
  Math.min(Math.max(Math.floor(headerBytes), 1), 2 ** 31 - 1)

/** The way to one origin: direct, through a proxy, or by the caller's agent. */
export class Connector {
  readonly proxy?: URL
  readonly #login?: Authenticator
  #offer?: CredentialCandidate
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
    this.#login = new Authenticator(link, this.proxy, secrets, {
      credentials,
      proactiveSources: credentials && 'all',
      isRedirectTarget: true,
    })
  }

  /** `isFresh` rules out a kept connection of ours, which the other end may be closing. */
  async open(url: URL, { method, headers, isFresh }: Head): Promise<ClientRequest> {
    const { proxy, options } = this
    this.#offer = await this.#login?.current()
    const given = typeof options.agent === 'function' ? options.agent(url) : options.agent
    const agent = given ?? (await (this.#agent ??= this.#createAgent()))
    const forwarder = this.#isForwarded ? proxy : undefined
    const [{ request }, tls] = [await moduleFor(forwarder ?? url), await this.#tls()]
    if (isFresh && !given)
      for (const socket of Object.values(agent.freeSockets).flat()) socket?.destroy()

    const { signal, limits } = this.link.wire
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

  /** Notes whether the proxy let a request through. After a refusal, tells whether to try again. */
  async reportProxyAuth(worked: boolean): Promise<boolean> {
    if (worked) await this.#login?.approve(this.#offer)
    return !worked && Boolean(await this.#login?.reject(this.#offer))
  }

  close(): void {
    this.#agent?.then((agent) => agent.destroy(), ignore)
  }

  /** An HTTP proxy is handed plain requests. All others go through a tunnel. */
  get #isForwarded(): boolean {
    return this.origin.protocol === 'http:' && Boolean(this.proxy?.protocol.startsWith('http'))
  }

  #proxyHeaders(): OutgoingHttpHeaders {
    return this.#offer
      ? { 'proxy-authorization': authorizationHeader(this.#offer.credentials) }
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
        credentials: this.#offer?.credentials,
        isSecure,
        signal,
      })
    }
    const { HttpsProxyAgent } = await import('https-proxy-agent')
    // The signal reaches a connection that is still waiting for its tunnel.
    const connection = { ...this.options.proxyTls, keepAlive, signal }
    return new HttpsProxyAgent(proxy.origin, { ...connection, headers: () => this.#proxyHeaders() })
  }
}
