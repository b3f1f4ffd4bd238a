import { checkLimit, type Limits } from '../limits.js'
import { decodeText } from '../object/text.js'
import { Pacer } from '../stream/pacer.js'

const LF = 0x0a

/** Reads lines off the front of a stream of bytes, and then whatever follows them. */
export class LineReader {
  readonly #chunks: AsyncIterator<Buffer>
  readonly #limits: Limits
  readonly #pacer: Pacer
  #held: Buffer = Buffer.alloc(0)
  #bytes = 0

  /** `what` names the text, for the message when it is too long. */
  constructor(
    chunks: AsyncIterable<Buffer>,
    { limits, signal }: { limits: Limits; signal?: AbortSignal },
    private readonly what: string,
  ) {
    this.#chunks = chunks[Symbol.asyncIterator]()
    this.#limits = limits
    this.#pacer = new Pacer(signal)
  }

  /** Up to `length` bytes, left in place. */
  async peek(length: number): Promise<string> {
    for (let chunk; this.#held.length < length && (chunk = await this.#next());)
      this.#held = this.#held.length > 0 ? Buffer.concat([this.#held, chunk]) : chunk
    return this.#held.toString('latin1', 0, length)
  }

  /** The next line without its LF, which the last may lack. Null at the end. */
  async line(): Promise<string | null> {
    if (this.#pacer.due) await this.#pacer.rest()
    const parts: Buffer[] = []
    for (let chunk: Buffer | null = this.#held; chunk; chunk = await this.#next()) {
      const end = chunk.indexOf(LF)
      const length = end < 0 ? chunk.length : end + 1
      checkLimit(this.#limits, 'messageBytes', (this.#bytes += length), `bytes in ${this.what}`)
      this.#held = chunk.subarray(length)
      if (end < 0) parts.push(chunk)
      else return decodeText(Buffer.concat([...parts, chunk.subarray(0, end)]))
    }
    return decodeText(Buffer.concat(parts)) || null
  }

  async *rest(): AsyncGenerator<Buffer> {
    try {
      for (let chunk: Buffer | null = this.#held; chunk; chunk = await this.#next()) yield chunk
    } finally {
      await this.#chunks.return?.()
    }
  }

  async #next(): Promise<Buffer | null> {
    const next = await this.#chunks.next()
    return next.done ? null : next.value
  }
}
