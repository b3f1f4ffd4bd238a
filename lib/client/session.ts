import { StringDecoder } from 'node:string_decoder'
import { GitError, printable } from '../errors.js'
import { checkLimit } from '../limits.js'
import type { ObjectFormat } from '../object/id.js'
import type { Ref } from '../object/ref.js'
import { Pacer } from '../stream/pacer.js'
import { listOutlet, Outlet } from '../stream/sub-streams.js'
import { agent } from '../version.js'
import { ADVERTISEMENT, type Advertisement, AdvertisementParser } from '../wire/advertisement.js'
import { Capabilities } from '../wire/capabilities.js'
import type { Message } from '../wire/command-request.js'
import { Conversation, type ConversationOptions } from '../wire/conversation.js'
import { FLUSH, hungUp, type ProtocolVersion, type Service, unexpected } from '../wire/packet.js'
import { parseBand } from '../wire/side-band.js'

const JOINED_BYTES = 1024 * 1024

export interface ClientOptions extends ConversationOptions {
  /** The protocol version to ask for. The server may answer in an older one. */
  version?: ProtocolVersion
  /** Fail unless the remote uses this hash function. */
  objectFormat?: ObjectFormat
}

/** What fetching and pushing share: the greeting, the taking of turns, and the side band. */
export class Session {
  readonly wire: Conversation
  readonly refs: Outlet<Ref>
  readonly progress: Outlet<string>
  readonly #advertisement: AdvertisementParser
  readonly #progressText = new StringDecoder()
  #isOurTurn = false

  constructor(private readonly options: ClientOptions) {
    if (![undefined, 0, 1, 2].includes(options.version)) {
      throw new GitError(
        'INVALID_ARGUMENT',
        `unknown protocol version ${JSON.stringify(options.version)}; use the number 0, 1 or 2`,
      )
    }
    this.wire = new Conversation('client', options)
    this.refs = listOutlet(this.wire)
    this.progress = new Outlet(this.wire, { highWaterMark: 64 * 1024, unread: 'drop' })
    this.#advertisement = new AdvertisementParser(this.wire.limits)
  }

  get server(): Advertisement {
    return this.#advertisement.result
  }

  get offered(): Capabilities {
    return new Capabilities(this.server.capabilities)
  }

  /** The capabilities by which we introduce ourselves, where the server does. */
  get introduction(): string[] {
    return this.offered.select([`agent=${agent}`, `object-format=${this.server.objectFormat}`])
  }

  async open(
    service: Service,
    version: ProtocolVersion,
    onRef: (ref: Ref) => Promise<void> | undefined,
  ): Promise<void> {
    const parser = this.#advertisement
    this.wire.push({ type: 'open', data: { service, version } })
    const first = await this.wire.peekPacket()
    if (!first || first.type === 'pkt-end') {
      throw new GitError(
        'CONNECTION_CLOSED',
        'the remote hung up with an empty answer; check that the repository exists and that you may use it',
      )
    }
    do {
      const end = await this.wire.readSection(ADVERTISEMENT, (text) => {
        const ref = parser.line(text)
        return ref && onRef(ref)
      })
      if (end !== 'pkt-flush') throw unexpected(end, ADVERTISEMENT)
    } while (!parser.flush())
    if (service === 'git-receive-pack' && this.server.version === 2)
      throw unexpected('version 2', 'version 0 or 1 for a push')
    const last = parser.end()
    if (last) await onRef(last)

    const { objectFormat } = this.options
    // A bare flush, from an empty repository, says nothing about the format.
    if (objectFormat && this.server.capabilities.length === 0 && !last)
      this.server.objectFormat = objectFormat
    if (objectFormat && objectFormat !== this.server.objectFormat) {
      throw new GitError(
        'UNSUPPORTED',
        `the remote uses ${this.server.objectFormat} ids, but this side uses ${objectFormat}; both must use the same object format`,
      )
    }
  }

  /** Begins our turn, in which the server's silence is no reason to time out. */
  async startRequest(): Promise<void> {
    if (this.#isOurTurn) return
    this.#isOurTurn = true
    const { wire } = this
    wire.push({ type: 'request-start', data: null })
    // In single-ACK mode a response may hold more than we had reason to read.
    for (let count = 0; wire.stateless; count++) {
      const packet = await wire.peekPacket()
      if (!packet) throw hungUp('the end of its response')
      wire.take()
      if (packet.type === 'pkt-end') break
      checkLimit(wire.limits, 'haves', count, 'surplus packets in a response')
    }
    wire.busy = true
  }

  /** Never waits for the server to read: it may be waiting for us to read its answers. */
  async send(message: Message): Promise<void> {
    await this.startRequest()
    const pacer = new Pacer(this.wire.signal)
    for (const item of message) {
      this.wire.send([item])
      if (pacer.due) await pacer.rest()
    }
  }

  endRequest(): void {
    this.#isOurTurn = this.wire.busy = false
    this.wire.push({ type: 'request-end', data: null })
  }

  async request(message: Message): Promise<void> {
    await this.send(message)
    this.endRequest()
  }

  /** Tells a server that waits for a request that none will come. */
  decline(): void {
    if (!this.wire.stateless) this.wire.push(FLUSH)
  }

  /** Hands on band 1 up to the flush. Band 2 goes to `progress`. */
  async readBands(
    what: string,
    onData: (data: Buffer) => Promise<void> | undefined,
  ): Promise<void> {
    for (;;) {
      const packet = await this.wire.readPacket(what)
      if (packet.type === 'pkt-flush') return
      const { band, data } = parseBand(packet)
      if (data.length === 0) continue
      await (band === 1 ? onData(this.#withArrivedData(data)) : this.#showProgress(data))
    }
  }

  /** Git may cut a pack into packets of 8 KiB, and a write for each costs more than joining them. */
  #withArrivedData(first: Buffer): Buffer {
    const pieces = [first]
    let bytes = first.length
    for (let next; bytes < JOINED_BYTES && (next = this.wire.peek()); this.wire.take()) {
      if (next.type !== 'pkt-line' || next.data[0] !== 1) break
      bytes += next.data.length - 1
      pieces.push(next.data.subarray(1))
    }
    return pieces.length > 1 ? Buffer.concat(pieces, bytes) : first
  }

  #showProgress(data: Buffer): Promise<void> | undefined {
    // A carriage return only redraws the line, and progress meters need it.
    const text = this.#progressText.write(data).split('\r').map(printable).join('\r')
    return text ? this.progress.write(text) : undefined
  }
}
