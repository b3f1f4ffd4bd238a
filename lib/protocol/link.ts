import { abortError, GitError, toGitError } from '../errors.js'
import { onAbort } from '../util/abort.js'
import { ignore } from '../util/callbacks.js'
import type { Readable, Writable } from '../util/classes.js'
import { Condition } from '../util/condition.js'
import { IdleTimeout } from '../util/idle-timeout.js'
import type { DuplexOf } from '../util/types.js'
import { Endpoint, type StreamOptions } from './endpoint.js'
import type { Packet } from './packet.js'
import { formatPacket, PacketParser } from './pkt-line.js'
import { packetLogger, type Trace, traceFromEnvironment } from './tracer.js'

export interface LinkOptions extends StreamOptions {
  /** Takes a line for each packet. The default is what GIT_TRACE_PACKET says. */
  trace?: Trace
  /** @internal Called with each socket, program or timer of the connection, so that it can idle. */
  onHandle?: (handle: Handle) => void
}

/** @internal Something that keeps the process alive, except between `unref()` and `ref()`. */
export interface Handle {
  ref(): unknown
  unref(): unknown
}

export type Opening = Extract<Packet, { type: 'open' }>['data']

const BATCH_BYTES = 64 * 1024
/** More pieces than this are cheaper to copy into one than to write one by one. */
const BATCH_PIECES = 8

/**
 * The inside of every transport. The local end (a client, or a server) is piped into `wire`; the
 * peer is at the other end of some connection. It adds the idle timeout and the trace.
 */
export class Link {
  readonly wire: Endpoint
  readonly idle: IdleTimeout
  /** The local end has sent `close`, and not merely ended its output. */
  isClosed = false
  /** The peer is waiting for the local end, so its silence is no timeout. */
  isLocalTurn = false
  /** The local end has sent `open`, as only a client does. */
  hasClient = false
  /** Rewrites the peer's packets, before the trace sees them. */
  filter?: (packet: Packet) => Packet[]
  #isSendBlocked = false
  #isReceiveBlocked = false
  #localTasks = 0
  readonly #outputs = new WeakSet<Writable>()
  readonly #drained: Condition
  readonly #logSent?: (packet: Packet) => void
  readonly #logReceived?: (packet: Packet) => void

  constructor(options: LinkOptions) {
    // The endpoint's own timeout would apply to the local end. This one applies to the peer.
    this.wire = new Endpoint('transport', { ...options, timeout: undefined })
    this.#drained = new Condition(this.wire.signal)
    const isWaiting = (): boolean =>
      this.#isSendBlocked || !(this.isLocalTurn || this.#isReceiveBlocked)
    this.idle = new IdleTimeout(options.timeout, isWaiting, (error) => this.wire.abort(error))
    options.onHandle?.(this.idle)
    const trace = options.trace ?? traceFromEnvironment()
    this.#logSent = trace && packetLogger('git>', trace)
    this.#logReceived = trace && packetLogger('git<', trace)
  }

  /** Runs a transport, and returns its stream. `wire.signal` fires when `run` fails or times out. */
  start(run: () => Promise<void>): DuplexOf<Packet> {
    const { signal } = this.wire
    const aborted = new Promise<never>((_, reject) =>
      onAbort(signal, () => reject(abortError(signal))),
    )
    aborted.catch(() => this.idle.stop())
    this.wire.start(async () => {
      try {
        await Promise.race([run(), aborted])
      } catch (error) {
        throw toGitError(error, 'CONNECTION_FAILED', 'the connection failed')
      } finally {
        this.idle.stop()
      }
    })
    return this.wire.stream
  }

  /**
   * Awaits local work with the idle timeout paused. Call it only in the peer's turn. Calls may
   * overlap.
   */
  async withoutTimeout<T>(work: Promise<T>): Promise<T> {
    const count = (change: number): void => {
      this.#localTasks += change
      this.isLocalTurn = this.#localTasks > 0
      this.idle.touch()
    }
    count(1)
    try {
      return await work
    } finally {
      count(-1)
    }
  }

  /** Waits for the client's `open` packet, which names the service. */
  async opening(): Promise<Opening> {
    this.isLocalTurn = true
    const packet = await this.nextPacket()
    if (packet?.type === 'open') return packet.data
    throw new GitError(
      'INVALID_ARGUMENT',
      "the first packet must be 'open'; pipe a fetchPack or a sendPack into this stream",
    )
  }

  /** The next packet from the local end, or null once it has no more. */
  async nextPacket(): Promise<Packet | null> {
    return this.#track(this.wire.take() ?? (await this.wire.read()))
  }

  /** Traces a packet of the local end's, and applies it if it is a control packet. */
  #track(packet: Packet | null): Packet | null {
    if (!packet) return null
    this.#logSent?.(packet)
    if (packet.type === 'failure') {
      this.wire.peerFailed(packet.data)
      throw packet.data
    }
    if (packet.type === 'open') this.hasClient = true
    if (packet.type === 'close') this.isClosed = true
    if (packet.type === 'request-start') this.isLocalTurn = true
    if (packet.type === 'request-end' || packet.type === 'open') {
      this.isLocalTurn = false
      this.idle.touch()
    }
    return this.isClosed ? null : packet
  }

  /** The bytes of the local end's packets, in batches, up to the end of its request or of all. */
  async *outgoing(extent: 'request' | 'all'): AsyncGenerator<Buffer[]> {
    const batch: Buffer[] = []
    let bytes = 0
    const takeBatch = (): Buffer[] => {
      bytes = 0
      return batch.length > BATCH_PIECES ? [Buffer.concat(batch.splice(0))] : batch.splice(0)
    }
    for (;;) {
      const packet = this.#track(this.wire.take() ?? (await this.wire.read()))
      if (!packet || (packet.type === 'request-end' && extent === 'request')) break
      for (const piece of formatPacket(packet)) {
        batch.push(piece)
        bytes += piece.length
      }
      if (bytes >= BATCH_BYTES || (bytes > 0 && !this.wire.peek())) yield takeBatch()
    }
    if (bytes > 0) yield takeBatch()
  }

  /** Writes to the peer. A failure is left to the reading side, which may have received the reason. */
  async send(output: Writable, batch: readonly (Buffer | Packet)[]): Promise<void> {
    if (output.destroyed || output.writableEnded) return
    this.#listenTo(output)
    // An HTTP message corks its own socket. If it is corked again, Node 22 never emits 'drain'.
    const corks = !('setHeader' in output)
    if (corks) output.cork()
    for (const piece of batch) this.#isSendBlocked = !output.write(piece)
    if (corks) output.uncork()
    this.idle.touch()
    await this.#drained.until(() => !this.#isSendBlocked)
  }

  /** The listeners stay, since compression middleware redirects `on('drain')` but not `off`. */
  #listenTo(output: Writable): void {
    if (this.#outputs.has(output)) return
    this.#outputs.add(output)
    const unblock = (): void => {
      this.#isSendBlocked = false
      this.idle.touch()
      this.#drained.notify()
    }
    output.on('drain', unblock)
    output.on('close', unblock)
  }

  /** Passes a packet to the local end. If it returns false, `await drain()`. */
  deliver(received: Packet): boolean {
    let hasRoom = true
    for (const packet of this.filter?.(received) ?? [received]) {
      this.#logReceived?.(packet)
      hasRoom = this.wire.push(packet)
    }
    return hasRoom
  }

  async drain(): Promise<void> {
    this.#isReceiveBlocked = true
    await this.wire.drain()
    this.#isReceiveBlocked = false
    this.idle.touch()
  }

  /** Turns the peer's bytes into packets, until they end. `explainEnd` may throw a reason for that. */
  async receive(input: Readable, explainEnd?: () => Promise<void>): Promise<void> {
    let hasRoom = true
    const parser = new PacketParser((packet) => {
      hasRoom = this.deliver(packet)
    })
    await new Promise<void>((resolve, reject) => {
      const onData = (chunk: Buffer): void => {
        this.idle.touch()
        if (this.isClosed) return
        try {
          parser.write(chunk)
        } catch (error) {
          input.off('data', onData)
          reject(toGitError(error, 'CALLBACK_FAILED', 'the trace failed'))
        }
        if (hasRoom) return
        input.pause()
        this.drain().then(() => input.resume(), ignore)
      }
      const onClose = (): void => {
        reject(
          input.errored ?? new GitError('CONNECTION_CLOSED', 'the connection was closed early'),
        )
      }
      input.on('data', onData).once('end', resolve).on('error', reject).once('close', onClose)
      input.resume()
      if (input.readableEnded) resolve()
      else if (input.destroyed) onClose()
    })
    await explainEnd?.()
    parser.end()
  }
}
