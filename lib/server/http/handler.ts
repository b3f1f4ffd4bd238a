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

export interface HttpHandlerOptions extends DispatcherOptions<HttpAccess> {
  /**
   * Asked before each request is served. False answers 401, so that git asks for credentials.
   * Throwing a `REJECTED` error answers 403 with its message.
   */
  authorize?: (access: HttpAccess) => boolean | Promise<boolean>
}

export type HttpHandler = (
  request: IncomingMessage,
  response: ServerResponse,
  next?: () => void,
) => void

const statuses: Partial<Record<GitErrorCode, number>> = {
  PROTOCOL_ERROR: 400,
  AUTH_FAILED: 401,
  REJECTED: 403,
  NOT_FOUND: 404,
  TIMEOUT: 408,
  LIMIT_EXCEEDED: 413,
}
const NO_CACHE = 'no-cache, max-age=0, must-revalidate'

/** Serves git's smart HTTP for `node:http` or a framework on it. Other URLs go to `next`, or else get 404. */
export function httpHandler(options: HttpHandlerOptions): HttpHandler {
  const { authorize, allowPush = authorize !== undefined } = options
  const dispatcher = new ServiceDispatcher('http', { ...options, allowPush })
  const { limits, timeout } = dispatcher

  return (request, response, next) => {
    const access = parseGitRequest(request)
    if (!access) {
      if (next) next()
      else if (/\/info\/refs\?(?:.*&)?service=/.test(request.url ?? ''))
        answer(response, 403, 'the service must be git-upload-pack or git-receive-pack')
      else answer(response, 404, "not found; this server speaks only git's smart protocol")
      return
    }
    const { service, version } = access
    const isPost = request.method === 'POST'
    const refuse = (error: GitError): void => {
      if (response.headersSent) response.destroy()
      else answer(response, statuses[error.code] ?? 500, refusalMessage(error))
    }
    const begin = (): Buffer[] => {
      const type = `application/x-${service}-${isPost ? 'result' : 'advertisement'}`
      // Koa presets 404.
      response.statusCode = 200
      response.setHeader('content-type', type).setHeader('cache-control', NO_CACHE)
      const hasBanner = !isPost && (version < 2 || service === 'git-receive-pack')
      return hasBanner ? [line(`# service=${service}`), FLUSH].flatMap(formatPacket) : []
    }
    response.once('finish', () => dropRest(request))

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

function answer(response: ServerResponse, status: number, text: string): void {
  if (status === 401) response.setHeader('www-authenticate', 'Basic realm="git", charset="UTF-8"')
  response.writeHead(status, {
    'content-type': 'text/plain; charset=utf-8',
    'x-content-type-options': 'nosniff',
    'cache-control': NO_CACHE,
  })
  response.end(`${text}\n`)
}

/** A client may read our answer only once it has sent everything. It gets a little time for that. */
function dropRest(request: IncomingMessage): void {
  request.removeAllListeners('data').resume()
  if (request.complete) return
  const { socket } = request
  const cut = (): void => {
    if (!request.complete) socket.destroy()
  }
  setTimeout(cut, LINGER_MS).unref()
}
