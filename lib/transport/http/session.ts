import { setMaxListeners } from 'node:events'
import type { OutgoingHttpHeaders } from 'node:http'
import { setTimeout as sleep } from 'node:timers/promises'
import { GitError, toGitError } from '../../errors.js'
import { checkLimit } from '../../limits.js'
import { onAbort } from '../../stream/abort.js'
import type { Link } from '../../wire/link.js'
import type { ConnectOptions } from '../connect.js'
import { offTheClock } from '../patience.js'
import { Secrets } from '../secrets.js'
import { displayUrl, parseWebUrl } from '../url.js'
import { baseOf, follow, isRedirect, locate } from './redirect.js'
import { proxyRefusal, Response } from './response.js'
import { retryDelay } from './retry.js'
import { type Body, send } from './send.js'
import { Site } from './site.js'

export interface Request {
  /** Within the repository or, after a slash, on its server. */
  path: string
  headers?: OutgoingHttpHeaders
  /** Makes it a POST. */
  body?: Body
  /** It changes the remote, so it is never repeated once the server may have acted on it. */
  isPush?: boolean
  /** It asks for a plain file, which may be redirected anywhere without moving the repository. */
  isFile?: boolean
}

/** The requests of one exchange with one repository, over connections that it keeps alive. */
export class HttpSession {
  readonly #secrets = new Secrets()
  /** The repository's URL, after redirects. */
  base: URL
  #hasAsked = false
  readonly #sites = new Map<string, Site>()

  constructor(
    private readonly link: Link,
    href: string,
    private readonly options: ConnectOptions,
  ) {
    const url = (this.base = parseWebUrl(href))
    this.#sites.set(url.origin, new Site(link, url, this.#secrets, options))
    for (const value of url.searchParams.values()) this.#secrets.suspect(value)
    link.censor = (packet) => this.#secrets.censor(packet)
    // Each request and tunnel under way listens.
    setMaxListeners(0, link.wire.signal)
    onAbort(link.wire.signal, () => this.close())
  }

  /** For messages. */
  get url(): string {
    return displayUrl(this.base.href)
  }

  /** Gives a successful response, or throws with the server's reason. */
  async request(request: Request): Promise<Response> {
    const { limits, signal } = this.link.wire
    const { followRedirects = 'initial' } = this.options
    const mayRedirect = followRedirects === 'initial' ? !this.#hasAsked : followRedirects
    const canResend = !request.body || Buffer.isBuffer(request.body)
    const canRepeat = canResend && !request.isPush
    const method = request.body ? 'POST' : 'GET'
    this.#hasAsked = true

    for (let url = locate(this.base, request.path), redirects = 0, retries = 0, resets = 0; ;) {
      const site = this.#siteOf(url, request)
      const { route, login } = site
      if (!canResend) await this.#heedFirstTry(url, site)
      const offer = await login.current()
      const headers = { ...(await site.headersFor(url, offer)), ...request.headers }
      const outgoing = await route.open(url, { method, headers, isFresh: !canRepeat || resets > 0 })
      const way = route.proxy ? `${this.url} through the proxy ${route.proxy.host}` : this.url
      const outcome = await send(this.link, outgoing, request.body, way)
      if ('error' in outcome) {
        if (outcome.isStale && canRepeat && resets++ <= limits.retries) continue
        throw outcome.error
      }
      if ('proxyStatus' in outcome) {
        if (outcome.proxyStatus === 407 && (await route.settle(false)) && canResend) continue
        throw proxyRefusal(way, outcome.proxyStatus)
      }

      const { statusCode: status = 0, headers: heard } = outcome.response
      const response = new Response(outcome.response, this.#secrets, limits)
      await route.settle(true)
      await site.remember(url, heard['set-cookie'])
      if (redirects > 0 && !request.isFile && (status === 200 || status === 401))
        this.#move(url, request.path)
      if (status === 200) {
        await login.accept(offer)
        return response
      }

      const [reason, { challenges }] = [await response.reason(), response]
      const mayRetry = canRepeat && retries < limits.retries
      const delay = mayRetry ? retryDelay(outcome.response, retries, limits) : undefined
      // A 303 says that the server has acted.
      const isMoved = isRedirect(status) && !(request.isPush && status === 303)
      if (delay !== undefined) {
        retries++
        await offTheClock(this.link, sleep(delay, null, { signal }))
      } else if (isMoved && heard.location && mayRedirect && canResend) {
        checkLimit(limits, 'redirects', ++redirects, 'redirects')
        url = follow(url, heard.location, (text) => this.#secrets.hide(text))
      } else if (status !== 401 || !canResend || !(await login.refuse(offer, challenges))) {
        const { tries } = this.options
        const facts = {
          isStranger: site.isStranger,
          hasOffered: !!offer,
          isSpent: !canResend && !tries,
        }
        const error = response.refusal(this.url, reason, { ...request, ...facts })
        if (status !== 401 || canResend) throw error
        if (tries && !login.wasChallenged) tries.refusal = { origin: url.origin, challenges, error }
        else if (offer?.settle) await offTheClock(this.link, offer.settle(false))
        throw error
      }
    }
  }

  /** The error for a body that failed after its head had arrived. */
  brokeOff(cause: unknown): GitError {
    return toGitError(cause, 'CONNECTION_CLOSED', `the response from ${this.url} broke off`)
  }

  close(): void {
    for (const site of this.#sites.values()) site.route.close()
  }

  /** On a second try, looks for the credentials that the first was refused for. */
  async #heedFirstTry({ origin }: URL, { login }: Site): Promise<void> {
    const { refusal } = this.options.tries ?? {}
    if (refusal?.origin !== origin || login.wasChallenged) return
    if (!(await login.refuse(await login.current(), refusal.challenges))) throw refusal.error
  }

  #siteOf(url: URL, { path }: Request): Site {
    const site =
      this.#sites.get(url.origin) ??
      new Site(this.link, baseOf(url, path) ?? url, this.#secrets, this.options, true)
    this.#sites.set(url.origin, site)
    return site
  }

  /** Later requests go where this one was redirected. */
  #move(url: URL, path: string): void {
    const base = baseOf(url, path)
    if (!base) {
      throw new GitError(
        'HTTP_ERROR',
        `${this.url} redirects to ${this.#secrets.hide(displayUrl(url.href))}, which is not a repository; if that is a login page, give credentials`,
      )
    }
    this.base = base
  }
}
