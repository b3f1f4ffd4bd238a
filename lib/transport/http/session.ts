import { setMaxListeners } from 'node:events'
import type { OutgoingHttpHeaders } from 'node:http'
import { setTimeout as sleep } from 'node:timers/promises'
import { isDeepStrictEqual } from 'node:util'
import { type GitError, outcomeUnknown, toGitError } from '../../errors.js'
import { checkLimit } from '../../limits.js'
import type { Link } from '../../protocol/link.js'
import { onAbort } from '../../util/abort.js'
import type { CredentialCandidate } from '../auth/options.js'
import type { ConnectOptions } from '../options.js'
import type { Secrets } from '../secrets.js'
import { displayUrl, parseWebUrl } from '../url.js'
import { withoutTimeout } from '../without-timeout.js'
import { Origin } from './origin.js'
import { isRedirect, redirectTarget, repositoryUrlOf, urlInRepository } from './redirect.js'
import { HttpResponse, proxyError, retryDelay } from './response.js'
import { type RequestBody, type SendFailure, sendRequest } from './send.js'

export interface HttpRequest {
  /** Within the repository or, after a slash, on its server. */
  path: string
  headers?: OutgoingHttpHeaders
  /** Makes it a POST. */
  body?: RequestBody
  /** It changes the remote, so it is never repeated once the server may have acted on it. */
  isPush?: boolean
  /** It asks for a plain file, which may be redirected anywhere without moving the repository. */
  isFile?: boolean
}

/** The state of one request, across its redirects and repeats. */
interface Attempt {
  readonly request: HttpRequest
  readonly mayRedirect: boolean
  url: URL
  redirects: number
  retries: number
  resets: number
}

/** A response, and the credentials that were sent for it. */
interface Reply {
  response: HttpResponse
  site: Origin
  offer?: CredentialCandidate
}

/** A streamed body is gone once it has been sent. */
const canResend = ({ body }: HttpRequest): boolean => !body || Buffer.isBuffer(body)
const canRepeat = (request: HttpRequest): boolean => canResend(request) && !request.isPush

/** Git takes any 2xx. For a GET, all but 200 and 203 would pass off no content, or a part, as a file. */
function isSuccess({ body }: HttpRequest, status: number): boolean {
  return body ? status >= 200 && status < 300 : status === 200 || status === 203
}

/** The requests of one exchange with one repository, over connections that it keeps alive. */
export class HttpSession {
  /** The repository's URL, after redirects. */
  base: URL
  readonly #typedUrl: string
  #hasAsked = false
  readonly #sites = new Map<string, Origin>()

  constructor(
    private readonly link: Link,
    href: string,
    private readonly secrets: Secrets,
    private readonly options: ConnectOptions,
  ) {
    this.base = parseWebUrl(href)
    this.#typedUrl = displayUrl(this.base.href)
    this.#sites.set(this.base.origin, new Origin(link, this.base, secrets, options))
    for (const value of this.base.searchParams.values()) secrets.suspect(value)
    // Each request and tunnel under way listens.
    setMaxListeners(0, link.wire.signal)
    onAbort(link.wire.signal, () => this.close())
  }

  /** Gives a successful response, or throws with the server's reason. */
  async request(request: HttpRequest): Promise<HttpResponse> {
    const { followRedirects = 'initial' } = this.options
    const mayRedirect = followRedirects === 'initial' ? !this.#hasAsked : followRedirects
    const url = urlInRepository(this.base, request.path)
    const attempt = { request, mayRedirect, url, redirects: 0, retries: 0, resets: 0 }
    this.#hasAsked = true

    for (;;) {
      const reply = await this.#send(attempt)
      if (!reply) continue
      const { response, site, offer } = reply
      if (await this.#waitToRetry(attempt, response)) continue
      if (await this.#followRedirect(attempt, response)) continue
      await this.#moveBase(attempt, response)
      if (isSuccess(request, response.status)) {
        await site.authenticator.approve(offer)
        return response
      }
      await this.#authenticateOrThrow(attempt, reply)
    }
  }

  /** The error for a body that failed after its head had arrived. */
  interruptedError(cause: unknown): GitError {
    return toGitError(
      cause,
      'CONNECTION_CLOSED',
      `the response from ${this.#display(this.base)} broke off`,
    )
  }

  close(): void {
    for (const site of this.#sites.values()) site.connector.close()
  }

  /** Sends the request once. Returns nothing if it never reached the server, and may be sent again. */
  async #send(attempt: Attempt): Promise<Reply | undefined> {
    const { request, url } = attempt
    const { limits } = this.link.wire
    const site = this.#siteOf(url, request)
    const { connector, authenticator } = site
    if (!canResend(request)) await this.#skipRefusedCredentials(url, site)
    const offer = await authenticator.current()
    const head = {
      method: request.body ? 'POST' : 'GET',
      headers: { ...(await site.headersFor(url, offer)), ...request.headers },
      isFresh: !canRepeat(request) || attempt.resets > 0,
    } as const
    const { name, way } = this.#describe(attempt, connector.proxy)
    const outcome = await sendRequest(this.link, () => connector.open(url, head), request.body, way)
    if ('error' in outcome) {
      this.#throwUnlessStale(attempt, outcome)
      return undefined
    }
    if ('proxyStatus' in outcome) {
      if (
        outcome.proxyStatus === 407 &&
        (await connector.reportProxyAuth(false)) &&
        canResend(request)
      )
        return undefined
      throw proxyError(way, outcome.proxyStatus)
    }
    const response = new HttpResponse(outcome.response, { url, name }, this.secrets, limits)
    await connector.reportProxyAuth(true)
    await site.storeCookies(url, outcome.response.headers['set-cookie'])
    return { response, site, offer }
  }

  #throwUnlessStale(attempt: Attempt, { error, isStale }: SendFailure): void {
    const { request } = attempt
    // Headers over the limit are a response, so the server may have applied the push.
    if (request.isPush && error.code === 'LIMIT_EXCEEDED') throw outcomeUnknown(error)
    if (!isStale || !canRepeat(request) || attempt.resets > this.link.wire.limits.retries)
      throw error
    attempt.resets++
  }

  /** Waits as long as a busy server asks. Returns false if the request is not to be repeated. */
  async #waitToRetry(attempt: Attempt, response: HttpResponse): Promise<boolean> {
    const { limits, signal } = this.link.wire
    if (!canRepeat(attempt.request) || attempt.retries >= limits.retries) return false
    const delay = retryDelay(response.message, attempt.retries, limits)
    if (delay === undefined) return false
    attempt.retries++
    await response.reason()
    await withoutTimeout(this.link, sleep(delay, null, { signal }))
    return true
  }

  /** Points the attempt at a redirect's target. Returns false if there is none that may be followed. */
  async #followRedirect(attempt: Attempt, response: HttpResponse): Promise<boolean> {
    const { request } = attempt
    const { location } = response.message.headers
    // A 303 says that the server has acted.
    const isMoved = isRedirect(response.status) && !(request.isPush && response.status === 303)
    if (!isMoved || !location || !attempt.mayRedirect || !canResend(request)) return false
    await response.reason()
    attempt.url = redirectTarget(attempt.url, location, (text) => this.secrets.hide(text))
    attempt.redirects++
    const what = `redirects, the last to ${this.#display(attempt.url)}`
    checkLimit(this.link.wire.limits, 'redirects', attempt.redirects, what)
    return true
  }

  /** Later requests go where this one was redirected. Throws if that is no repository's URL. */
  async #moveBase({ request, url, redirects }: Attempt, response: HttpResponse): Promise<void> {
    if (redirects === 0 || request.isFile) return
    const base = repositoryUrlOf(url, request.path)
    if (!base) throw await response.notRepository(request)
    if (isSuccess(request, response.status)) this.base = base
  }

  /** Returns only after a 401 for which there are other credentials to try. */
  async #authenticateOrThrow({ request, url }: Attempt, reply: Reply): Promise<void> {
    const { response, site, offer } = reply
    const { status, challenges } = response
    const reason = await response.reason()
    if (
      status === 401 &&
      canResend(request) &&
      (await site.authenticator.reject(offer, challenges))
    )
      return
    const error = response.statusError(reason, {
      ...request,
      isRedirectTarget: site.isRedirectTarget,
      hasOffered: offer !== undefined,
      isSpent: !canResend(request) && !this.options.tries,
    })
    if (status === 401 && !canResend(request)) await this.#requestSecondTry(url, reply, error)
    throw error
  }

  /** After a 401 to a streamed body, has the operation start over if that could find other credentials. */
  async #requestSecondTry({ origin }: URL, reply: Reply, error: GitError): Promise<void> {
    const { response, site, offer } = reply
    const { tries, auth } = this.options
    // The other sources have been consulted once there was a challenge, but a function may renew a token.
    const mayFindOthers = !site.authenticator.wasChallenged || typeof auth === 'function'
    if (tries && !tries.refusal && mayFindOthers) {
      const { challenges } = response
      tries.refusal = { origin, challenges, credentials: offer?.credentials, error }
    } else if (offer?.report) await withoutTimeout(this.link, offer.report(false))
  }

  /** On a second try, moves on from the credentials that the first was refused with. */
  async #skipRefusedCredentials({ origin }: URL, { authenticator }: Origin): Promise<void> {
    const { refusal } = this.options.tries ?? {}
    if (refusal?.origin !== origin) return
    const offer = await authenticator.current()
    if (offer && !isDeepStrictEqual(offer.credentials, refusal.credentials)) return
    if (!(await authenticator.reject(offer, refusal.challenges))) throw refusal.error
  }

  #siteOf(url: URL, { path }: HttpRequest): Origin {
    const site =
      this.#sites.get(url.origin) ??
      new Origin(this.link, repositoryUrlOf(url, path) ?? url, this.secrets, this.options, true)
    this.#sites.set(url.origin, site)
    return site
  }

  /** For messages: `name` is the subject of a sentence, and `way` follows "the connection to". */
  #describe({ request, url, redirects }: Attempt, proxy?: URL): { name: string; way: string } {
    const base = this.#display(this.base)
    const through = proxy ? ` through the proxy ${proxy.host}` : ''
    if (redirects === 0) return { name: base, way: base + through }
    const target = this.#display(repositoryUrlOf(url, request.path) ?? url)
    return {
      name: `${base} redirects to ${target}, which`,
      way: `${target} (a redirect from ${base})${through}`,
    }
  }

  /** The server chooses the path of a redirect, and may put a secret there. */
  #display(url: URL): string {
    const shown = displayUrl(url.href)
    return shown === this.#typedUrl ? shown : this.secrets.hide(shown)
  }
}
