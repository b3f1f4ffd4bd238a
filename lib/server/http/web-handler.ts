// The smart HTTP server for the `Request` and `Response` of the Fetch standard.
import { onAbort } from '../../util/abort.js'
import type { HttpRequest } from './request.js'
import { refuseOtherRequest, type SmartHttpOptions, SmartHttpServer } from './smart-http.js'
import { WebReply, WebRequestBody } from './web-streams.js'

/** The options of `webHandler`. They are those of `httpHandler`, with a web `Request`. */
export type WebHandlerOptions = SmartHttpOptions<Request>

/** A handler for Hono, `Bun.serve`, `Deno.serve` and others that use the Fetch standard's types. */
export type WebHandler = (request: Request) => Promise<Response>

/**
 * Returns a function from a `Request` to a `Response` that serves git's smart HTTP protocol. Other
 * requests get a 404. Both bodies are streamed. The work on a request stops when its signal fires,
 * its body fails, or the response's body is cancelled. `access.address` is not set, since a
 * `Request` has none.
 *
 * Throws `INVALID_ARGUMENT` for a bad option. The errors of requests are passed to `log`.
 *
 * @example
 * const git = webHandler({ open: (name) => openRepository(`repos/${name}`) })
 * Deno.serve({ port: 8080, hostname: '127.0.0.1' }, git)
 */
export function webHandler(options: WebHandlerOptions): WebHandler {
  const server = new SmartHttpServer(options)
  return async (request) => {
    const { method, headers } = request
    const { protocol, host, pathname, search } = new URL(request.url)
    const reply = new WebReply(request)
    const abandon = (): void => void reply.body.destroy()
    const hasBody = method === 'POST' || method === 'PUT'
    const body = new WebRequestBody(hasBody ? request.body : null, abandon)
    const message: HttpRequest = {
      method,
      url: pathname + search,
      header: (name) => headers.get(name) ?? undefined,
      location: () => ({ isSecure: protocol === 'https:', host, path: pathname }),
      isBodyRead: () => request.bodyUsed || request.body?.locked === true,
      body: () => body.stream,
    }
    const serve = server.route(message, request)
    if (!serve) {
      refuseOtherRequest(message, reply)
      return reply.response
    }
    const removeAbortListener = onAbort(request.signal, abandon)
    reply.body.once('close', () => {
      removeAbortListener()
      if (reply.body.writableFinished) body.discard()
      else body.cancel()
    })
    serve(reply)
    return reply.response
  }
}
