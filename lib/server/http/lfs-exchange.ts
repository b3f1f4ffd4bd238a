import { GitError } from '../../errors.js'
import type { LfsResponse } from '../../lfs/server/transfers.js'
import { Writable } from '../../util/classes.js'
import { Condition } from '../../util/condition.js'
import { IdleTimeout } from '../../util/idle-timeout.js'
import { byteReader } from '../../util/reader.js'
import type { HttpReply } from './reply.js'
import type { HttpRequest } from './request.js'

/** The bodies of one LFS request and its response, with backpressure and the idle timeout. */
export class LfsExchange {
  readonly #controller = new AbortController()
  /** Fires when the client leaves, or times out. */
  readonly signal: AbortSignal = this.#controller.signal
  readonly #idle: IdleTimeout
  #isClientsTurn = false

  constructor(
    private readonly request: HttpRequest,
    private readonly reply: HttpReply,
    timeout: number,
  ) {
    const abort = (error: GitError): void => this.#controller.abort(error)
    const onClose = (): void => abort(new GitError('CONNECTION_CLOSED', 'the client hung up'))
    this.#idle = new IdleTimeout(timeout, () => this.#isClientsTurn, abort)
    reply.body.once('close', onClose)
    if (reply.body.destroyed) onClose()
  }

  /** Unlike iterating the request, stopping early leaves the connection open for the response. */
  async *body(): AsyncGenerator<Buffer> {
    const reader = byteReader(this.signal)
    const input = this.request.body()
    const sink = new Writable({
      write: reader.enqueue,
      final(done) {
        reader.close()
        done()
      },
    })
    input.pipe(sink)
    try {
      for (;;) {
        const chunk = await this.#awaitClient(reader.read())
        if (!chunk) return
        yield chunk
      }
    } finally {
      input.unpipe(sink)
    }
  }

  /** Resolves once the whole response has been written. */
  async respond({ status, headers, body = [] }: LfsResponse): Promise<void> {
    const output = this.reply.body
    const changed = new Condition(this.signal)
    let isBlocked = false
    const unblock = (): void => {
      isBlocked = false
      changed.notify()
    }
    output.on('drain', unblock)
    let last: Buffer | undefined
    for await (const chunk of this.request.method === 'HEAD' ? [] : body) {
      // The head waits for the first chunk, so that an unreadable object gets an error status.
      if (!last) this.reply.setHead(status, headers)
      else isBlocked = !output.write(last)
      last = chunk
      await this.#awaitClient(changed.until(() => !isBlocked))
    }
    if (!last) this.reply.setHead(status, headers)
    isBlocked = true
    output.once('finish', unblock).end(last)
    await this.#awaitClient(changed.until(() => !isBlocked)).catch((error: unknown) => {
      // A client that has every byte may hang up before the response counts as finished.
      if ((error as GitError).code !== 'CONNECTION_CLOSED') throw error
    })
  }

  close(): void {
    this.#idle.stop()
  }

  async #awaitClient<T>(work: Promise<T>): Promise<T> {
    this.#isClientsTurn = true
    this.#idle.touch()
    try {
      return await work
    } finally {
      this.#isClientsTurn = false
    }
  }
}
