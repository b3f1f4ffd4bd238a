import type { ClientRequest, IncomingMessage } from 'node:http'
import { type GitError, systemCode, toGitError } from '../../errors.js'
import type { Link } from '../../wire/link.js'

export type Body = Buffer | AsyncIterable<Buffer[]>

export type Outcome =
  | { response: IncomingMessage }
  /** The status with which a proxy would not let the request through. */
  | { proxyStatus: number }
  /** `isStale`: the server had closed a connection that we kept alive. */
  | { error: GitError; isStale: boolean }

/** Sends one request, and waits for the head of its response. `to` is for messages. */
export function send(
  link: Link,
  outgoing: ClientRequest,
  body: Body | undefined,
  to: string,
): Promise<Outcome> {
  return new Promise((resolve) => {
    const fail = (cause: unknown): void => {
      const isStale = outgoing.reusedSocket && /^(ECONNRESET|EPIPE)$/.test(systemCode(cause) ?? '')
      resolve({
        error: toGitError(cause, 'CONNECTION_FAILED', `the connection to ${to} failed`),
        isStale,
      })
    }
    // The agent would pass a proxy's refusal off as the origin's own response.
    outgoing.on('proxyConnect', ({ statusCode }: { statusCode: number }) => {
      if (statusCode === 200) return
      // Some proxies say 401 to a wrong password.
      resolve({ proxyStatus: statusCode === 401 ? 407 : statusCode })
      outgoing.destroy()
    })
    outgoing.on('error', fail).on('response', (response) => {
      link.clock.touch()
      if (response.statusCode !== 407) resolve({ response })
      else resolve({ proxyStatus: response.resume().statusCode ?? 0 })
    })
    write(link, outgoing, body).catch(fail)
  })
}

async function write(link: Link, outgoing: ClientRequest, body?: Body): Promise<void> {
  if (!body || Buffer.isBuffer(body)) {
    outgoing.end(body)
    return
  }
  for await (const batch of body) await link.send(outgoing, [Buffer.concat(batch)])
  outgoing.end()
}
