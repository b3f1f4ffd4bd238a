import type { GitError } from '../errors.js'

/** Gives the next bytes, or null at the end. They stay valid until it is called again. */
export type NextChunk = () => Promise<Buffer | null>

/** Lets an async function pull what is written to a stream: the writer waits until it does. */
export class Intake {
  #chunk: Buffer | null = null
  #accept?: () => void
  #wake?: () => void
  #ended = false
  #failure?: GitError

  /** A Writable's `write`. */
  readonly write = (chunk: Buffer, _: unknown, accept: () => void): void => {
    if (this.#ended || chunk.length === 0) {
      accept()
      return
    }
    this.#chunk = chunk
    this.#accept = accept
    this.#wake?.()
  }

  readonly next: NextChunk = async () => {
    if (!this.#chunk) this.#release()
    while (!this.#chunk && !this.#ended && !this.#failure) {
      await new Promise<void>((resolve) => (this.#wake = resolve))
    }
    if (this.#failure) throw this.#failure
    const chunk = this.#chunk
    this.#chunk = null
    return chunk
  }

  /** Nothing more will be read. Whatever is still written is dropped. */
  end(): void {
    this.#ended = true
    this.#chunk = null
    this.#release()
    this.#wake?.()
  }

  fail(error: GitError): void {
    this.#failure = error
    this.#wake?.()
  }

  #release(): void {
    const accept = this.#accept
    this.#accept = undefined
    accept?.()
  }
}
