import type { Endpoint } from '../protocol/endpoint.js'
import { FLUSH, line } from '../protocol/packet.js'
import { formatBand, type SideBandMode } from '../protocol/side-band.js'
import { encodeText } from '../util/text.js'

/** Even at four bytes a character, this fits one packet. */
const ERROR_LENGTH = 8192

/** The last part of a server's answer: data, and beside it messages, if the client asked for bands. */
export class SideBandWriter {
  #state: 'waiting' | 'open' | 'closed' = 'waiting'
  #mode?: SideBandMode
  #held: Buffer[] = []
  #timer?: NodeJS.Timeout

  constructor(private readonly wire: Endpoint) {}

  get hasBands(): boolean {
    return this.#mode !== undefined
  }

  /** Without a mode, data goes out as it is, and messages are dropped. */
  open(mode: SideBandMode | undefined): void {
    this.#state = 'open'
    this.#mode = mode
    for (const data of this.#held.splice(0)) this.progress(data)
  }

  /** Sends an empty packet after each `ms` of silence, until the channel closes. */
  keepAlive(ms: number): void {
    if (ms <= 0 || !this.#mode || this.#timer) return
    const tick = (): void => {
      if (this.wire.stream.readableLength === 0) this.#send(1, Buffer.alloc(0))
    }
    this.#timer = setInterval(tick, Math.min(ms, 2 ** 31 - 1))
  }

  /** If this says false, `await wire.drain()`. */
  data(data: Buffer): boolean {
    return this.#mode ? this.#send(1, data) : this.wire.push({ type: 'packfile', data })
  }

  /** Text for the client's terminal. What is said too early waits for the channel to open. */
  progress(text: string | Buffer): boolean {
    const data = typeof text === 'string' ? encodeText(text) : text
    if (this.#state === 'waiting') this.#held.push(data)
    return data.length === 0 || this.#send(2, data)
  }

  close(): void {
    if (this.#mode) this.wire.push(FLUSH)
    this.release()
  }

  /** Tells of a fatal error, unless the answer is already whole. */
  fail(words: string): void {
    if (this.#mode) this.#send(3, encodeText(`${words}\n`))
    else if (this.#state !== 'closed') this.wire.push(line(`ERR ${words.slice(0, ERROR_LENGTH)}`))
  }

  release(): void {
    clearInterval(this.#timer)
    this.wire.busy = false
    this.#state = 'closed'
    this.#mode = this.#timer = undefined
  }

  /** For the next request on the same connection. */
  reset(): void {
    this.#state = 'waiting'
  }

  #send(band: 1 | 2 | 3, data: Buffer): boolean {
    if (!this.#mode) return true
    this.#timer?.refresh()
    return formatBand({ band, data }, this.#mode).reduce(
      (_, packet) => this.wire.push(packet),
      true,
    )
  }
}
