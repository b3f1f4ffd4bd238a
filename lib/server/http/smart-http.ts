// The smart HTTP server, apart from any one HTTP API. See gitprotocol-http(5), "Smart Clients" and
// the "Smart Service" sections.
import { GitError } from '../../errors.js'
import { FLUSH, line } from '../../protocol/packet.js'
import { formatPacket } from '../../protocol/pkt-line.js'
import { attempt } from '../../util/callbacks.js'
import { checkOptions } from '../../util/check-options.js'
import type { DispatcherOptions } from '../dispatcher-options.js'
import { refusalMessage, ServiceDispatcher } from '../dispatcher.js'
import type { ServerStream } from '../options.js'
import { serveOverStreams } from '../serve-over-streams.js'
import { type LfsServerOptions, parseLfsRequest } from './lfs-route.js'
import { headersByStatus, type HttpReply, statusByErrorCode } from './reply.js'
import {
  checkPostRequest,
  gunzipped,
  type HttpAccess,
  type HttpRequest,
  parseGitRequest,
} from './request.js'

/** The options of `httpHandler` and `webHandler`. `R` is the type of `access.request`. */
export interface SmartHttpOptions<R> extends DispatcherOptions<HttpAccess<R>> {
  /**
   * Called before each request is served. If it returns false the response is 401, and git prompts
   * for credentials. If it throws `REJECTED` the response is 403, with the error's message.
   */
  authorize?: (access: HttpAccess<R>) => boolean | Promise<boolean>
  /** Also serves Git LFS. For `authorize`, a download counts as a fetch and an upload as a push. */
  lfs?: boolean | LfsServerOptions<R>
}

const NO_CACHE = { 'cache-control': 'no-cache, max-age=0, must-revalidate' }

/** @internal */
export class SmartHttpServer<R> {
  readonly #dispatcher: ServiceDispatcher<HttpAccess<R>>
  readonly #authorize: SmartHttpOptions<R>['authorize']
  readonly #lfs?: LfsServerOptions<R>

  constructor(options: SmartHttpOptions<R>) {
    const { authorize, allowPush = authorize !== undefined } = options
    this.#dispatcher = new ServiceDispatcher('http', { ...options, allowPush })
    this.#authorize = authorize
    checkOptions(options, { lfs: ['boolean', 'object'] })
    if (options.lfs) this.#lfs = options.lfs === true ? {} : options.lfs
    checkOptions(this.#lfs ?? {}, { url: 'function', presign: 'boolean' })
  }

  /** Returns the function that serves a request, or undefined if it is not for this server. */
  route(message: HttpRequest, request: R): ((reply: HttpReply) => void) | undefined {
    const access = parseGitRequest(message, request)
    if (access) return (reply) => this.#serveGit(access, message, reply)
    const options = this.#lfs
    const route = options && parseLfsRequest(message, request)
    if (!route) return undefined
    const server = { dispatcher: this.#dispatcher, authorize: this.#checkAccess, options }
    return (reply) =>
      void import('./lfs.js').then(({ serveLfs }) => serveLfs(server, route, message, reply))
  }

  readonly #checkAccess = async (access: HttpAccess<R>): Promise<void> => {
    const authorize = this.#authorize
    if (!authorize || (await attempt("the 'authorize' function", () => authorize(access)))) return
    throw new GitError('AUTH_FAILED', 'valid credentials are needed')
  }

  #serveGit(access: HttpAccess<R>, request: HttpRequest, reply: HttpReply): void {
    void this.#dispatcher.serve({
      access,
      stateless: request.method === 'POST' ? 'request' : 'advertisement',
      refuse: (error) => refuse(reply, error),
      authorize: async () => {
        checkPostRequest(request, access.service)
        await this.#checkAccess(access)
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
