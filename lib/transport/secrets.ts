import { decodeText, encodeText } from '../object/text.js'
import { isErrorLine, MAX_PAYLOAD, type Packet } from '../wire/packet.js'

/** A shorter header or cookie value is no secret, and hiding it would garble ordinary words. */
const SHORTEST_GUESS = 6

/** What we have sent in confidence, so that a server that repeats it does not put it in a message. */
export class Secrets {
  readonly #texts = new Set<string>()

  add(text: string | undefined): void {
    if (text) this.#texts.add(text)
  }

  /** For text that may hold a secret: a header, a list of cookies or a query. */
  suspect(text: string): void {
    for (const part of text.split(/[\s;&=/]+/)) if (part.length >= SHORTEST_GUESS) this.add(part)
  }

  hide(text: string): string {
    const longestFirst = [...this.#texts].sort((a, b) => b.length - a.length)
    return longestFirst.reduce((rest, secret) => rest.replaceAll(secret, '***'), text)
  }

  /** Hides them in a packet that will become an error: an `ERR` line, or band 3. */
  censor(packet: Packet): Packet {
    if (packet.type !== 'pkt-line') return packet
    const { data } = packet
    const start = data[0] === 3 ? 1 : isErrorLine(data) ? 4 : 0
    if (start === 0) return packet
    const hidden = [data.subarray(0, start), encodeText(this.hide(decodeText(data, start)))]
    return { ...packet, data: Buffer.concat(hidden).subarray(0, MAX_PAYLOAD) }
  }
}
