// The smart HTTP server for `node:http`.
import type { IncomingMessage, ServerResponse } from 'node:http'
import { LINGER_MS } from '../../protocol/connection.js'
import type { HttpReply } from './reply.js'
import type { HttpRequest } from './request.js'
import { refuseOtherRequest, type SmartHttpOptions, SmartHttpServer } from './smart-http.js'

/** The options of `httpHandler`. */
export type HttpHandlerOptions = SmartHttpOptions<IncomingMessage>

/** A request listener for `node:http`, which also works as Express-style middleware. */
export type HttpHandler = (
  request: IncomingMessage,
  response: ServerResponse,
  next?: () => void,
) => void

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
  const server = new SmartHttpServer(options)
  return (request, response, next) => {
    const message = describeRequest(request)
    const serve = server.route(message, request)
    if (serve) {
      response.once('finish', () => discardBody(request))
      serve(replyWith(response))
    } else if (next) next()
    else refuseOtherRequest(message, replyWith(response))
  }
}

function describeRequest(request: IncomingMessage): HttpRequest {
  return {
    method: request.method ?? '',
    url: request.url ?? '',
    address: request.socket.remoteAddress,
    header: (name) => request.headers[name]?.toString(),
    location: () => ({
      isSecure: 'encrypted' in request.socket && request.socket.encrypted === true,
      host: request.headers.host ?? request.headers[':authority']?.toString() ?? '',
      // Express and Fastify keep it there.
      path: (request as { originalUrl?: string }).originalUrl ?? request.url ?? '',
    }),
    isBodyRead: () => request.readableDidRead,
    body: () => request,
  }
}

function replyWith(response: ServerResponse): HttpReply {
  return {
    body: response,
    isHeadSent: () => response.headersSent,
    setHead(status, headers) {
      response.statusCode = status
      for (const [name, value] of Object.entries(headers)) response.setHeader(name, value)
    },
  }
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
