// The requests of an LFS client. `HttpSession` adds credentials, proxies, TLS and redirects.
import type { OutgoingHttpHeaders } from 'node:http'
import { abortError, GitError, toGitError } from '../../errors.js'
import type { Limits } from '../../limits.js'
import { Link } from '../../protocol/link.js'
import { checkAgent } from '../../transport/http/download.js'
import { errorCodeOf, type HttpResponse } from '../../transport/http/response.js'
import type { FileBody } from '../../transport/http/send.js'
import { HttpSession } from '../../transport/http/session.js'
import type { ConnectOptions } from '../../transport/options.js'
import { Secrets } from '../../transport/secrets.js'
import { displayUrl } from '../../transport/url.js'
import { onAbort, unlessAborted } from '../../util/abort.js'
import { IdleTimeout } from '../../util/idle-timeout.js'
import { type Fields, MEDIA_TYPE, readJson } from '../objects/messages.js'
import type { Action } from './action.js'

/** A response that is not a success. */
export class StatusError extends GitError {
  constructor(
    readonly status: number,
    message: string,
  ) {
    super(errorCodeOf(status), message)
  }
}

export interface LfsRequest {
  /** What is requested, for messages: "the LFS object 4d7a". */
  what: string
  headers?: OutgoingHttpHeaders
  body?: Buffer | FileBody
  signal?: AbortSignal
  /** Called with a successful response, before its body is read. */
  onResponse?: (response: HttpResponse) => void
}

/** Several requests may run at once. Each has its own idle timeout and signal. */
export class LfsHttpClient {
  readonly limits: Limits
  readonly #link: Link
  readonly #session: HttpSession
  readonly #secrets = new Secrets()

  /** Only the origin of `base` is sent the credentials in `options`. */
  constructor(
    private readonly base: URL,
    private readonly options: ConnectOptions,
  ) {
    this.#link = new Link({ ...options, timeout: undefined })
    this.limits = this.#link.wire.limits
    const followRedirects = options.followRedirects !== false
    this.#session = new HttpSession(this.#link, base.href, this.#secrets, {
      ...options,
      followRedirects,
    })
  }

  /** Yields the body of a successful response. */
  async *send(action: Action, request: LfsRequest): AsyncGenerator<Buffer> {
    const controller = new AbortController()
    const { signal } = controller
    const cancels = [request.signal, this.#link.wire.signal].map((each) =>
      onAbort(each, (fired) => controller.abort(abortError(fired))),
    )
    // A slow reader or source, a prompt and a wait before a retry are no timeout.
    let isLocalTurn = false
    const isWaiting = (): boolean => !isLocalTurn && !this.#link.isLocalTurn
    const idle = new IdleTimeout(this.options.timeout, isWaiting, (error) =>
      controller.abort(error),
    )
    function setTurn(isLocal: boolean): void {
      isLocalTurn = isLocal
      idle.touch()
    }
    async function* paced(
      chunks: AsyncIterable<Buffer>,
      isUpload: boolean,
    ): AsyncGenerator<Buffer> {
      setTurn(isUpload)
      for await (const chunk of chunks) {
        setTurn(!isUpload)
        yield chunk
        setTurn(isUpload)
      }
      setTurn(false)
    }

    const { body } = request
    const sent =
      body && !Buffer.isBuffer(body) ? { ...body, open: () => paced(body.open(), true) } : body
    let isComplete = false
    try {
      const response = await unlessAborted(
        this.#open(action, { ...request, body: sent, signal }),
        signal,
      )
      if (response.status >= 300) throw await this.#statusError(response, action, request)
      request.onResponse?.(response)
      yield* paced(response.body, false)
      isComplete = true
    } catch (error) {
      if (signal.aborted) throw abortError(signal)
      throw toGitError(
        error,
        'CONNECTION_CLOSED',
        `the response from ${action.url.origin} broke off`,
      )
    } finally {
      idle.stop()
      for (const cancel of cancels) cancel()
      if (!isComplete) controller.abort()
    }
  }

  /** Posts a JSON message, and yields the body of the response. */
  post(
    action: Action,
    message: object,
    request: Pick<LfsRequest, 'what' | 'signal'>,
  ): AsyncGenerator<Buffer> {
    const headers = { accept: MEDIA_TYPE, 'content-type': MEDIA_TYPE }
    return this.send(action, { ...request, headers, body: Buffer.from(JSON.stringify(message)) })
  }

  /** A server's text, for a message. */
  quote(text: unknown): string {
    return typeof text === 'string' && text
      ? `: ${this.#secrets.hide(text).slice(0, this.limits.reasonBytes)}`
      : ''
  }

  close(): void {
    this.#link.wire.stream.destroy()
  }

  #open({ url, headers, isAuthenticated }: Action, request: LfsRequest): Promise<HttpResponse> {
    const checkUrl = ({ origin }: URL): void => {
      if (origin !== this.base.origin || this.options.isForeign) checkAgent(this.options.agent)
    }
    checkUrl(url)
    return this.#session.request({
      ...request,
      path: url.pathname + url.search,
      origin: url.origin,
      originHeaders: headers,
      isAuthenticated,
      isFile: true,
      returnsFailure: true,
      checkRedirect: checkUrl,
    })
  }

  async #statusError(
    response: HttpResponse,
    { url, headers }: Action,
    { what }: LfsRequest,
  ): Promise<StatusError> {
    const { status, type, body } = response
    const tokens = new Secrets()
    for (const text of [url.search.slice(1), ...Object.values(headers)]) tokens.addParts(text)
    if (headers.authorization) tokens.addAuthorization(headers.authorization)
    const fields = type.endsWith('json')
      ? await readJson(body, this.limits, 'an error').catch((): Fields => ({}))
      : undefined
    const text = fields ? fields.message : (await response.reason()).slice(': '.length)
    const reason = this.quote(typeof text === 'string' && tokens.hide(text))
    const advice = adviceFor(status, url, this.base.origin, Boolean(this.options.isForeign))
    return new StatusError(
      status,
      `${url.origin} answered HTTP ${status} for ${what}${reason}${advice}`,
    )
  }
}

function adviceFor(status: number, url: URL, ownOrigin: string, isForeign: boolean): string {
  if (status === 401 && (isForeign || url.origin !== ownOrigin))
    return "; the remote's credentials are not sent there, so store some for that host in a credential helper"
  if (status === 401) return '; check the credentials'
  if (status === 404 && url.pathname.endsWith('/objects/batch'))
    return `; check that ${displayUrl(url.href)} is an LFS server's, or set lfs.url`
  return ''
}
