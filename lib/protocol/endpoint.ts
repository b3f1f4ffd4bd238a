import { abortError, GitError, systemCode, toGitError } from '../errors.js'
import { type LimitOptions, limitsOf } from '../limits.js'
import { onAbort } from '../util/abort.js'
import { ignore } from '../util/callbacks.js'
import { Duplex } from '../util/classes.js'
import { IdleTimeout } from '../util/idle-timeout.js'
import { afterBuffered, afterEnd, drainIfUnpiped, hasLostReader } from '../util/pipes.js'
import type { DuplexOf } from '../util/types.js'
import { Writer } from '../util/writer.js'
import { PacketReader } from './packet-reader.js'
import { hungUp, type Packet, toPacket } from './packet.js'
import { failAfterInput, protocolStreams, sentFailure, Sources } from './sources.js'

export interface StreamOptions extends LimitOptions {
  /** Destroys the stream, with an `ABORTED` error. */
  signal?: AbortSignal
  /** Milliseconds to wait for an idle peer. The default is to wait for ever. */
  timeout?: number
}

/**
 * Decides how a stream fails. A client emits its error at once. A transport first passes on what it
 * has received, then a `failure` packet. A server first sends its error message and hangs up.
 */
type Role = 'client' | 'transport' | 'server'

/** A packet can hold 64 KiB, and a chain has several buffers of them. */
export const BUFFERED_PACKETS = 4

/** The inside of a duplex of packets: one async function reads its input and pushes its output. */
export class Endpoint extends PacketReader {
  readonly stream: DuplexOf<Packet>
  readonly idle: IdleTimeout
  /** Set while the peer is waiting for us, so that its silence is no timeout. */
  isPeerWaiting = false
  /** Whether the function given to `start` has returned. */
  isDone = false
  /** Set while `failure` packets are only read and passed on, like any other. */
  passesFailures = false
  /** May replace the error with which the stream is destroyed. */
  mapError = (error: GitError): GitError => error

  readonly #controller: AbortController
  readonly #output: Writer<Packet>
  readonly #sources: Sources
  #blockedReads = 0
  #blockedWrites = 0
  #hasReceivedFailure = false
  #finish?: () => void

  constructor(
    private readonly role: Role,
    options: StreamOptions,
  ) {
    const controller = new AbortController()
    super(limitsOf(options), controller.signal)
    this.#controller = controller
    const forgetSignal = onAbort(options.signal, (signal) => this.destroy(abortError(signal)))
    this.idle = new IdleTimeout(
      options.timeout,
      () => this.#isWaitingForPeer(),
      (error) => this.destroy(error),
    )
    this.stream = new Duplex({
      objectMode: true,
      highWaterMark: BUFFERED_PACKETS,
      write: (packet: Packet, encoding, callback) => {
        this.#onPacket(packet)
        this.enqueue(packet, encoding, callback)
      },
      final: (callback) => {
        this.close()
        // Finishing earlier could close the stream while its input is still being worked on.
        if (this.isDone) callback()
        else this.#finish = callback
      },
      read: () => this.#output.resume(),
      destroy: (cause, callback) => {
        const error = cause && this.mapError(asGitError(cause))
        forgetSignal()
        this.idle.stop()
        this.abort(error ?? new GitError('ABORTED', 'the stream was destroyed'))
        callback(error)
      },
    })
    this.#output = new Writer(this.stream, this.signal)
    this.#sources = new Sources(this.stream, (error) => this.#onSourceFailure(error))
    protocolStreams.add(this.stream)
    if (role !== 'client') this.stream.on('error', ignore)
    if (role === 'server') this.#watchClient()
  }

  /** Runs `exchange`, once the caller has had the chance to add listeners and pipes. */
  start(exchange: () => Promise<void>): void {
    queueMicrotask(() => {
      if (this.signal.aborted) return
      exchange().then(
        () => this.#stop(),
        (cause: unknown) => this.#stop(toGitError(cause, 'IO_ERROR')),
      )
    })
  }

  override async wait(): Promise<void> {
    this.#blockedReads++
    this.idle.touch()
    await super.wait()
    this.#blockedReads--
  }

  /** Sends without waiting. If it returns false, `await drain()`. */
  push(packet: Packet): boolean {
    this.#sources.sent(packet)
    try {
      return this.#output.push(packet)
    } catch (error) {
      throw pushError(error)
    }
  }

  /** Sends packets, and strings as lines of text, without waiting. */
  send(items: Iterable<Packet | string>): void {
    for (const item of items) this.push(toPacket(item))
  }

  async drain(): Promise<void> {
    this.#blockedWrites++
    this.idle.touch()
    await this.#output.drain()
    this.#blockedWrites--
  }

  /** Ends the output. */
  end(): void {
    this.idle.touch()
    this.#output.end()
  }

  /** Fires `signal`, which stops the work. The stream still delivers what it has buffered. */
  abort(reason: GitError): void {
    this.#controller.abort(reason)
  }

  /** Fails at once. A destination that is not blocked gets a `failure` packet first. */
  destroy(cause: GitError): void {
    const error = this.mapError(cause)
    // The destination may react by destroying this stream, which must not change the error.
    this.mapError = () => error
    if (!this.isDone) pushFailure(this.#output, error)
    this.stream.destroy(error)
  }

  /** The stream that feeds this one has failed. Only a server or a running client reports it. */
  peerFailed(error: GitError): void {
    if (this.role === 'server' || (this.role === 'client' && !this.isDone)) this.destroy(error)
    else this.stream.destroy()
  }

  #isWaitingForPeer(): boolean {
    return this.#blockedWrites > 0 || this.isDone || (this.#blockedReads > 0 && !this.isPeerWaiting)
  }

  #onPacket(packet: Packet): void {
    this.#sources.received(packet)
    this.idle.touch()
    if (packet.type !== 'failure' || this.passesFailures) return
    this.#hasReceivedFailure = true
    // With nothing to read before it, a failure need not wait for a slow callback or reader.
    const next = this.peek()
    if (!next || next.type === 'pkt-end') this.peerFailed(packet.data)
  }

  #onSourceFailure(error: GitError): void {
    if (this.role !== 'client' || !failAfterInput(this.stream, error)) this.peerFailed(error)
  }

  /** A client may end its request, and close later. That is no failure of a source, but ends the work. */
  #watchClient(): void {
    const { stream } = this
    const check = (): void => {
      if (hasLostReader(stream))
        stream.destroy(this.#output.ended ? undefined : hungUp('it to take our answer'))
    }
    stream.on('pipe', (source: Duplex) => source.once('close', () => setImmediate(check)))
  }

  #stop(error?: GitError): void {
    const { stream, role } = this
    if (error && role === 'client') this.destroy(error)
    if (stream.destroyed) return
    this.isDone = true
    afterEnd(stream, () => this.idle.stop())
    this.discard()
    this.#finish?.()
    if (error) {
      this.mapError = () => error
      this.abort(error)
    }
    if (error && role === 'transport' && !this.#output.ended) {
      sentFailure.add(stream)
      pushFailure(this.#output, error)
      afterBuffered(stream, () => stream.destroy(error))
      return
    }
    if (role !== 'transport') this.push({ type: 'close', data: null })
    this.end()
    if (role === 'client') drainIfUnpiped(stream)
    // A `failure` packet after a finished exchange is no error. The input will never end, though.
    if (error ?? this.#hasReceivedFailure) afterEnd(stream, () => stream.destroy(error))
  }
}

/** What somebody passed to `destroy()`, as a GitError. */
export function asGitError(cause: Error): GitError {
  return toGitError(cause, cause.name === 'AbortError' ? 'ABORTED' : 'CALLBACK_FAILED')
}

/** The error for what a destination threw while a packet was pushed to it. */
export function pushError(cause: unknown): GitError {
  if (systemCode(cause) !== 'ERR_INVALID_ARG_TYPE')
    return toGitError(cause, 'CALLBACK_FAILED', 'a stream that this one is piped into failed')
  return new GitError(
    'INVALID_ARGUMENT',
    "this stream gives packets, not bytes; wrap a socket in transport() or put pktLine.encode() before it, and pipe 'pack' to a file",
    { cause },
  )
}

export function pushFailure(output: Writer<Packet>, error: GitError): void {
  try {
    output.push({ type: 'failure', data: error })
  } catch {
    // The destination is what failed.
  }
}
