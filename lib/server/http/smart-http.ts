// The smart HTTP server, apart from any one HTTP API. See gitprotocol-http(5), "Smart Clients" and
// the "Smart Service" sections.
import { GitError, type GitErrorCode } from '../../errors.js'
import { FLUSH, line } from '../../protocol/packet.js'
import { formatPacket } from '../../protocol/pkt-line.js'
import { attempt } from '../../util/callbacks.js'
import type { Writable } from '../../util/classes.js'
import type { DispatcherOptions } from '../dispatcher-options.js'
import { refusalMessage, ServiceDispatcher } from '../dispatcher.js'
import type { ServerStream } from '../options.js'
import { serveOverStreams } from '../serve-over-streams.js'
import { checkPostRequest, gunzipped, type HttpAccess, type HttpRequest } from './request.js'

/** The options of `httpHandler` and `webHandler`. `R` is the type of `access.request`. */
export interface SmartHttpOptions<R> extends DispatcherOptions<HttpAccess<R>> {
  /**
   * Called before each request is served. If it returns false the response is 401, and git prompts
   * for credentials. If it throws `REJECTED` the response is 403, with the error's message.
   */
  authorize?: (access: HttpAccess<R>) => boolean | Promise<boolean>
}

/** @internal What the server needs of a response. */
export interface HttpReply {
  /** It closes without finishing if the client leaves. */
  readonly body: Writable
  isHeadSent(): boolean
  /** The head is sent with the first bytes of the body. */
  setHead(status: number, headers: Record<string, string>): void
}

const statusByErrorCode: Partial<Record<GitErrorCode, number>> = {
  PROTOCOL_ERROR: 400,
  AUTH_FAILED: 401,
  REJECTED: 403,
  NOT_FOUND: 404,
  TIMEOUT: 408,
  LIMIT_EXCEEDED: 413,
  BUSY: 503,
}
const headersByStatus: Partial<Record<number, Record<string, string>>> = {
  401: { 'www-authenticate': 'Basic realm="git", charset="UTF-8"' },
  503: { 'retry-after': '5' },
}
const NO_CACHE = { 'cache-control': 'no-cache, max-age=0, must-revalidate' }

/** @internal */
export class SmartHttpServer<R> {
  readonly #dispatcher: ServiceDispatcher<HttpAccess<R>>
  readonly #authorize: SmartHttpOptions<R>['authorize']

  constructor(options: SmartHttpOptions<R>) {
    const { authorize, allowPush = authorize !== undefined } = options
    this.#dispatcher = new ServiceDispatcher('http', { ...options, allowPush })
    this.#authorize = authorize
  }

  /** Serves a request that `parseGitRequest` has accepted. */
  serve(access: HttpAccess<R>, request: HttpRequest, reply: HttpReply): void {
    const authorize = this.#authorize
    void this.#dispatcher.serve({
      access,
      stateless: request.method === 'POST' ? 'request' : 'advertisement',
      refuse: (error) => refuse(reply, error),
      async authorize() {
        checkPostRequest(request, access.service)
        if (!authorize || (await attempt("the 'authorize' function", () => authorize(access))))
          return
        throw new GitError('AUTH_FAILED', 'valid credentials are needed')
      },
      connect: (server) => this.#connect(server, access, request, reply),
    })
  }

  async #connect(
    server: ServerStream,
    { service, version }: HttpAccess<R>,
    request: HttpRequest,
    reply: HttpReply,
  ): Promise<GitError | undefined> {
    const { limits, timeout } = this.#dispatcher
    const isPost = request.method === 'POST'
    let failure: GitError | undefined
    void server.done.then((error) => (failure = error))
    const begin = (): Buffer[] => {
      if (failure?.code === 'BUSY' && !needsErrorPacket(request)) throw failure
      const type = `application/x-${service}-${isPost ? 'result' : 'advertisement'}`
      reply.setHead(200, { 'content-type': type, ...NO_CACHE })
      const hasServiceLine = !isPost && (version < 2 || service === 'git-receive-pack')
      return hasServiceLine ? [line(`# service=${service}`), FLUSH].flatMap(formatPacket) : []
    }
    const inflated = isPost ? gunzipped(request, limits) : undefined
    const input = isPost ? (inflated ?? request.body()) : undefined
    const streams = { input, output: reply.body, begin }
    const error = await serveOverStreams(server, streams, { limits, timeout })
    inflated?.destroy()
    if (error) refuse(reply, error)
    return error
  }
}

/** Git neither repeats a POST after a 503 nor shows its text. It does show an error packet. */
function needsErrorPacket(request: HttpRequest): boolean {
  return /^git\/(?!.*git-duplex)/.test(request.header('user-agent') ?? '')
}

function refuse(reply: HttpReply, error: GitError): void {
  if (reply.isHeadSent()) reply.body.destroy()
  else sendText(reply, statusByErrorCode[error.code] ?? 500, refusalMessage(error))
}

/** @internal Responds to a request that is not part of the smart protocol. */
export function refuseOtherRequest({ url }: HttpRequest, reply: HttpReply): void {
  if (/\/info\/refs\?(?:.*&)?service=/.test(url))
    sendText(reply, 403, 'the service must be git-upload-pack or git-receive-pack')
  else sendText(reply, 404, "not found; this server speaks only git's smart protocol")
}

function sendText(reply: HttpReply, status: number, text: string): void {
  reply.setHead(status, {
    ...headersByStatus[status],
    'content-type': 'text/plain; charset=utf-8',
    'x-content-type-options': 'nosniff',
    ...NO_CACHE,
  })
  reply.body.end(`${text}\n`)
}
