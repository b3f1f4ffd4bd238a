import { PassThrough } from 'node:stream'
import { Client, FTPError } from 'basic-ftp'
import { GitError, type GitErrorCode, isError, throwIfAborted } from '../../errors.js'
import type { Link } from '../../protocol/link.js'
import { onAbort } from '../../util/abort.js'
import { ignore } from '../../util/callbacks.js'
import { Condition } from '../../util/condition.js'
import { percentDecode } from '../../util/text.js'
import { Authenticator } from '../auth/authenticator.js'
import { refusePush } from '../emulate-upload-pack.js'
import type { HttpOptions } from '../http/options.js'
import { proxyFor } from '../http/proxy.js'
import { LineReader } from '../line-reader.js'
import type { ConnectRequest } from '../options.js'
import type { Secrets } from '../secrets.js'
import { bareHost, displayUrl, invalidUrl, parseWebUrl } from '../url.js'
import { connectFileServer } from './fetch.js'
import type { FileServer } from './file-server.js'

const TOO_BUSY = 421
const NOT_LOGGED_IN = 530
const NO_SUCH_FILE = 550

const errorCodes = new Map<number | undefined, GitErrorCode>([
  [NOT_LOGGED_IN, 'AUTH_FAILED'],
  [NO_SUCH_FILE, 'NOT_FOUND'],
])

/** Connects to ftp://, or to ftps:// with implicit TLS. */
export async function connectFtp(link: Link, request: ConnectRequest): Promise<void> {
  refusePush('an FTP server', request)
  const server = new FtpServer(link, request.url.href, request.secrets, request.options)
  try {
    const refs = new LineReader(server.read('info/refs'), link.wire, "'info/refs'")
    await connectFileServer(link, request, server, refs)
  } finally {
    server.close()
  }
}

/** An FTP connection transfers one file at a time, so each concurrent download has its own. */
class FtpServer implements FileServer {
  readonly kind = 'an FTP server'
  readonly url: URL
  readonly #authenticator: Authenticator
  readonly #clients = new Set<Client>()
  readonly #idle: Client[] = []
  readonly #released: Condition
  #isAtConnectionLimit = false

  constructor(
    private readonly link: Link,
    private readonly href: string,
    private readonly secrets: Secrets,
    private readonly options: HttpOptions,
  ) {
    // The URL class knows the origins of ftp:// but not of ftps://.
    const typed = parseWebUrl(href)
    const port = typed.port || (typed.protocol === 'ftps:' ? '990' : '21')
    this.url = new URL(`ftp://${typed.hostname}:${port}${typed.pathname}`)
    if (proxyFor(this.url, options)) {
      throw new GitError(
        'UNSUPPORTED',
        `FTP through a proxy is not supported; add ${typed.hostname} to no_proxy to reach it directly`,
      )
    }
    // A server that allows anonymous login never requests credentials, so .netrc is read first.
    this.#authenticator = new Authenticator(link, typed, this.secrets, {
      ...options,
      proactiveSources: 'netrc',
    })
    this.#released = new Condition(link.wire.signal)
    onAbort(link.wire.signal, () => this.close())
  }

  async *read(path: string): AsyncGenerator<Buffer> {
    const full = path.startsWith('/') ? path : `${this.url.pathname.replace(/\/+$/, '')}/${path}`
    // As in curl, a path is relative to the login directory, unless it starts with a second slash.
    const name = this.#checkOneLine(percentDecode(full.slice(1)))
    const client = await this.#acquire()
    const body = new PassThrough().on('error', ignore)
    const finished = client.downloadTo(body, name)
    finished.catch((error: unknown) => body.destroy(error as Error))
    let isReusable = false
    try {
      for await (const chunk of body as AsyncIterable<Buffer>) {
        this.link.idle.touch()
        yield chunk
      }
      await finished
      isReusable = true
    } catch (error) {
      isReusable = codeOf(error) === NO_SUCH_FILE
      throw this.#failure(error, `cannot read '${path}' of`)
    } finally {
      if (isReusable) this.#idle.push(client)
      else this.#drop(client)
      this.#released.notify()
    }
  }

  close(): void {
    for (const client of this.#clients) this.#drop(client)
  }

  #drop(client: Client): void {
    client.close()
    this.#clients.delete(client)
  }

  async #acquire(): Promise<Client> {
    for (;;) {
      await this.#released.until(
        () => !this.#isAtConnectionLimit || this.#idle.length > 0 || this.#clients.size === 0,
      )
      const client = this.#idle.pop() ?? (await this.#connect())
      if (client && !client.closed) return client
      if (client) this.#drop(client)
    }
  }

  /**
   * Returns undefined if the caller should retry: with other credentials, or once a connection is
   * free.
   */
  async #connect(): Promise<Client | undefined> {
    const candidate = await this.#authenticator.current()
    const credentials = candidate?.credentials ?? { username: 'anonymous', password: 'guest' }
    if ('token' in credentials)
      throw new GitError('INVALID_ARGUMENT', 'FTP takes a user name and password, not a token')
    const user = this.#checkOneLine(credentials.username)
    const password = this.#checkOneLine(credentials.password ?? '')
    throwIfAborted(this.link.wire.signal)
    // The link has its own timeout. Data connections go only to this host, whatever address it
    // replies with.
    const client = new Client(0, { allowSeparateTransferHost: false })
    this.#clients.add(client)
    try {
      await client.access({
        host: bareHost(this.url),
        port: Number(this.url.port || 21),
        user,
        password,
        secure: /^ftps/i.test(this.href) && 'implicit',
        secureOptions: { ...this.options.tls },
      })
    } catch (error) {
      this.#drop(client)
      this.#released.notify()
      const code = codeOf(error)
      if (code === TOO_BUSY && this.#clients.size > 0) this.#isAtConnectionLimit = true
      else if (code !== NOT_LOGGED_IN || !(await this.#authenticator.reject(candidate)))
        throw this.#failure(error, 'cannot log in to')
      return undefined
    }
    await this.#authenticator.approve(candidate)
    return client
  }

  /** A line break would start a command of its own. */
  #checkOneLine(text: string): string {
    if (!/[\0\r\n]/.test(text)) return text
    throw invalidUrl(this.href, 'a path, user or password for FTP cannot hold a line break')
  }

  #failure(error: unknown, action: string): GitError {
    const reason = this.secrets.hide(isError(error) ? error.message : String(error))
    return new GitError(
      errorCodes.get(codeOf(error)) ?? 'CONNECTION_FAILED',
      `${action} ${displayUrl(this.href)}: ${reason.slice(0, this.link.wire.limits.reasonBytes)}`,
    )
  }
}

function codeOf(error: unknown): number | undefined {
  return error instanceof FTPError ? error.code : undefined
}
