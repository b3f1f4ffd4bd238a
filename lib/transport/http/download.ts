// Downloads a packfile URI. See Documentation/technical/packfile-uri.adoc in git's source.
import type { Agent } from 'node:https'
import { abortError, GitError, toGitError } from '../../errors.js'
import { Link } from '../../protocol/link.js'
import type { ConnectOptions } from '../options.js'
import { Secrets } from '../secrets.js'
import { HttpSession } from './session.js'

interface DownloadOptions extends ConnectOptions {
  /** The remote's URL, if it is HTTP. Only its origin is sent credentials. */
  remote?: URL
  /** The schemes that a redirect may have. */
  protocols: readonly string[]
}

/** Yields the bytes at a URL that a server chose. An error has no part of the URL but its origin. */
export async function* download(url: URL, options: DownloadOptions): AsyncGenerator<Buffer> {
  const { remote, protocols } = options
  const credentialsOrigin = remote?.origin ?? null
  const link = new Link(options)
  function checkUrl({ protocol, origin }: URL): void {
    if (!protocols.includes(protocol.slice(0, -1)))
      throw new GitError('HTTP_ERROR', `it redirects to ${origin}, whose scheme was not requested`)
    if (origin !== credentialsOrigin) checkAgent(options.agent)
  }
  try {
    checkUrl(url)
    const base = url.origin === remote?.origin ? remote.href : url.origin
    const session = new HttpSession(link, base, new Secrets(), { ...options, credentialsOrigin })
    const path = url.pathname + url.search
    const { body } = await session.request({ path, isFile: true, checkRedirect: checkUrl })
    for await (const chunk of body as AsyncIterable<Buffer>) {
      // A slow reader is no timeout.
      link.isLocalTurn = true
      yield chunk
      link.isLocalTurn = false
      link.idle.touch()
    }
  } catch (cause) {
    const { signal } = link.wire
    if (signal.aborted) throw abortError(signal)
    const { code, message } = toGitError(cause, 'CONNECTION_CLOSED')
    throw new GitError(code, `cannot download a pack from ${url.origin}: ${withoutUrls(message)}`)
  } finally {
    link.idle.stop()
    link.wire.stream.destroy()
  }
}

/** The caller's agent connects to every origin, and its own TLS options override a request's. */
export function checkAgent(agent: ConnectOptions['agent']): void {
  const { cert, pfx } = (agent as Partial<Agent> | undefined)?.options ?? {}
  if (!cert && !pfx) return
  throw new GitError(
    'INVALID_ARGUMENT',
    "the agent would send its client certificate there; make 'agent' a function of the URL",
  )
}

/** Removes the paths of URLs, and the text of a refusal, which may repeat one. */
function withoutUrls(message: string): string {
  const advice = 'try again, or turn off fetch.uriProtocols'
  return message
    .replace(/(answered HTTP \d+).*/s, `$1; ${advice}`)
    .replace(/(\w:\/\/[^/\s]*)\/\S*/g, '$1')
}
