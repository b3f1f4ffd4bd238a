import type { ClientRequest, IncomingMessage } from 'node:http'
import { setImmediate as nextTurn } from 'node:timers/promises'
import { type GitError, systemCode, toGitError } from '../../errors.js'
import { limitExceeded } from '../../limits.js'
import type { Link } from '../../protocol/link.js'
import { Condition } from '../../util/condition.js'
import { dispose } from '../../util/disposable-chunks.js'

/** A body of a known size that can be read again, and is never held whole. */
export interface FileBody {
  size: number
  open(): AsyncIterable<Buffer>
}

export type RequestBody = Buffer | FileBody | AsyncIterable<Buffer[]>

export const isFileBody = (body: RequestBody | undefined): body is FileBody =>
  body !== undefined && 'open' in body

export interface SendFailure {
  error: GitError
  /** The server had closed a connection that we kept alive. */
  isStale: boolean
}

export type SendResult =
  | { response: IncomingMessage }
  /** The status with which a proxy refused the request. */
  | { proxyStatus: number }
  | SendFailure

/** How much of a streamed body is kept to be sent again, and how long a refusal of it may take. */
const START_BYTES = 1024 * 1024
const REFUSAL_MS = 2000

/**
 * Sends one request, and waits for the head of its response. `to` is for messages.
 *
 * A server may refuse a streamed body and close the connection at once. If a write then fails, Node
 * drops the unread response. To get it, the body's start is sent again, in a request that never ends.
 */
export async function sendRequest(
  link: Link,
  open: () => Promise<ClientRequest>,
  body: RequestBody | undefined,
  to: string,
): Promise<SendResult> {
  const outgoing = await open()
  const outcome = outcomeOf(link, outgoing, to)
  if (!body || Buffer.isBuffer(body)) {
    outgoing.end(body)
    return outcome
  }
  if (isFileBody(body)) return sendFile(outgoing, body, outcome)
  let start: Buffer | undefined
  const write = async (): Promise<SendResult> => {
    for await (const batch of body) {
      const bytes = Buffer.concat(batch)
      // The last byte is left out, so that the server never gets a whole request a second time.
      start ??= Buffer.from(bytes.subarray(0, Math.min(bytes.length - 1, START_BYTES)))
      // Lets a response be read before the next write.
      await nextTurn()
      await link.send(outgoing, [bytes])
    }
    outgoing.end()
    return outcome
  }
  const first = await Promise.race([outcome, write()])
  if (!start || !isFailedWrite(first)) return first
  return (await refusalOf(link, await open(), start, to)) ?? first
}

/** `link.send` does not fit: it tracks one output, and several of these are sent at once. */
async function sendFile(
  outgoing: ClientRequest,
  body: FileBody,
  outcome: Promise<SendResult>,
): Promise<SendResult> {
  const changed = new Condition()
  const state = { isBlocked: false, isOver: false }
  outgoing.on('drain', () => {
    state.isBlocked = false
    changed.notify()
  })
  void outcome.then((result) => {
    state.isOver = true
    changed.notify()
    // After an early response, the connection is in the middle of a request.
    if (!outgoing.writableEnded && 'response' in result)
      result.response.once('close', () => outgoing.destroy())
  })
  async function write(): Promise<SendResult> {
    for await (const chunk of body.open()) {
      if (state.isOver) return outcome
      state.isBlocked = !outgoing.write(chunk, (error) => {
        if (!error) dispose(chunk)
      })
      await changed.until(() => !state.isBlocked || state.isOver)
    }
    outgoing.end()
    return outcome
  }
  return Promise.race([outcome, write()]).catch((error: unknown) => {
    outgoing.destroy()
    throw error
  })
}

function isFailedWrite(outcome: SendResult): boolean {
  const cause = 'error' in outcome ? outcome.error.cause : undefined
  return (cause as NodeJS.ErrnoException | undefined)?.syscall === 'write'
}

/** Sends the start of a body. Returns the response if it is a prompt refusal. */
async function refusalOf(
  link: Link,
  outgoing: ClientRequest,
  start: Buffer,
  to: string,
): Promise<SendResult | undefined> {
  const timer = setTimeout(() => outgoing.destroy(), REFUSAL_MS)
  const pending = outcomeOf(link, outgoing, to)
  outgoing.write(start)
  const outcome = await pending
  clearTimeout(timer)
  const status = 'response' in outcome ? (outcome.response.statusCode ?? 0) : 0
  // A 400 may be caused by the incomplete body.
  if (status > 400 && status < 500) return outcome
  outgoing.destroy()
  return undefined
}

function outcomeOf(link: Link, outgoing: ClientRequest, to: string): Promise<SendResult> {
  return new Promise((resolve) => {
    const fail = (cause: unknown): void => {
      const isStale = outgoing.reusedSocket && /^(ECONNRESET|EPIPE)$/.test(systemCode(cause) ?? '')
      const error =
        systemCode(cause) === 'HPE_HEADER_OVERFLOW'
          ? limitExceeded(link.wire.limits, 'headerBytes', `bytes of headers from ${to}`)
          : toGitError(cause, 'CONNECTION_FAILED', `the connection to ${to} failed`)
      resolve({ error, isStale })
    }
    // Node would silently drop the headers past a count of its own. Their size is limited already.
    outgoing.maxHeadersCount = 0
    // The agent would report a proxy's refusal as the origin's own response.
    outgoing.on('proxyConnect', ({ statusCode }: { statusCode: number }) => {
      if (statusCode === 200) return
      // Some proxies return 401 for a wrong password.
      resolve({ proxyStatus: statusCode === 401 ? 407 : statusCode })
      outgoing.destroy()
    })
    outgoing.on('error', fail).on('response', (response) => {
      link.idle.touch()
      if (response.statusCode !== 407) resolve({ response })
      else resolve({ proxyStatus: response.resume().statusCode ?? 0 })
    })
  })
}
