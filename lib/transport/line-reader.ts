import { checkLimit, type Limits } from '../limits.js'
import { decodeText, stringMemorySize } from '../util/text.js'
import { TimeSlicer } from '../util/time-slicer.js'

const LF = 0x0a

/** Reads lines from the start of a stream of bytes, and then the bytes that follow them. */
export class LineReader {
  readonly #chunks: AsyncIterator<Buffer>
  readonly #limits: Limits
  readonly #slicer: TimeSlicer
  #buffered: Buffer = Buffer.alloc(0)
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
    while (this.#buffered.length < length) {
      const chunk = await this.#next()
      if (!chunk) break
      this.#buffered = this.#buffered.length > 0 ? Buffer.concat([this.#buffered, chunk]) : chunk
    }
    return this.#buffered.toString('latin1', 0, length)
  }

  /** The next line without its LF, which the last may lack. Null at the end. */
  async line(): Promise<string | null> {
    if (this.#slicer.due) await this.#slicer.yield()
    const parts: Buffer[] = []
    let length = 0
    for (let chunk: Buffer | null = this.#buffered; chunk; chunk = await this.#next()) {
      const end = chunk.indexOf(LF)
      const part = end < 0 ? chunk : chunk.subarray(0, end)
      length += part.length
      checkLimit(this.#limits, 'lineBytes', length, `bytes in a line of ${this.what}`)
      parts.push(part)
      this.#buffered = chunk.subarray(part.length + 1)
      if (end >= 0) return this.#decode(parts)
    }
    return this.#decode(parts) || null
  }

  /** The remaining lines. */
  async *[Symbol.asyncIterator](): AsyncGenerator<string> {
    for (let text = await this.line(); text !== null; text = await this.line()) yield text
  }

  #decode(parts: Buffer[]): string {
    const text = decodeText(Buffer.concat(parts))
    this.#bytes += stringMemorySize(text) + 1
    checkLimit(this.#limits, 'messageBytes', this.#bytes, `bytes in ${this.what}`)
    return text
  }

  /** The bytes after the last line that was read. */
  async *rest(): AsyncGenerator<Buffer> {
    try {
      for (let chunk: Buffer | null = this.#buffered; chunk; chunk = await this.#next()) yield chunk
    } finally {
      await this.#chunks.return?.()
    }
  }

  async #next(): Promise<Buffer | null> {
    const next = await this.#chunks.next()
    return next.done ? null : next.value
  }
}
