import { type ClientRequest, type IncomingMessage, type OutgoingHttpHeaders } from 'node:http'
import { pipeline } from 'node:stream'
import { createGunzip } from 'node:zlib'
import { GitError, type GitErrorCode, toGitError } from '../../errors.js'
import { checkLimit } from '../../limits.js'
import { encodeText } from '../../object/text.js'
import type { Readable } from '../../stream/classes.js'
import { ignore } from '../../stream/link.js'
import { agent as ourName } from '../../version.js'
import type { Link } from '../../wire/link.js'
import { displayUrl, invalidUrl, percentDecode } from '../url.js'
import type { Credentials, HttpOptions } from './options.js'

export interface Request {
  /** Appended to the repository's URL. */
  path: string
  headers: OutgoingHttpHeaders
  /** Makes it a POST. */
  body?: Buffer | AsyncIterable<Buffer[]>
}

export interface Response {
  /** The media type, without parameters. */
  type: string
  body: Readable
}

const codes: Record<number, GitErrorCode | undefined> = {
  401: 'AUTH_FAILED',
  403: 'AUTH_FAILED',
  404: 'NOT_FOUND',
  410: 'NOT_FOUND',
}

/** The requests of one exchange with one repository, over connections that it keeps alive. */
export class HttpSession {
  #base: URL
  #credentials?: Credentials
  #hasAsked = false
  readonly #agents = new Map<string, import('node:http').Agent>()

  constructor(
    private readonly link: Link,
    href: string,
    options: HttpOptions,
  ) {
    if (!URL.canParse(href))
      throw invalidUrl(href, 'it is not a well-formed URL; percent-encode any password')
    const url = new URL(href)
    const [username, password] = [url.username, url.password].map(percentDecode)
    this.#credentials = options.auth ?? (username || password ? { username, password } : undefined)
    url.username = url.password = url.hash = ''
    this.#base = url
  }

  /** For messages. */
  get url(): string {
    return displayUrl(this.#base.href)
  }

  /** Gives a successful response, or throws with the server's reason. */
  async request(request: Request): Promise<Response> {
    const mayRedirect = !this.#hasAsked
    this.#hasAsked = true
    for (let redirects = 1; ; redirects++) {
      const url = this.#resolve(request.path)
      const response = await this.#send(url, request)
      const { statusCode: status = 0, headers } = response
      const type = (headers['content-type'] ?? '').split(';')[0].trim().toLowerCase()
      const body = headers['content-encoding']?.endsWith('gzip')
        ? pipeline(response, createGunzip(), ignore)
        : response
      if (status === 200) return { type, body }

      const reason = await this.reasonOf({ type, body })
      if (!mayRedirect || !headers.location || ![301, 302, 303, 307, 308].includes(status)) {
        const advice = status === 401 ? '; check the credentials' : ''
        throw new GitError(
          codes[status] ?? 'HTTP_ERROR',
          `${this.url} answered HTTP ${status}${advice}${reason}`,
        )
      }
      checkLimit(this.link.wire.limits, 'redirects', redirects, 'redirects')
      this.#move(url, headers.location, request.path)
    }
  }

  /** What a plain-text body says, after a colon, with our own secrets blotted out. */
  async reasonOf({ type, body }: Response): Promise<string> {
    const { reasonBytes } = this.link.wire.limits
    let bytes = Buffer.alloc(0)
    try {
      for await (const chunk of body)
        if ((bytes = Buffer.concat([bytes, chunk as Buffer])).length > reasonBytes) break
    } catch {
      // The status says enough.
    }
    let text = type === 'text/plain' || type === '' ? bytes.toString() : ''
    for (const secret of secretsOf(this.#credentials)) text = text.replaceAll(secret, '***')
    text = text.slice(0, reasonBytes).replace(/\r/g, '').trim()
    return text && `: ${text}`
  }

  close(): void {
    for (const agent of this.#agents.values()) agent.destroy()
  }

  /** The URL is used as typed: only a trailing slash goes. */
  #resolve(path: string): URL {
    return new URL(
      this.#base.href.replace(/\/+$/, '') + (this.#base.search ? path.replace('?', '&') : path),
    )
  }

  /** Later requests follow the first one's redirect. */
  #move(from: URL, location: string, path: string): void {
    const refuse = (why: string): GitError =>
      new GitError('HTTP_ERROR', `${this.url} redirects to ${displayUrl(location)}, ${why}`)
    if (!URL.canParse(location, from.href)) throw refuse('which is not a URL')
    const to = new URL(location, from)
    if (to.protocol !== 'https:' && (to.protocol !== 'http:' || from.protocol !== 'http:'))
      throw refuse('which is not a safe kind of URL to follow')
    const suffix = path.split('?')[0]
    if (!to.pathname.endsWith(suffix))
      throw refuse('which is not a repository; if that is a login page, give credentials')
    if (to.origin !== from.origin) this.#credentials = undefined
    this.#base = new URL(to.origin + to.pathname.slice(0, -suffix.length))
  }

  async #send(url: URL, { headers, body }: Request): Promise<IncomingMessage> {
    const http = url.protocol === 'https:' ? await import('node:https') : await import('node:http')
    const agent = this.#agents.get(url.protocol) ?? new http.Agent({ keepAlive: true })
    this.#agents.set(url.protocol, agent)
    const outgoing = http.request(url, {
      agent,
      method: body ? 'POST' : 'GET',
      signal: this.link.wire.signal,
      // Some hosts speak the smart protocol only to an agent that starts with "git/".
      headers: {
        'user-agent': `git/2.0 (${ourName})`,
        'accept-encoding': 'gzip',
        ...authorization(this.#credentials),
        ...headers,
      },
    })
    return new Promise((resolve, reject) => {
      const fail = (error: unknown): void =>
        reject(toGitError(error, 'CONNECTION_FAILED', `the connection to ${this.url} failed`))
      outgoing.on('response', resolve).on('error', fail)
      this.#write(outgoing, body).catch(fail)
    })
  }

  async #write(outgoing: ClientRequest, body: Request['body']): Promise<void> {
    if (!body || Buffer.isBuffer(body)) {
      outgoing.end(body)
      return
    }
    for await (const batch of body) await this.link.send(outgoing, [Buffer.concat(batch)])
    outgoing.end()
  }
}

function authorization(credentials?: Credentials): { authorization?: string } {
  if (!credentials) return {}
  if ('token' in credentials) return { authorization: `Bearer ${credentials.token}` }
  return {
    authorization: `Basic ${encodeText(`${credentials.username}:${credentials.password ?? ''}`).toString('base64')}`,
  }
}

function secretsOf(credentials?: Credentials): string[] {
  if (!credentials) return []
  const secret =
    'token' in credentials ? [credentials.token] : [credentials.password, credentials.username]
  return [authorization(credentials).authorization?.split(' ')[1], secret.find(Boolean)].filter(
    (text): text is string => Boolean(text),
  )
}
