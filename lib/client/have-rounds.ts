// How haves are batched. The first round has 16, and each later one twice as many, up to a maximum
// that the protocol version sets. See gitprotocol-pack(5), "Packfile Negotiation".
import { checkLimit } from '../limits.js'
import type { ObjectFormat } from '../object/id.js'
import type { PacketReader } from '../protocol/packet-reader.js'
import { checkId } from '../protocol/packet.js'
import { attempt, ignore } from '../util/callbacks.js'
import { TimeSlicer } from '../util/time-slicer.js'

/** A commit's id, or an object that holds it, such as a ref. */
type Have =
  | string
  | {
      /** The commit's id. */
      hash: string
    }

/** Commits that the client has, newest first. A Readable will do. */
export type HaveSource = (Iterable<Have> | AsyncIterable<Have>) & {
  /** Called with each commit that the server has too, so that its ancestors can be left out. */
  common?(id: string): void
}

const FIRST_ROUND_SIZE = 16
/** Once a commit is common, negotiation stops after this many haves without another. */
const MAX_IN_VAIN = 256
/** Repeated or unknown ACKs allowed for each have sent. Further ones count against `limits.haves`. */
const REPEATS_PER_HAVE = 64

/** Decides which haves go in each round, and when to stop. */
export class HaveRounds {
  /** What the server has acknowledged. Each stateless or version 2 request repeats these. */
  readonly common = new Set<string>()
  readonly #offered = new Set<string>()
  #haves?: Iterator<Have> | AsyncIterator<Have>
  #roundSize: number
  #pulled = 0
  #inVain = 0
  #acks = 0

  constructor(
    private readonly wire: PacketReader,
    private readonly format: ObjectFormat,
    private readonly source: HaveSource = [],
    firstWindow = FIRST_ROUND_SIZE,
  ) {
    this.#roundSize = firstWindow
  }

  /** The haves for one round. After the `last`, the client sends `done`. */
  async next(maxRoundSize: number): Promise<{ haves: string[]; last: boolean }> {
    const haves: string[] = []
    const slicer = new TimeSlicer(this.wire.signal)
    while (haves.length < this.#roundSize) {
      if (slicer.due) await slicer.yield()
      const id = await this.#pull()
      if (id === undefined) return { haves, last: true }
      if (!this.#offered.has(id)) haves.push(id)
      this.#offered.add(id)
    }
    this.#roundSize = Math.min(this.#roundSize * 2, maxRoundSize)
    this.#inVain += haves.length
    // As in git, the limit applies only once there is a common commit.
    return { haves, last: this.common.size > 0 && this.#inVain >= MAX_IN_VAIN }
  }

  async acknowledge(id: string): Promise<void> {
    if (this.common.has(id) || !this.#offered.has(id)) {
      this.countSurplusAck()
      return
    }
    this.common.add(id)
    this.#inVain = 0
    await attempt('the have source', () => this.source.common?.(id))
  }

  /** Counts an ACK that names no new common commit. Repeated haves bring these in each round. */
  countSurplusAck(): void {
    this.#acks++
    const surplus = this.#acks - this.#offered.size * REPEATS_PER_HAVE
    checkLimit(this.wire.limits, 'haves', surplus, 'acknowledgments')
  }

  /** Lets a generator or a stream of haves release what it holds. */
  close(): void {
    attempt('the have source', () => this.#haves?.return?.()).catch(ignore)
  }

  async #pull(): Promise<string | undefined> {
    if (++this.#pulled > this.wire.limits.haves) return undefined
    const next = await attempt('the have source', () => {
      this.#haves ??= iterate(this.source)
      return this.#haves.next()
    })
    if (next.done) return undefined
    const have = next.value as Have | null | undefined
    // A Readable that is not in object mode turns its strings into bytes.
    const id = typeof have === 'string' || Buffer.isBuffer(have) ? have.toString() : have?.hash
    return checkId('the have', id, this.format)
  }
}

function iterate(source: HaveSource): Iterator<Have> | AsyncIterator<Have> {
  return Symbol.asyncIterator in source ? source[Symbol.asyncIterator]() : source[Symbol.iterator]()
}
