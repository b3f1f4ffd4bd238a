// See gitprotocol-http(5), "General Request Processing".
import { setMaxListeners } from 'node:events'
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
import { Origin } from './origin.js'
import { isRedirect, redirectTarget, repositoryUrlOf, urlInRepository } from './redirect.js'
import { canRepeat, canResend, headOf, type HttpRequest, isSuccess } from './request.js'
import { HttpResponse, proxyError, retryDelay } from './response.js'
import { type SendFailure, sendRequest } from './send.js'

/** The state of one request, across its redirects and repeats. */
interface Attempt {
  readonly request: HttpRequest
  readonly mayRedirect: boolean
  /** The origin before any redirect. */
  readonly origin: string
  url: URL
  redirects: number
  retries: number
  resets: number
}

/** A response, and the credentials that were sent for it. */
interface Reply {
  response: HttpResponse
  origin: Origin
  candidate?: CredentialCandidate
}

const usesCredentials = ({ request, url, origin }: Attempt): boolean =>
  !request.isAuthenticated || url.origin !== origin

/** The requests of one exchange with one repository, over connections that it keeps alive. */
export class HttpSession {
  /** The repository's URL, after redirects. */
  base: URL
  readonly #typedUrl: string
  #hasSentRequest = false
  readonly #origins = new Map<string, Origin>()

  constructor(
    private readonly link: Link,
    href: string,
    private readonly secrets: Secrets,
    private readonly options: ConnectOptions,
  ) {
    this.base = parseWebUrl(href)
    this.#typedUrl = displayUrl(this.base.href)
    this.#origins.set(
      this.base.origin,
      new Origin(link, this.base, secrets, options, options.isForeign),
    )
    for (const value of this.base.searchParams.values()) secrets.addParts(value)
    // Each open request and tunnel adds a listener.
    setMaxListeners(0, link.wire.signal)
    onAbort(link.wire.signal, () => this.close())
  }

  /** Returns a successful response, or throws with the server's reason. */
  async request(request: HttpRequest): Promise<HttpResponse> {
    const { followRedirects = 'initial' } = this.options
    const mayRedirect = followRedirects === 'initial' ? !this.#hasSentRequest : followRedirects
    const url = urlInRepository(request.origin ? new URL(request.origin) : this.base, request.path)
    const attempt = {
      request,
      mayRedirect,
      origin: url.origin,
      url,
      redirects: 0,
      retries: 0,
      resets: 0,
    }
    this.#hasSentRequest = true

    for (;;) {
      const reply = await this.#send(attempt)
      if (!reply) continue
      const { response, origin, candidate } = reply
      if (await this.#waitToRetry(attempt, response)) continue
      if (await this.#followRedirect(attempt, response)) continue
      await this.#moveBase(attempt, response)
      if (isSuccess(request, response.status)) {
        if (usesCredentials(attempt)) await origin.authenticator.approve(candidate)
        return response
      }
      if (!request.returnsFailure) await this.#authenticateOrThrow(attempt, reply)
      else if (await this.#hasOtherCredentials(attempt, reply)) await response.reason()
      else return response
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
    for (const origin of this.#origins.values()) origin.connector.close()
  }

  /** Sends the request once. Returns nothing if it never reached the server, and may be sent again. */
  async #send(attempt: Attempt): Promise<Reply | undefined> {
    const { request, url } = attempt
    const { limits } = this.link.wire
    const origin = this.#originOf(url, request)
    const { connector, authenticator } = origin
    if (!canResend(request)) await this.#skipRefusedCredentials(url, origin)
    const candidate = usesCredentials(attempt) ? await authenticator.current() : undefined
    const { method, headers } = headOf(request, url.origin !== attempt.origin)
    const head = {
      method,
      headers: { ...(await origin.headersFor(url, candidate)), ...headers },
      signal: request.signal,
      isFresh: !canRepeat(request) || attempt.resets > 0,
    } as const
    const { name, destination } = this.#describe(attempt, connector.proxy)
    const outcome = await sendRequest(
      this.link,
      () => connector.open(url, head),
      request.body,
      destination,
    )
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
      throw proxyError(destination, outcome.proxyStatus)
    }
    const response = new HttpResponse(outcome.response, { url, name }, this.secrets, limits)
    await connector.reportProxyAuth(true)
    await origin.storeCookies(url, outcome.response.headers['set-cookie'])
    return { response, origin, candidate }
  }

  #throwUnlessStale(attempt: Attempt, { error, isStale }: SendFailure): void {
    const { request } = attempt
    // Headers over the limit are a response, so the server may have applied the push.
    if (request.isPush && error.code === 'LIMIT_EXCEEDED') throw outcomeUnknown(error)
    if (!isStale || !canRepeat(request) || attempt.resets > this.link.wire.limits.retries)
      throw error
    attempt.resets++
  }

  /** Waits out a 429 or 503. Returns false if the request is not to be repeated. */
  async #waitToRetry(attempt: Attempt, response: HttpResponse): Promise<boolean> {
    const { limits, signal } = this.link.wire
    if (!canRepeat(attempt.request) || attempt.retries >= limits.retries) return false
    const delay = retryDelay(response.message, attempt.retries, limits)
    if (delay === undefined) return false
    attempt.retries++
    await response.reason()
    await this.link.withoutTimeout(sleep(delay, null, { signal: attempt.request.signal ?? signal }))
    return true
  }

  /** Points the attempt at a redirect's target. Returns false if there is none that may be followed. */
  async #followRedirect(attempt: Attempt, response: HttpResponse): Promise<boolean> {
    const { request } = attempt
    const { location } = response.message.headers
    // After a 303 the server has acted, so a push must not be sent again.
    const isMoved = isRedirect(response.status) && !(request.isPush && response.status === 303)
    if (!isMoved || !location || !attempt.mayRedirect || !canResend(request)) return false
    await response.reason()
    attempt.url = redirectTarget(attempt.url, location, (text) => this.secrets.hide(text))
    request.checkRedirect?.(attempt.url)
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

  async #hasOtherCredentials(
    attempt: Attempt,
    { response, origin, candidate }: Reply,
  ): Promise<boolean> {
    if (response.status !== 401 || !canResend(attempt.request) || !usesCredentials(attempt))
      return false
    return origin.authenticator.reject(candidate, response.challenges)
  }

  /** Returns only after a 401 for which there are other credentials to try. */
  async #authenticateOrThrow(attempt: Attempt, reply: Reply): Promise<void> {
    const { request, url } = attempt
    const { response, origin, candidate } = reply
    const { status } = response
    const reason = await response.reason()
    if (await this.#hasOtherCredentials(attempt, reply)) return
    const error = response.statusError(reason, {
      ...request,
      isRedirectTarget: origin.isRedirectTarget,
      sentCredentials: candidate !== undefined,
      isBodyLost: !canResend(request) && !this.options.tries,
    })
    if (status === 401 && !canResend(request)) await this.#requestSecondTry(url, reply, error)
    throw error
  }

  /**
   * After a 401 to a streamed body, makes `withPushRetry` start over if that could find other
   * credentials.
   */
  async #requestSecondTry(url: URL, reply: Reply, error: GitError): Promise<void> {
    const { response, origin, candidate } = reply
    const { tries, auth } = this.options
    // The other sources have been consulted once there was a challenge, but a function may renew a token.
    const mayFindOthers = !origin.authenticator.wasChallenged || typeof auth === 'function'
    if (tries && !tries.refusal && mayFindOthers) {
      const { challenges } = response
      tries.refusal = { origin: url.origin, challenges, credentials: candidate?.credentials, error }
    } else if (candidate?.report) await this.link.withoutTimeout(candidate.report(false))
  }

  /** On a second try, skips the credentials that were refused in the first. */
  async #skipRefusedCredentials({ origin }: URL, { authenticator }: Origin): Promise<void> {
    const { refusal } = this.options.tries ?? {}
    if (refusal?.origin !== origin) return
    const candidate = await authenticator.current()
    if (candidate && !isDeepStrictEqual(candidate.credentials, refusal.credentials)) return
    if (!(await authenticator.reject(candidate, refusal.challenges))) throw refusal.error
  }

  #originOf(url: URL, { path }: HttpRequest): Origin {
    const origin =
      this.#origins.get(url.origin) ??
      new Origin(this.link, repositoryUrlOf(url, path) ?? url, this.secrets, this.options, true)
    this.#origins.set(url.origin, origin)
    return origin
  }

  /** For messages: `name` is the subject of a sentence, and `destination` follows "the connection to". */
  #describe(
    { request, url, redirects }: Attempt,
    proxy?: URL,
  ): { name: string; destination: string } {
    const base = request.origin ?? this.#display(this.base)
    const through = proxy ? ` through the proxy ${proxy.host}` : ''
    if (redirects === 0) return { name: base, destination: base + through }
    const target = this.#display(repositoryUrlOf(url, request.path) ?? url)
    return {
      name: `${base} redirects to ${target}, which`,
      destination: `${target} (a redirect from ${base})${through}`,
    }
  }

  /** The server chooses the path of a redirect, and may put a secret there. */
  #display(url: URL): string {
    const shown = displayUrl(url.href)
    return shown === this.#typedUrl ? shown : this.secrets.hide(shown)
  }
}
