// The smart HTTP server. See gitprotocol-http(5), "Smart Clients" and the "Smart Service" sections.
import type { IncomingMessage, ServerResponse } from 'node:http'
import { GitError, type GitErrorCode } from '../../errors.js'
import { LINGER_MS } from '../../protocol/connection.js'
import { FLUSH, line } from '../../protocol/packet.js'
import { formatPacket } from '../../protocol/pkt-line.js'
import { attempt } from '../../util/callbacks.js'
import type { DispatcherOptions } from '../dispatcher-options.js'
import { refusalMessage, ServiceDispatcher } from '../dispatcher.js'
import { serveOverStreams } from '../serve-over-streams.js'
import { checkPostRequest, type HttpAccess, parseGitRequest, requestBody } from './request.js'

/** The options of `httpHandler`. */
export interface HttpHandlerOptions extends DispatcherOptions<HttpAccess> {
  /**
   * Called before each request is served. If it returns false the response is 401, and git prompts
   * for credentials. If it throws `REJECTED` the response is 403, with the error's message.
   */
  authorize?: (access: HttpAccess) => boolean | Promise<boolean>
}

/** A request listener for `node:http`, which also works as Express-style middleware. */
export type HttpHandler = (
  request: IncomingMessage,
  response: ServerResponse,
  next?: () => void,
) => void

const statusByErrorCode: Partial<Record<GitErrorCode, number>> = {
  PROTOCOL_ERROR: 400,
  AUTH_FAILED: 401,
  REJECTED: 403,
  NOT_FOUND: 404,
  TIMEOUT: 408,
  LIMIT_EXCEEDED: 413,
}
const NO_CACHE = 'no-cache, max-age=0, must-revalidate'

/**
 * Returns a request listener that serves git's smart HTTP protocol. Other requests are passed to
 * `next`, or get a 404 if there is no `next`.
 *
 * Throws `INVALID_ARGUMENT` for a bad option. The errors of requests are passed to `log`.
 *
 * @example
 * const handler = httpHandler({ open: (name) => openRepository(`repos/${name}`) })
 * // Without `requestTimeout: 0`, Node ends a push after five minutes.
 * createServer({ requestTimeout: 0 }, handler).listen(8080, '127.0.0.1')
 */
export function httpHandler(options: HttpHandlerOptions): HttpHandler {
  const { authorize, allowPush = authorize !== undefined } = options
  const dispatcher = new ServiceDispatcher('http', { ...options, allowPush })
  const { limits, timeout } = dispatcher

  return (request, response, next) => {
    const access = parseGitRequest(request)
    if (!access) {
      if (next) next()
      else if (/\/info\/refs\?(?:.*&)?service=/.test(request.url ?? ''))
        sendText(response, 403, 'the service must be git-upload-pack or git-receive-pack')
      else sendText(response, 404, "not found; this server speaks only git's smart protocol")
      return
    }
    const { service, version } = access
    const isPost = request.method === 'POST'
    const refuse = (error: GitError): void => {
      if (response.headersSent) response.destroy()
      else sendText(response, statusByErrorCode[error.code] ?? 500, refusalMessage(error))
    }
    const begin = (): Buffer[] => {
      const type = `application/x-${service}-${isPost ? 'result' : 'advertisement'}`
      // Koa presets 404.
      response.statusCode = 200
      response.setHeader('content-type', type).setHeader('cache-control', NO_CACHE)
      const hasServiceLine = !isPost && (version < 2 || service === 'git-receive-pack')
      return hasServiceLine ? [line(`# service=${service}`), FLUSH].flatMap(formatPacket) : []
    }
    response.once('finish', () => discardBody(request))

    void dispatcher.serve({
      access,
      stateless: isPost ? 'request' : 'advertisement',
      refuse,
      async authorize() {
        checkPostRequest(access)
        if (!authorize || (await attempt("the 'authorize' function", () => authorize(access))))
          return
        throw new GitError('AUTH_FAILED', 'valid credentials are needed')
      },
      async connect(server) {
        const input = isPost ? requestBody(request, limits) : undefined
        const error = await serveOverStreams(
          server,
          { input, output: response, begin },
          { limits, timeout },
        )
        if (input !== request) input?.destroy()
        if (error) refuse(error)
        return error
      },
    })
  }
}

function sendText(response: ServerResponse, status: number, text: string): void {
  if (status === 401) response.setHeader('www-authenticate', 'Basic realm="git", charset="UTF-8"')
  response.writeHead(status, {
    'content-type': 'text/plain; charset=utf-8',
    'x-content-type-options': 'nosniff',
    'cache-control': NO_CACHE,
  })
  response.end(`${text}\n`)
}

/**
 * Discards the rest of the request body, because a client may read the response only once it has
 * sent everything. Closes the socket if the body has not ended after `LINGER_MS`.
 */
function discardBody(request: IncomingMessage): void {
  request.removeAllListeners('data').resume()
  if (request.complete) return
  const { socket } = request
  const closeIfIncomplete = (): void => {
    if (!request.complete) socket.destroy()
  }
  setTimeout(closeIfIncomplete, LINGER_MS).unref()
}
