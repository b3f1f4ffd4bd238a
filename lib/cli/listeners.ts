// Starts the servers of `serve`, and stops them without interrupting a request.
import { once } from 'node:events'
import { createServer, type RequestListener } from 'node:http'
import { type AddressInfo, isIPv6, type Server } from 'node:net'
import { toGitError } from '../errors.js'
import { print, printToStderr } from './output.js'

export interface Listener {
  scheme: string
  server: Server
  port: number
}

/** Prints the URLs, and settles once a signal has come and the running requests have finished. */
export async function listenUntilSignalled(host: string, listeners: Listener[]): Promise<void> {
  const stopped = firstSignal()
  try {
    const urls = []
    for (const { scheme, server, port } of listeners)
      urls.push(`${scheme}://${await listen(server, host, port)}/\n`)
    print(urls.join(''))
    await stopped
    printToStderr('stopping once the running requests have finished')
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

export function httpServer(handle: RequestListener): Server {
  // A push may take longer than Node allows a request. The handler drops clients that are idle.
  const server = createServer(
    { requestTimeout: 0, headersTimeout: 30_000 },
    (request, response) => {
      response.once('close', () => {
        if (!server.listening) server.closeIdleConnections()
      })
      handle(request, response)
    },
  )
  return server
}

async function listen(server: Server, host: string, port: number): Promise<string> {
  try {
    await once(server.listen(port, host), 'listening')
  } catch (error) {
    throw toGitError(error, 'CONNECTION_FAILED', 'cannot listen; choose another port or --host')
  }
  server.on('error', (error) => printToStderr(`warning: ${error.message}`))
  return `${isIPv6(host) ? `[${host}]` : host}:${(server.address() as AddressInfo).port}`
}

function stop(server: Server): Promise<unknown> {
  return new Promise((resolve) => server.close(resolve))
}
