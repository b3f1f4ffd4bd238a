import { abortError, GitError, toGitError } from '../errors.js'
import { onAbort } from '../stream/abort.js'
import { ignore } from '../stream/callbacks.js'
import type { Duplex, Readable, Writable } from '../stream/classes.js'
import { IdleClock } from '../stream/idle-clock.js'
import { Conversation, type ConversationOptions } from './conversation.js'
import type { Packet } from './packet.js'
import { formatPacket, PacketParser } from './pkt-line.js'
import { packetLogger, type Trace, traceFromEnvironment } from './tracer.js'

export interface LinkOptions extends ConversationOptions {
  /** Takes a line for each packet. The default is what GIT_TRACE_PACKET says. */
  trace?: Trace
}

export type Opening = Extract<Packet, { type: 'open' }>['data']

const BATCH_BYTES = 64 * 1024

/** What every transport shares: packets to bytes and back, with backpressure, a clock and a trace. */
export class Link {
  readonly wire: Conversation
  readonly clock: IdleClock
  /** The local end said `close`, as opposed to merely ending its output. */
  isClosed = false
  /** The local end is working on a request, so the far end has nothing to say. */
  isLocalTurn = false
  /** The local end said `open`, as only a client does. */
  hasClient = false
  /** Rewrites what the far end says, before even the trace sees it. */
  censor?: (packet: Packet) => Packet
  #isSendBlocked = false
  #isReceiveBlocked = false
  readonly #logSent?: (packet: Packet) => void
  readonly #logReceived?: (packet: Packet) => void

  constructor(options: LinkOptions) {
    // The conversation's own clock would time the local end; this one times the far end.
    this.wire = new Conversation('transport', { ...options, timeout: undefined })
    const isWaiting = (): boolean =>
      this.#isSendBlocked || !(this.isLocalTurn || this.#isReceiveBlocked)
    this.clock = new IdleClock(options.timeout, isWaiting, (error) => this.wire.abort(error))
    const trace = options.trace ?? traceFromEnvironment()
    this.#logSent = trace && packetLogger('git>', trace)
    this.#logReceived = trace && packetLogger('git<', trace)
  }

  /** Runs a transport. It ends, and `signal` fires, when `carry` fails or the clock runs out. */
  start(carry: () => Promise<void>): Duplex {
    const { signal } = this.wire
    const aborted = new Promise<never>((_, reject) =>
      onAbort(signal, () => reject(abortError(signal))),
    )
    aborted.catch(() => this.clock.stop())
    this.wire.start(async () => {
      try {
        await Promise.race([carry(), aborted])
      } catch (error) {
        throw toGitError(error, 'CONNECTION_FAILED', 'the connection failed')
      } finally {
        this.clock.stop()
      }
    })
    return this.wire.stream
  }

  /** Waits for the client to say which service it needs. */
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
    return this.#note(this.wire.take() ?? (await this.wire.read()))
  }

  #note(packet: Packet | null): Packet | null {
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
      this.clock.touch()
    }
    return this.isClosed ? null : packet
  }

  /** The bytes of the local end's packets, in batches, up to the end of its request or of all. */
  async *outgoing(extent: 'request' | 'all'): AsyncGenerator<Buffer[]> {
    let batch: Buffer[] = []
    let bytes = 0
    const cut = (): Buffer[] => {
      const pieces = batch
      batch = []
      bytes = 0
      return pieces.length > 8 ? [Buffer.concat(pieces)] : pieces
    }
    for (let packet; (packet = this.#note(this.wire.take() ?? (await this.wire.read())));) {
      if (packet.type === 'request-end' && extent === 'request') break
      for (const piece of formatPacket(packet)) bytes += batch[batch.push(piece) - 1].length
      if (bytes >= BATCH_BYTES || (bytes > 0 && !this.wire.peek())) yield cut()
    }
    if (bytes > 0) yield cut()
  }

  /** Writes to the far end. Its failures are left to the reading side, which may hold the reason. */
  async send(output: Writable, batch: readonly (Buffer | Packet)[]): Promise<void> {
    if (output.destroyed || output.writableEnded) return
    // No cork(): on an HTTP message, Node's versions differ in whether and when 'drain' follows it.
    const hasRoom = batch.map((piece) => output.write(piece)).at(-1)
    this.clock.touch()
    if (hasRoom) return

    const unblock = (): void => {
      this.#isSendBlocked = false
      this.clock.touch()
      this.wire.wake()
    }
    this.#isSendBlocked = true
    output.on('drain', unblock).on('close', unblock)
    await this.wire.until(() => !this.#isSendBlocked)
    output.off('drain', unblock).off('close', unblock)
  }

  /** Hands a packet to the local end. If that says false, `await drain()`. */
  deliver(received: Packet): boolean {
    const packet = this.censor?.(received) ?? received
    this.#logReceived?.(packet)
    return this.wire.push(packet)
  }

  async drain(): Promise<void> {
    this.#isReceiveBlocked = true
    await this.wire.drain()
    this.#isReceiveBlocked = false
    this.clock.touch()
  }

  /** Turns the far end's bytes into packets, until they end. */
  async receive(input: Readable, explainEnd?: () => Promise<void>): Promise<void> {
    let hasRoom = true
    const parser = new PacketParser((packet) => (hasRoom = this.deliver(packet)))
    await new Promise<void>((resolve, reject) => {
      const onData = (chunk: Buffer): void => {
        this.clock.touch()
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
      input
        .on('data', onData)
        .once('end', resolve)
        .on('error', reject)
        .once('close', onClose)
        .resume()
      if (input.readableEnded) resolve()
      else if (input.destroyed) onClose()
    })
    await explainEnd?.()
    parser.end()
  }
}
