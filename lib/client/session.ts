import type { Socket } from 'node:net'
import { abortError } from '../errors.js'
import { checkLimit } from '../limits.js'
import { Capabilities } from '../protocol/capabilities.js'
import { Endpoint, type StreamOptions } from '../protocol/endpoint.js'
import { type Advertisement, FLUSH, hungUp, type Message } from '../protocol/packet.js'
import { connectionOf, destroySources } from '../protocol/sources.js'
import type { Readable } from '../util/classes.js'
import { afterEnd } from '../util/pipes.js'
import { TimeSlicer } from '../util/time-slicer.js'
import { agent } from '../version.js'

/** With fewer bytes in each link, the socket pauses whenever a write to a file is under way. */
export const PACK_READ_AHEAD = 1024 * 1024

/** What the three client streams share: their duplex, the server's capabilities, and requests. */
export class ClientSession {
  /** The inside of the stream: it reads the packets written to it, and pushes its output. */
  readonly wire: Endpoint
  server: Advertisement = {
    version: 0,
    capabilities: [],
    objectFormat: 'sha1',
    shallow: [],
    haves: [],
  }
  /** Sent with each request in version 2. */
  serverOptions: readonly string[] = []
  #isInRequest = false

  constructor(options: StreamOptions) {
    const wire = new Endpoint('client', options)
    this.wire = wire
    // `.pipe()` would leave the connection open, with nothing to read it.
    wire.stream.once('close', () => {
      if (!wire.isDone) destroySources(wire.stream, abortError(wire.signal))
    })
  }

  get offered(): Capabilities {
    return new Capabilities(this.server.capabilities)
  }

  /** Our `agent` and `object-format`, each only if the server has sent its own. */
  get identity(): string[] {
    return this.offered.select([`agent=${agent}`, `object-format=${this.server.objectFormat}`])
  }

  /** The capabilities of a request in version 2. */
  get commandCapabilities(): string[] {
    return [...this.identity, ...this.serverOptions.map((option) => `server-option=${option}`)]
  }

  /** Until the request ends the server waits for us, so its silence is no timeout. */
  async startRequest(): Promise<void> {
    if (this.#isInRequest) return
    this.#isInRequest = true
    const { wire } = this
    wire.push({ type: 'request-start', data: null })
    // Discards the rest of the previous stateless response. In single-ACK mode it may hold lines.
    for (let count = 0; wire.stateless; count++) {
      const packet = await wire.peekPacket()
      if (!packet) throw hungUp('the end of its response')
      wire.take()
      if (packet.type === 'pkt-end') break
      checkLimit(wire.limits, 'haves', count, 'surplus packets in a response')
    }
    wire.isPeerWaiting = true
  }

  /** Ignores backpressure, since the server may not read until we have read its answers. */
  async send(message: Message): Promise<void> {
    await this.startRequest()
    const slicer = new TimeSlicer(this.wire.signal)
    for (const item of message) {
      this.wire.send([item])
      if (slicer.due) await slicer.yield()
    }
  }

  endRequest(): void {
    this.#isInRequest = false
    this.wire.isPeerWaiting = false
    this.wire.push({ type: 'request-end', data: null })
  }

  async request(message: Message): Promise<void> {
    await this.send(message)
    this.endRequest()
  }

  /**
   * Call after a request that the server answers by hanging up. `pipeline()` fails if the connection
   * closes before the chain's output has ended, and the answer may take a while to work through.
   */
  expectHangUp(): void {
    const { wire } = this
    const connection = connectionOf(wire.stream)
    if (!connection) return
    // A program and an ssh2 channel go on answering after their input ends. A TCP server may not.
    const isSsh2Channel = 'eof' in connection
    if (isSsh2Channel || isOnlyRead(connection)) wire.end()
    else afterEnd(connection, () => wire.end())
  }

  /** Sends the flush that tells a waiting server that no request will come. */
  sendFinalFlush(): void {
    if (!this.wire.stateless) this.wire.push(FLUSH)
  }
}

/** A child's `stdout` is a socket that counts as writable, but nothing is piped or written to it. */
function isOnlyRead(connection: Readable): boolean {
  const { writable, bytesWritten } = connection as Partial<Socket>
  return !writable || (bytesWritten === 0 && connection.listenerCount('unpipe') === 0)
}
