import { checkLimit, type Limits } from '../limits.js'
import { decodeText, stringMemorySize } from '../util/text.js'
import { TimeSlicer } from '../util/time-slicer.js'

const LF = 0x0a

/** Reads lines off the front of a stream of bytes, and then whatever follows them. */
export class LineReader {
  readonly #chunks: AsyncIterator<Buffer>
  readonly #limits: Limits
  readonly #slicer: TimeSlicer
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
    this.#slicer = new TimeSlicer(signal)
  }

  /** Up to `length` bytes, left in place. */
  async peek(length: number): Promise<string> {
    for (let chunk; this.#held.length < length && (chunk = await this.#next());)
      this.#held = this.#held.length > 0 ? Buffer.concat([this.#held, chunk]) : chunk
    return this.#held.toString('latin1', 0, length)
  }

  /** The next line without its LF, which the last may lack. Null at the end. */
  async line(): Promise<string | null> {
    if (this.#slicer.due) await this.#slicer.yield()
    const parts: Buffer[] = []
    let length = 0
    for (let chunk: Buffer | null = this.#held; chunk; chunk = await this.#next()) {
      const end = chunk.indexOf(LF)
      const part = end < 0 ? chunk : chunk.subarray(0, end)
      checkLimit(
        this.#limits,
        'lineBytes',
        (length += part.length),
        `bytes in a line of ${this.what}`,
      )
      parts.push(part)
      this.#held = chunk.subarray(part.length + 1)
      if (end >= 0) return this.#decode(parts)
    }
    return this.#decode(parts) || null
  }

  #decode(parts: Buffer[]): string {
    const text = decodeText(Buffer.concat(parts))
    this.#bytes += stringMemorySize(text) + 1
    checkLimit(this.#limits, 'messageBytes', this.#bytes, `bytes in ${this.what}`)
    return text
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
