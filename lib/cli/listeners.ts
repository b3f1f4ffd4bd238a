// Starts the servers of `serve`, and stops them without interrupting a request.
import { createPrivateKey, X509Certificate } from 'node:crypto'
import { once } from 'node:events'
import { readFileSync } from 'node:fs'
import {
  createServer,
  type RequestListener,
  type Server as HttpServer,
  type ServerOptions,
} from 'node:http'
import { type AddressInfo, isIPv6, type Server } from 'node:net'
import { toGitError } from '../errors.js'
import { print } from './output.js'
import type { ServerLog } from './server-log.js'

const HEALTH_PATH = '/healthz'
/** How long a client has for its TLS handshake, and then for the headers of a request. */
const OPENING_MS = 30_000

export interface Listener {
  scheme: string
  server: Server
  port: number
}

interface TlsFiles {
  key: string
  cert: string
}

/** Prints the URLs, and settles once a signal has come and the running requests have finished. */
export async function listenUntilSignalled(
  host: string,
  listeners: Listener[],
  log: ServerLog,
): Promise<void> {
  const stopped = firstSignal()
  try {
    const urls = []
    for (const { scheme, server, port } of listeners) {
      urls.push(`${scheme}://${await listen(server, host, port)}/\n`)
      server.on('error', (error) => log.notice(`warning: ${error.message}`))
    }
    print(urls.join(''))
    await stopped
    log.notice('stopping once the running requests have finished')
  } finally {
    await Promise.all(listeners.map(({ server }) => stop(server)))
  }
}

/**
 * Resolves on SIGTERM or SIGINT, and removes its listeners so that a second signal exits at once.
 */
function firstSignal(): Promise<void> {
  return new Promise((resolve) => {
    const onSignal = (): void => {
      process.off('SIGTERM', onSignal).off('SIGINT', onSignal)
      resolve()
    }
    process.on('SIGTERM', onSignal).on('SIGINT', onSignal)
  })
}

/** Returns a server for `handle` and the health route. With the paths of `tls`, it speaks HTTPS. */
export async function httpServer(handle: RequestListener, tls?: TlsFiles): Promise<Server> {
  // A push may take longer than Node allows a request. The handler drops clients that are idle.
  const options = { requestTimeout: 0, headersTimeout: OPENING_MS }
  const server = tls ? await httpsServer(options, tls) : createServer(options)
  return server.on('request', (request, response) => {
    response.once('close', () => {
      if (!server.listening) server.closeIdleConnections()
    })
    const { method = '', url = '' } = request
    if (['GET', 'HEAD'].includes(method) && url.split('?')[0] === HEALTH_PATH) {
      response.writeHead(200, { 'content-type': 'text/plain', 'cache-control': 'no-store' })
      response.end('ok\n')
    } else handle(request, response)
  })
}

async function httpsServer(options: ServerOptions, files: TlsFiles): Promise<HttpServer> {
  const https = await import('node:https')
  try {
    const [key, cert] = [readFileSync(files.key), readFileSync(files.cert)]
    // Node accepts a key of another type than the certificate's, and then fails every handshake.
    if (!new X509Certificate(cert).checkPrivateKey(createPrivateKey({ key, passphrase: '' })))
      throw new Error('the key does not belong to the certificate')
    return https.createServer({ ...options, key, cert, handshakeTimeout: OPENING_MS })
  } catch (error) {
    const advice = '--tls-key and --tls-cert must be PEM files, and the key must have no passphrase'
    throw toGitError(error, 'INVALID_ARGUMENT', advice)
  }
}

async function listen(server: Server, host: string, port: number): Promise<string> {
  try {
    await once(server.listen(port, host), 'listening')
  } catch (error) {
    throw toGitError(error, 'CONNECTION_FAILED', 'cannot listen; choose another port or --host')
  }
  return `${isIPv6(host) ? `[${host}]` : host}:${(server.address() as AddressInfo).port}`
}

function stop(server: Server): Promise<unknown> {
  return new Promise((resolve) => server.close(resolve))
}
