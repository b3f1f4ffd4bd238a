// One connection to upload-pack, for a series of `fetchPack` clients. Each client sees an exchange
// of its own: the server's advertisement is replayed to it, and its hang-up is held back.
// See gitprotocol-v2(5), "Command Request", and gitprotocol-http(5), "Session State".
import type { FetchPackStream } from '../../client/fetch-pack.js'
import { abortError, GitError, throwIfAborted } from '../../errors.js'
import type { Handle } from '../../protocol/link.js'
import { FLUSH, type Packet, RESPONSE_END } from '../../protocol/packet.js'
import { connect } from '../../transport/connect.js'
import { parseUrl } from '../../transport/url.js'
import { onAbort } from '../../util/abort.js'
import { ignore } from '../../util/callbacks.js'
import { Condition } from '../../util/condition.js'
import { Mutex } from '../../util/mutex.js'
import type { DuplexOf } from '../../util/types.js'
import { clientFinished, type RemoteOptions } from '../run-client.js'

/** An unused stateful connection is closed after this time, since it occupies the server. */
const IDLE_MS = 15_000
/** The transports whose idle connection can be kept without keeping the process alive. */
const KEPT_SCHEMES = ['git', 'ssh', 'http', 'https', 'file', 's3']

/** What an exchange needs of the connection. */
interface Needs {
  /** The refs as they are now. A server's process may cache them for as long as it runs. */
  freshRefs?: boolean
  /**
   * The depth of its fetch. Git's process treats the commits at which an earlier fetch stopped as
   * having no parents, so a depth above 1 needs a process that has served no other depth.
   */
  depth?: number
  signal?: AbortSignal
}

/** Runs exchanges with one remote, one at a time, and reconnects when it must. */
export class RemoteConnection {
  readonly #mutex = new Mutex()
  readonly #closed = new AbortController()
  #current?: Connection

  constructor(
    private readonly url: string | URL,
    private readonly options: RemoteOptions,
  ) {}

  /** `exchange` passes its client to `run`. It is repeated if a kept connection had been closed. */
  use<T>(
    needs: Needs,
    exchange: (run: (client: FetchPackStream) => Promise<void>) => Promise<T>,
  ): Promise<T> {
    return this.#mutex.run(async () => {
      for (;;) {
        if (!this.#current?.suits(needs)) void this.#drop()
        this.checkOpen()
        throwIfAborted(needs.signal)
        const isReused = this.#current !== undefined
        const connection = this.#current ?? new Connection(this.url, this.options)
        this.#current = connection
        try {
          const signals = [needs.signal, this.#closed.signal]
          return await exchange((client) => connection.run(client, needs, signals))
        } catch (error) {
          void this.#drop()
          const isLost = error instanceof GitError && error.code.startsWith('CONNECTION_')
          if (!isReused || !isLost) throw error
        }
      }
    })
  }

  checkOpen(): void {
    throwIfAborted(this.options.signal)
    if (this.#closed.signal.aborted) throw closedError()
  }

  /** An exchange that is under way fails with `ABORTED`. */
  close(): Promise<void> {
    this.#closed.abort()
    return this.#mutex.run(async () => this.#drop())
  }

  #drop(): Promise<void> | undefined {
    const connection = this.#current
    this.#current = undefined
    return connection?.close()
  }
}

export function closedError(): GitError {
  return new GitError('INVALID_ARGUMENT', 'the repository has been closed; open it again')
}

class Connection {
  readonly #transport: DuplexOf<Packet>
  readonly #handles: Handle[] = []
  readonly #changed = new Condition()
  /** The server's packets up to the first request. */
  readonly #advertisement: Packet[] = []
  #isAdvertised = false
  #client?: FetchPackStream
  #version = 0
  #isStateless = false
  #isOpen = true
  #isAwaitingResponse = true
  #hasRequested = false
  #hasDeepened = false
  #idleTimer?: NodeJS.Timeout

  constructor(
    private readonly url: string | URL,
    private readonly options: RemoteOptions,
  ) {
    this.#transport = connect(url, { ...options, onHandle: (item) => this.#handles.push(item) })
    this.#transport
      .on('data', (packet: Packet) => this.#receive(packet))
      .on('end', () => this.#onEnd())
      .on('error', (error: GitError) => this.#client?.write({ type: 'failure', data: error }))
      .on('close', () => this.#onEnd())
  }

  suits({ freshRefs, depth = 0 }: Needs): boolean {
    if (!this.#isOpen) return false
    if (this.#isStateless) return !freshRefs || this.#version === 2
    return !freshRefs && !(depth > 1 && this.#hasDeepened)
  }

  /** Connects a client, and settles when it has finished. */
  async run(
    client: FetchPackStream,
    { depth }: Needs,
    signals: (AbortSignal | undefined)[],
  ): Promise<void> {
    clearTimeout(this.#idleTimer)
    for (const handle of this.#handles) handle.ref()
    this.#hasDeepened ||= Boolean(depth)
    const finished = clientFinished(client, this.options)
    const abort = (signal: AbortSignal): void => {
      client.destroy(abortError(signal))
      this.#transport.destroy()
    }
    const cancels = signals.map((signal) => onAbort(signal, abort))
    try {
      this.#attach(client)
      await finished
      // The end of an HTTP response may arrive after its last packet.
      await this.#changed.until(
        () => !this.#isOpen || !this.#isStateless || !this.#isAwaitingResponse,
      )
    } catch (error) {
      this.#isOpen = false
      this.#transport.destroy()
      throw error
    } finally {
      this.#client = undefined
      for (const cancel of cancels) cancel()
    }
    this.#version = client.server.version
    if (this.#isSpent || !KEPT_SCHEMES.includes(parseUrl(this.url).scheme)) void this.close()
    else this.#startIdling()
  }

  /** Hangs up as a client would, and resolves once the connection is gone. */
  async close(): Promise<void> {
    clearTimeout(this.#idleTimer)
    const transport = this.#transport
    this.#isOpen = false
    if (transport.destroyed) return
    for (const handle of this.#handles) handle.ref()
    if (!transport.writableEnded) {
      if (!this.#isStateless && !this.#isSpent) transport.write(FLUSH)
      transport.end({ type: 'close', data: null })
    }
    await new Promise((resolve) => transport.once('close', resolve))
  }

  /** Before version 2, a stateful server exits after one fetch. */
  get #isSpent(): boolean {
    return this.#version < 2 && !this.#isStateless && this.#hasRequested
  }

  #attach(client: FetchPackStream): void {
    const isFirst = !this.#isAdvertised
    let previous: Packet['type'] = 'open'
    this.#client = client
    client.on('drain', () => this.#transport.resume())
    client.on('data', (packet: Packet) => {
      const { type } = packet
      // A flush on its own is a hang-up.
      const isHangUp = type === 'pkt-flush' && previous.startsWith('request-')
      previous = type
      if (type === 'close') this.#detach(client)
      else if (type === 'open' ? isFirst : !isHangUp) this.#send(packet)
    })
    if (isFirst) return
    for (const packet of this.#advertisement) client.write(packet)
    if (this.#isStateless) client.write(RESPONSE_END)
  }

  #detach(client: FetchPackStream): void {
    this.#client = undefined
    client.end()
    this.#transport.resume()
  }

  #send(packet: Packet): void {
    if (packet.type === 'request-start') this.#isAdvertised = true
    if (packet.type === 'request-end') {
      this.#hasRequested = true
      this.#isAwaitingResponse = true
    }
    if (this.#transport.writable) this.#transport.write(packet)
  }

  #receive(packet: Packet): void {
    if (packet.type === 'opened') this.#isStateless = packet.data.stateless
    if (packet.type === 'pkt-end') this.#isAwaitingResponse = false
    else if (!this.#isAdvertised) this.#advertisement.push(packet)
    // Anything else that no client has requested is a failure, or the server's last words.
    else if (!this.#client) this.#isOpen = false
    if (this.#client?.writable && !this.#client.write(packet)) this.#transport.pause()
    this.#changed.notify()
  }

  #onEnd(): void {
    this.#isOpen = false
    if (this.#client?.writable) this.#client.end()
    this.#changed.notify()
  }

  #startIdling(): void {
    // This pauses the transport's timeout.
    this.#send({ type: 'request-start', data: null })
    for (const handle of this.#handles) handle.unref()
    if (this.#isStateless) return
    this.#idleTimer = setTimeout(() => void this.close().catch(ignore), IDLE_MS).unref()
  }
}
