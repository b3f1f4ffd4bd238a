import { abortError, type GitError, toGitError } from '../errors.js'
import { checkLimit, type LimitOptions, type Limits, limitsOf } from '../limits.js'
import { heldBytes } from '../object/text.js'
import { onAbort } from '../stream/abort.js'
import { ignore } from '../stream/callbacks.js'
import { Channel, type StreamOptions } from '../stream/channel.js'
import {
  afterBuffered,
  afterEnd,
  refuseByteDestinations,
  speakers,
  watchDestinations,
  watchSources,
} from '../stream/pipes.js'
import {
  hungUp,
  isWirePacket,
  line,
  type Packet,
  textOf,
  throwIfErrorLine,
  unexpected,
  type WirePacket,
} from './packet.js'

/**
 * How a stream fails. A client emits the error at once. A transport first hands on what it has
 * received, then a `failure` packet. A server first gets its last words out. Only a client's error
 * needs a listener.
 */
type Role = 'client' | 'transport' | 'server'

export interface ConversationOptions extends StreamOptions, LimitOptions {}

/** A duplex of packets, driven by one async function that reads and writes like the grammar. */
export class Conversation extends Channel<Packet> {
  readonly limits: Limits
  /** Whether each request stands alone, as over HTTP. Known once a packet has been read. */
  stateless = false

  constructor(
    private readonly role: Role,
    options: ConversationOptions,
  ) {
    const limits = limitsOf(options)
    super(options)
    this.limits = limits
    const { stream } = this
    refuseByteDestinations(stream)
    if (role === 'client') speakers.add(stream)
    else stream.on('error', ignore)
    watchSources(stream, (error) => this.peerFailed(error), 'CONNECTION_FAILED')
    if (role !== 'server') return
    watchDestinations(stream, () => {
      if (!stream.readableEnded)
        stream.destroy(this.ended ? undefined : hungUp('it to take our answer'))
    })
  }

  /** Runs the conversation, once the caller has had the chance to add listeners and pipes. */
  start(talk: () => Promise<void>): void {
    const { stream, signal } = this
    let isOver = false
    onAbort(signal, () => {
      // A destroyed stream pushes nothing, yet this must get past any streams piped in between.
      if (!isOver && !this.ended) stream.emit('data', { type: 'failure', data: abortError(signal) })
    })
    const finish = (error?: GitError): void => {
      isOver = true
      if (stream.destroyed) return
      this.discardInput()
      if (error) this.#fail(error)
      else this.#hangUp()
    }
    process.nextTick(() => {
      if (signal.aborted) return
      talk().then(
        () => finish(),
        (cause: unknown) => {
          const error = toGitError(cause, 'IO_ERROR')
          if (this.role === 'client') stream.destroy(error)
          else finish(error)
        },
      )
    })
  }

  /** The stream at the other end of the pipe has failed or was destroyed. */
  peerFailed(error: GitError): void {
    // A transport has nothing to add to its client's error, and nor has a client that is done.
    const isNews = this.role === 'server' || (this.role === 'client' && !this.ended)
    this.stream.destroy(isNews ? error : undefined)
  }

  #hangUp(): void {
    if (this.role !== 'transport') this.push({ type: 'close', data: null })
    this.end()
  }

  #fail(error: GitError): void {
    this.explain = () => error
    this.abort(error)
    if (this.role === 'server') this.#hangUp()
    else this.push({ type: 'failure', data: error })
    const destroy = (): void => void this.stream.destroy(error)
    if (this.ended) afterEnd(this.stream, destroy)
    else afterBuffered(this.stream, destroy)
  }

  /** Sends packets, and strings as lines of text, without waiting. */
  send(items: Iterable<Packet | string>): void {
    for (const item of items) this.push(typeof item === 'string' ? line(item) : item)
  }

  /** The next packet from the wire, left in place. Null if the other end has hung up. */
  async peekPacket(): Promise<WirePacket | null> {
    for (;;) {
      await this.readable()
      const packet = this.peek()
      if (!packet) return null
      if (isWirePacket(packet)) {
        if (packet.type === 'pkt-line') throwIfErrorLine(packet.data)
        return packet
      }
      if (packet.type === 'close') return null
      if (packet.type === 'failure') throw packet.data
      if (packet.type === 'opened') this.stateless = packet.data.stateless
      this.take()
    }
  }

  /** The next packet from the wire. `expected` says what is missing if there is none. */
  async readPacket(expected: string): Promise<WirePacket> {
    const packet = await this.peekPacket()
    if (!packet || packet.type === 'pkt-end') throw hungUp(expected)
    this.take()
    return packet
  }

  async readLine(expected: string): Promise<string> {
    const packet = await this.readPacket(expected)
    if (packet.type !== 'pkt-line') throw unexpected(packet, expected)
    return textOf(packet.data)
  }

  /** Reads lines up to a flush or a delimiter, and tells which it was. */
  async readSection(
    what: string,
    onLine: (text: string) => Promise<void> | undefined,
  ): Promise<'pkt-flush' | 'pkt-delim'> {
    const counted = `bytes in ${what}`
    for (let bytes = 0; ;) {
      const arrived = this.peek()
      const packet =
        arrived?.type === 'pkt-line' ? (this.take(), arrived) : await this.readPacket(what)
      if (packet.type === 'pkt-flush' || packet.type === 'pkt-delim') return packet.type
      if (packet.type !== 'pkt-line') throw unexpected(packet, what)
      throwIfErrorLine(packet.data)
      const text = textOf(packet.data)
      checkLimit(this.limits, 'messageBytes', (bytes += heldBytes(text) + 5), counted)
      const waiting = onLine(text)
      if (waiting) await waiting
    }
  }
}
