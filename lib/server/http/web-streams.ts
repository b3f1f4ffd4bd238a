// The bodies of a web request and its response, as Node streams. `Readable.fromWeb` does not fit: it
// cancels the body when it is destroyed, and some servers then close the socket before the response.
import { setTimeout } from 'node:timers'
import { GitError } from '../../errors.js'
import { LINGER_MS } from '../../protocol/connection.js'
import { ignore } from '../../util/callbacks.js'
import { Readable, Writable } from '../../util/classes.js'

/** Bytes of a response that may wait for its reader. */
const BUFFERED_BYTES = 64 * 1024
/** The status for a client that left before the response began. */
const BAD_REQUEST = 400

/** @internal A request's body. It is not locked until it is first read. */
export class WebRequestBody {
  readonly stream = new Readable({ read: () => void this.#read().catch(this.onFailure) })
  #reader?: ReadableStreamDefaultReader<Uint8Array>

  constructor(
    private readonly source: ReadableStream<Uint8Array> | null,
    private readonly onFailure: () => void,
  ) {}

  /**
   * Discards the rest, because a client may read the response only once it has sent everything.
   * Cancels the body if it has not ended after `LINGER_MS`.
   */
  discard(): void {
    if (!this.source || this.stream.readableEnded) return
    const timer = setTimeout(() => this.cancel(), LINGER_MS).unref()
    this.stream.once('end', () => clearTimeout(timer))
    this.stream.unpipe().removeAllListeners('data').resume()
  }

  cancel(): void {
    this.stream.destroy()
    const body = this.#reader ?? this.source
    body?.cancel().catch(ignore)
  }

  async #read(): Promise<void> {
    this.#reader ??= this.source?.getReader()
    const chunk = (await this.#reader?.read())?.value
    if (chunk?.length === 0) return this.#read()
    this.stream.push(chunk ? Buffer.from(chunk.buffer, chunk.byteOffset, chunk.length) : null)
  }
}

/** @internal A response whose body is written as a Node stream. */
export class WebReply {
  /** Resolves at the first write to `body`, or when that ends or is destroyed. */
  readonly response: Promise<Response>
  readonly body = new Writable({
    write: (chunk: Buffer, _encoding, callback) => {
      const controller = this.#sendHead()
      if (chunk.length > 0) controller?.enqueue(chunk)
      if ((controller?.desiredSize ?? 1) > 0) callback()
      else this.#pendingWrite = callback
    },
    final: (callback) => {
      this.#sendHead()?.close()
      this.#controller = undefined
      callback()
    },
    destroy: (error, callback) => {
      if (!this.#isHeadSent) this.#resolve(new Response(null, { status: BAD_REQUEST }))
      else this.#cutShort()
      callback(error)
    },
  })
  #resolve: (response: Response) => void = ignore
  #head: ResponseInit = {}
  #isHeadSent = false
  /** Set while the response's body is open. */
  #controller?: ReadableStreamDefaultController<Uint8Array>
  #pendingWrite?: () => void

  constructor(private readonly request: Request) {
    this.response = new Promise((resolve) => (this.#resolve = resolve))
  }

  isHeadSent(): boolean {
    return this.#isHeadSent || this.body.destroyed
  }

  setHead(status: number, headers: Record<string, string>): void {
    this.#head = { status, headers }
  }

  /** Returns the controller of the response's body. The response to HEAD has none. */
  #sendHead(): ReadableStreamDefaultController<Uint8Array> | undefined {
    if (!this.#isHeadSent) {
      this.#isHeadSent = true
      const body = this.request.method === 'HEAD' ? null : this.#createBody()
      this.#resolve(new Response(body, this.#head))
    }
    return this.#controller
  }

  /** The body must not look complete, unless the client has gone: servers log a body that fails. */
  #cutShort(): void {
    if (this.request.signal.aborted) this.#controller?.close()
    else this.#controller?.error(new GitError('CONNECTION_CLOSED', 'the response was cut short'))
  }

  #createBody(): ReadableStream<Uint8Array> {
    return new ReadableStream<Uint8Array>(
      {
        start: (controller) => {
          this.#controller = controller
        },
        pull: () => {
          const callback = this.#pendingWrite
          this.#pendingWrite = undefined
          callback?.()
        },
        cancel: () => {
          this.#controller = undefined
          this.body.destroy()
        },
      },
      { highWaterMark: BUFFERED_BYTES, size: (chunk) => chunk.length },
    )
  }
}
