// See gitprotocol-capabilities(5), "side-band, side-band-64k", and gitprotocol-v2(5), "sideband-all".
import type { Endpoint } from '../protocol/endpoint.js'
import { FLUSH, line, type Message } from '../protocol/packet.js'
import { Band, formatBand, type SideBandMode } from '../protocol/side-band.js'
import { encodeText } from '../util/text.js'

/** The most characters in an `ERR` line. Even at four bytes each, they fit one packet. */
const MAX_ERROR_LENGTH = 8192

/** Writes the pack or the status report, and messages too if the client requested a side band. */
export class SideBandWriter {
  #state: 'waiting' | 'open' | 'closed' = 'waiting'
  #mode?: SideBandMode
  /** Set if lines are sent on the data band too. */
  #isAll = false
  #earlyMessages: Buffer[] = []
  #timer?: NodeJS.Timeout

  constructor(private readonly wire: Endpoint) {}

  get hasBands(): boolean {
    return this.#mode !== undefined
  }

  /** Without a mode, data is sent unframed and messages are dropped. */
  open(mode: SideBandMode | undefined): void {
    this.#state = 'open'
    this.#mode = mode
    for (const data of this.#earlyMessages.splice(0)) this.progress(data)
  }

  /** Opens the side band for a whole response, whose lines must then go through `frame`. */
  openAll(): void {
    this.#isAll = true
    this.open('side-band-64k')
  }

  /** Puts a message's lines on the data band, after `openAll`. */
  *frame(message: Message): Message {
    const prefix = this.#isAll ? String.fromCharCode(Band.Data) : ''
    for (const item of message) yield typeof item === 'string' ? prefix + item : item
  }

  /** Sends an empty packet after each `ms` without output, until `release` is called. */
  keepAlive(ms: number): void {
    if (ms <= 0 || !this.#mode || this.#timer) return
    // Among lines, an empty packet on the data band would be an empty line.
    const band = this.#isAll ? Band.Progress : Band.Data
    const tick = (): void => {
      if (this.wire.stream.readableLength === 0) this.#send(band, Buffer.alloc(0))
    }
    this.#timer = setInterval(tick, Math.min(ms, 2 ** 31 - 1))
  }

  /** If this returns false, await `wire.drain()` before writing more. */
  data(data: Buffer): boolean {
    return this.#mode ? this.#send(Band.Data, data) : this.wire.push({ type: 'packfile', data })
  }

  /** Sends text for the client's terminal. Text written before `open` is buffered until then. */
  progress(text: string | Buffer): boolean {
    const data = typeof text === 'string' ? encodeText(text) : text
    if (this.#state === 'waiting') this.#earlyMessages.push(data)
    return data.length === 0 || this.#send(Band.Progress, data)
  }

  close(): void {
    if (this.#mode) this.wire.push(FLUSH)
    this.release()
  }

  /** Sends a fatal error, unless the response is already complete. */
  fail(message: string): void {
    if (this.#mode) this.#send(Band.Error, encodeText(`${message}\n`))
    else if (this.#state !== 'closed')
      this.wire.push(line(`ERR ${message.slice(0, MAX_ERROR_LENGTH)}`))
  }

  /** Stops the keep-alive packets, resumes the read timeout and drops later messages. */
  release(): void {
    clearInterval(this.#timer)
    this.wire.isPeerWaiting = false
    this.#state = 'closed'
    this.#mode = undefined
    this.#isAll = false
    this.#timer = undefined
  }

  /** Prepares for the next request on the same connection. */
  reset(): void {
    this.#state = 'waiting'
  }

  #send(band: Band['band'], data: Buffer): boolean {
    if (!this.#mode) return true
    this.#timer?.refresh()
    let canWrite = true
    for (const packet of formatBand({ band, data }, this.#mode)) canWrite = this.wire.push(packet)
    return canWrite
  }
}
