import { PassThrough } from 'node:stream'
import { Client, FTPError } from 'basic-ftp'
import { GitError, isError, throwIfAborted } from '../../errors.js'
import type { Link } from '../../protocol/link.js'
import { onAbort } from '../../util/abort.js'
import { ignore } from '../../util/callbacks.js'
import { Condition } from '../../util/condition.js'
import { Authenticator } from '../auth/authenticator.js'
import { refusePush } from '../emulate-upload-pack.js'
import type { HttpOptions } from '../http/options.js'
import { proxyFor } from '../http/proxy.js'
import { LineReader } from '../line-reader.js'
import type { ConnectRequest } from '../options.js'
import type { Secrets } from '../secrets.js'
import { bareHost, displayUrl, invalidUrl, parseWebUrl, percentDecode } from '../url.js'
import { connectFileServer } from './fetch.js'
import type { FileServer } from './file-server.js'

const TOO_BUSY = 421
const NOT_LOGGED_IN = 530
const NO_SUCH_FILE = 550

/** ftp://, and ftps:// with TLS from the first byte. */
export async function connectFtp(link: Link, call: ConnectRequest): Promise<void> {
  refusePush('an FTP server', call)
  const server = new FtpServer(link, call.url.href, call.secrets, call.options)
  try {
    const refs = new LineReader(server.read('info/refs'), link.wire, "'info/refs'")
    await connectFileServer(link, call, server, refs)
  } finally {
    server.close()
  }
}

/** A connection carries one file at a time, so there is one for each download under way. */
class FtpServer implements FileServer {
  readonly kind = 'an FTP server'
  readonly url: URL
  readonly #login: Authenticator
  readonly #clients = new Set<Client>()
  readonly #idle: Client[] = []
  readonly #released: Condition
  #isFull = false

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
    // A server that lets anybody in never asks for the login that would show the right files.
    this.#login = new Authenticator(link, typed, this.secrets, {
      ...options,
      proactiveSources: 'netrc',
    })
    this.#released = new Condition(link.wire.signal)
    onAbort(link.wire.signal, () => this.close())
  }

  async *read(path: string): AsyncGenerator<Buffer> {
    const full = path.startsWith('/') ? path : `${this.url.pathname.replace(/\/+$/, '')}/${path}`
    // As in curl, a path starts where the login does, unless it has a second slash.
    const name = this.#oneLine(percentDecode(full.slice(1)))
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
        () => !this.#isFull || this.#idle.length > 0 || this.#clients.size === 0,
      )
      const client = this.#idle.pop() ?? (await this.#connect())
      if (client && !client.closed) return client
      if (client) this.#drop(client)
    }
  }

  /** Undefined if another try, or the wait for a busy connection, may do better. */
  async #connect(): Promise<Client | undefined> {
    const offer = await this.#login.current()
    const credentials = offer?.credentials ?? { username: 'anonymous', password: 'guest' }
    if ('token' in credentials)
      throw new GitError('INVALID_ARGUMENT', 'FTP takes a user name and password, not a token')
    const user = this.#oneLine(credentials.username)
    const password = this.#oneLine(credentials.password ?? '')
    throwIfAborted(this.link.wire.signal)
    // The link keeps the time. Data comes only from the host that we called, whatever it says.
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
      if (code === TOO_BUSY && this.#clients.size > 0) this.#isFull = true
      else if (code !== NOT_LOGGED_IN || !(await this.#login.reject(offer)))
        throw this.#failure(error, 'cannot log in to')
      return undefined
    }
    await this.#login.approve(offer)
    return client
  }

  /** A line break would start a command of its own. */
  #oneLine(text: string): string {
    if (!/[\0\r\n]/.test(text)) return text
    throw invalidUrl(this.href, 'a path, user or password for FTP cannot hold a line break')
  }

  #failure(error: unknown, action: string): GitError {
    const code = codeOf(error)
    const words = this.secrets.hide(isError(error) ? error.message : String(error))
    return new GitError(
      code === NO_SUCH_FILE
        ? 'NOT_FOUND'
        : code === NOT_LOGGED_IN
          ? 'AUTH_FAILED'
          : 'CONNECTION_FAILED',
      `${action} ${displayUrl(this.href)}: ${words.slice(0, this.link.wire.limits.reasonBytes)}`,
    )
  }
}

function codeOf(error: unknown): number | undefined {
  return error instanceof FTPError ? error.code : undefined
}
