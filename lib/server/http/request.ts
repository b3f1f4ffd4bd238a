// Parses smart HTTP requests. See gitprotocol-http(5), "URL Format" and "Smart Clients".
import type { IncomingMessage } from 'node:http'
import { unescape } from 'node:querystring'
import { GitError, toGitError } from '../../errors.js'
import { checkLimit, type Limits } from '../../limits.js'
import { askedVersion } from '../../protocol/daemon-request.js'
import { ignore } from '../../util/callbacks.js'
import { Readable } from '../../util/classes.js'
import { decodeText } from '../../util/text.js'
import type { Access } from '../dispatcher-options.js'
import { repositoryNameOf } from '../dispatcher.js'

/** Describes one HTTP request. */
export interface HttpAccess extends Access {
  /** Node's request object. */
  request: IncomingMessage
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

/** Returns undefined for a request that is not part of the smart protocol. */
export function parseGitRequest(request: IncomingMessage): HttpAccess | undefined {
  const { method, url = '', headers, socket } = request
  const [path, query = ''] = url.split('?')
  const suffix = method === 'POST' ? path.slice(path.lastIndexOf('/')) : '/info/refs'
  if (!['GET', 'HEAD', 'POST'].includes(method ?? '') || !path.endsWith(suffix)) return undefined
  const service = method === 'POST' ? suffix.slice(1) : new URLSearchParams(query).get('service')
  if (service !== 'git-upload-pack' && service !== 'git-receive-pack') return undefined
  return {
    name: repositoryNameOf(unescape(path.slice(0, -suffix.length))),
    service,
    version: askedVersion(headers['git-protocol']),
    address: socket.remoteAddress,
    request,
    credentials: credentialsOf(headers.authorization),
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
 * Throws unless a POST has the right headers and an unread body. Requiring the content type also
 * stops a web page's form from pushing with a browser's credentials.
 */
export function checkPostRequest({ request, service }: HttpAccess): void {
  if (request.method !== 'POST') return
  const type = `application/x-${service}-request`
  if (request.headers['content-type']?.split(';')[0].trim().toLowerCase() !== type) {
    throw new GitError('PROTOCOL_ERROR', `the content type must be ${type}`)
  }
  if (!/^(?:identity|(?:x-)?gzip)$/i.test(request.headers['content-encoding'] ?? 'identity')) {
    throw new GitError('PROTOCOL_ERROR', 'the content encoding must be gzip, or none')
  }
  if (request.readableDidRead) {
    const advice = 'mount httpHandler before any body parser'
    throw new GitError('CALLBACK_FAILED', `the request's body has been read already; ${advice}`)
  }
}

export function requestBody(request: IncomingMessage, limits: Limits): Readable {
  if (!/gzip/i.test(request.headers['content-encoding'] ?? '')) return request
  async function* inflated(): AsyncGenerator<Buffer> {
    const { createGunzip } = await import('node:zlib')
    const gunzip = request.pipe(createGunzip().on('error', ignore))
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
