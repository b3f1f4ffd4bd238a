import type { OutgoingHttpHeaders } from 'node:http'
import { isFileBody, type RequestBody } from './send.js'

export interface HttpRequest {
  /** Relative to the repository or, if it starts with a slash, to the server's root. */
  path: string
  /** The server, if it is not the repository's. `path` then starts with a slash. */
  origin?: string
  headers?: OutgoingHttpHeaders
  /** Headers that may hold a token, and so do not follow a redirect to another origin. */
  originHeaders?: OutgoingHttpHeaders
  /** The request has its own token, so no credentials are looked up or sent for its origin. */
  isAuthenticated?: boolean
  /** Makes it a POST, or for a file a PUT. */
  body?: RequestBody
  /** It changes the remote, so it is never repeated once the server may have acted on it. */
  isPush?: boolean
  /** It is for a plain file, whose redirect does not change the repository's URL. */
  isFile?: boolean
  /** Returns a response of any status, once there are no more retries or credentials. */
  returnsFailure?: boolean
  /** Ends this request alone. It must also fire when the link's signal does. */
  signal?: AbortSignal
  /** Throws to refuse the target of a redirect. */
  checkRedirect?: (url: URL) => void
}

/** A streamed body is gone once it has been sent. */
export const canResend = ({ body }: HttpRequest): boolean =>
  !body || Buffer.isBuffer(body) || isFileBody(body)
export const canRepeat = (request: HttpRequest): boolean => canResend(request) && !request.isPush

/**
 * Git accepts any 2xx. For a GET, only 200 and 203 are accepted here, since the others have no
 * content or only a part.
 */
export function isSuccess({ body, headers }: HttpRequest, status: number): boolean {
  if (status === 206 && headers?.range !== undefined) return true
  return body ? status >= 200 && status < 300 : status === 200 || status === 203
}

/** The method, and the request's own headers. `isRedirected` means to another origin. */
export function headOf(
  { body, headers, originHeaders }: HttpRequest,
  isRedirected: boolean,
): { method: 'GET' | 'POST' | 'PUT'; headers: OutgoingHttpHeaders } {
  const all = { ...headers, ...(!isRedirected && originHeaders) }
  if (isFileBody(body)) return { method: 'PUT', headers: { ...all, 'content-length': body.size } }
  return { method: body ? 'POST' : 'GET', headers: all }
}
