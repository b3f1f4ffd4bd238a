// What a stream of packets knows of the streams before it. Failures normally travel as packets, but
// a destroyed stream can send none, so each stream also watches its sources.
import type { GitError } from '../errors.js'
import type { Duplex, Readable, Writable } from '../util/classes.js'
import { onPipe, watchSource } from '../util/pipes.js'
import type { Packet } from './packet.js'

/** How many of a stream's first packets identify it. A stream in between may replace a few. */
const MARKED_PACKETS = 16

/** The stream that made each marked packet, by the packet's `data`. */
const senders = new WeakMap<object, Readable>()
const sourcesOf = new WeakMap<object, Set<Readable>>()

/** Clients, servers and transports: their failure means the same as a `failure` packet. */
export const protocolStreams = new WeakSet<Readable>()

/** Streams whose errors the user must handle. A listener of ours would hide an unhandled one. */
export const clientStreams = new WeakSet<Readable>()

/** Streams that have sent their failure as a packet, behind the data that came before it. */
export const sentFailure = new WeakSet<Readable>()

/** The sources of one stream: those piped into it, and those behind a user's stream in between. */
export class Sources {
  readonly all = new Set<Readable>()
  /** How many are piped in directly. */
  pipes = 0
  #sent = 0
  #received = 0

  constructor(
    private readonly stream: Readable & Writable,
    private readonly onFailure: (error: GitError, source: Readable) => void,
  ) {
    sourcesOf.set(stream, this.all)
    onPipe(stream, (source) => {
      const cancel = this.#watch(source, !clientStreams.has(source))
      this.pipes++
      return () => {
        cancel()
        this.pipes--
        if (!stream.destroyed) this.all.delete(source)
      }
    })
  }

  /** Call for each packet that the stream pushes, so that its receiver can find the stream. */
  sent({ data }: Packet): void {
    if (this.#sent++ < MARKED_PACKETS && data) senders.set(data, this.stream)
  }

  /** Call for each packet that is written to the stream. */
  received({ data }: Packet): void {
    const sender = this.#received++ < MARKED_PACKETS && data && senders.get(data)
    if (!sender) return
    senders.delete(data)
    if (!this.all.has(sender)) this.#watch(sender, false)
  }

  #watch(source: Readable, handleError: boolean): () => void {
    const fail = (error: GitError): void => {
      if (!sentFailure.has(source)) this.onFailure(error, source)
    }
    this.all.add(source)
    return watchSource(source, fail, { code: 'CONNECTION_FAILED', handleError })
  }
}

/** Destroys every stream before this one, back to the connection. */
export function destroySources(stream: Readable, error: GitError): void {
  const sources = sourcesOf.get(stream) ?? []
  sourcesOf.delete(stream)
  for (const source of sources) {
    // The sub-streams of an earlier link then fail with the same error.
    if (protocolStreams.has(source)) source.destroy(error)
    // An old-style stream may lack these methods.
    const { unpipe, resume, destroy } = source as Partial<Readable>
    // An ssh2 channel closes only once all that it has received is read.
    for (const method of [unpipe, resume, destroy]) method?.call(source)
    destroySources(source, error)
  }
}

/** The stream of bytes at the start of a chain. There is none if the chain starts at a transport. */
export function connectionOf(stream: Readable): Readable | undefined {
  const chain = new Set([stream])
  for (const link of chain) {
    const sources = [...(sourcesOf.get(link) ?? [])]
    if ((link as Partial<Duplex>).writableObjectMode === false) return sources.at(0)
    for (const source of sources) chain.add(source)
  }
  return undefined
}

/**
 * Queues a source's failure behind what a client has received, which may be the whole answer or the
 * server's reason for stopping. Returns false if the client must fail at once instead.
 */
export function failAfterInput(client: Writable, error: GitError): boolean {
  if (error.code === 'ABORTED' || !client.writable) return false
  client.write({ type: 'failure', data: error })
  return true
}
