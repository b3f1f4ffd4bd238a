// Parses smart HTTP requests. See gitprotocol-http(5), "URL Format" and "Smart Clients".
import type { IncomingMessage } from 'node:http'
import { unescape } from 'node:querystring'
import { GitError, toGitError } from '../../errors.js'
import { checkLimit, type Limits } from '../../limits.js'
import { askedVersion } from '../../protocol/daemon-request.js'
import type { Service } from '../../protocol/packet.js'
import { ignore } from '../../util/callbacks.js'
import { Readable } from '../../util/classes.js'
import { decodeText } from '../../util/text.js'
import type { Access } from '../dispatcher-options.js'
import { repositoryNameOf } from '../dispatcher.js'

/** Describes one HTTP request. For `webHandler` it is `HttpAccess<Request>`. */
export interface HttpAccess<R = IncomingMessage> extends Access {
  /** Node's request object, or the `Request` that `webHandler` was given. */
  request: R
  /** The contents of the Authorization header. They have not been verified. */
  credentials?: {
    /** From Basic authentication. */
    username?: string
    /** From Basic authentication. */
    password?: string
    /** From Bearer authentication. */
    token?: string
  }
}

/** @internal What the server needs of a request. */
export interface HttpRequest {
  method: string
  /** The path and the query. */
  url: string
  address?: string
  /** `name` is in lower case. */
  header(name: string): string | undefined
  /** What the client addressed, before a framework removed its mount path from `url`. */
  location(): { isSecure: boolean; host: string; path: string }
  /** Whether other code has read from the body. */
  isBodyRead(): boolean
  body(): Readable
}

/** @internal Returns undefined for a request that is not part of the smart protocol. */
export function parseGitRequest<R>(message: HttpRequest, request: R): HttpAccess<R> | undefined {
  const { method, url } = message
  const [path, query = ''] = url.split('?')
  const suffix = method === 'POST' ? path.slice(path.lastIndexOf('/')) : '/info/refs'
  if (!['GET', 'HEAD', 'POST'].includes(method) || !path.endsWith(suffix)) return undefined
  const service = method === 'POST' ? suffix.slice(1) : new URLSearchParams(query).get('service')
  if (service !== 'git-upload-pack' && service !== 'git-receive-pack') return undefined
  return accessOf(message, request, path.slice(0, -suffix.length), service)
}

/** @internal `path` is the repository's part of the URL. */
export function accessOf<R>(
  message: HttpRequest,
  request: R,
  path: string,
  service: Service,
): HttpAccess<R> {
  return {
    name: repositoryNameOf(unescape(path)),
    service,
    version: askedVersion(message.header('git-protocol')),
    address: message.address,
    request,
    credentials: credentialsOf(message.header('authorization')),
  }
}

function credentialsOf(header = ''): HttpAccess['credentials'] {
  const [scheme, value = ''] = header.split(/ +/)
  if (/^bearer$/i.test(scheme)) return { token: value }
  if (!/^basic$/i.test(scheme)) return undefined
  const [username, ...rest] = decodeText(Buffer.from(value, 'base64')).split(':')
  return { username, password: rest.join(':') }
}

/**
 * @internal Throws unless a POST has the right headers and an unread body. Requiring the content
 * type also stops a web page's form from pushing with a browser's credentials.
 */
export function checkPostRequest(request: HttpRequest, service: Service): void {
  if (request.method !== 'POST') return
  const type = `application/x-${service}-request`
  if (request.header('content-type')?.split(';')[0].trim().toLowerCase() !== type) {
    throw new GitError('PROTOCOL_ERROR', `the content type must be ${type}`)
  }
  if (!/^(?:identity|(?:x-)?gzip)$/i.test(request.header('content-encoding') ?? 'identity')) {
    throw new GitError('PROTOCOL_ERROR', 'the content encoding must be gzip, or none')
  }
  checkBodyUnread(request)
}

/** @internal */
export function checkBodyUnread(request: HttpRequest): void {
  if (request.isBodyRead()) {
    const advice = 'mount the handler before any body parser'
    throw new GitError('CALLBACK_FAILED', `the request's body has been read already; ${advice}`)
  }
}

/** @internal Returns the inflated body, or undefined if the body is not gzipped. */
export function gunzipped(request: HttpRequest, limits: Limits): Readable | undefined {
  if (!/gzip/i.test(request.header('content-encoding') ?? '')) return undefined
  async function* inflated(): AsyncGenerator<Buffer> {
    const { createGunzip } = await import('node:zlib')
    const gunzip = request.body().pipe(createGunzip().on('error', ignore))
    let bytes = 0
    try {
      for await (const chunk of gunzip as AsyncIterable<Buffer>) {
        bytes += chunk.length
        checkLimit(limits, 'requestBytes', bytes, 'bytes in a gzipped request')
        yield chunk
      }
    } catch (error) {
      throw toGitError(error, 'PROTOCOL_ERROR', 'the request is not valid gzip')
    }
  }
  return Readable.from(inflated(), { objectMode: false })
}
