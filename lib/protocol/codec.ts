// The through2 stream from which every codec is made, and its forms for a decoder and an encoder.
import { transform } from 'through2'
import { type GitError, toGitError } from '../errors.js'
import type { LimitOptions } from '../limits.js'
import { ignore } from '../util/callbacks.js'
import type { Readable, Transform } from '../util/classes.js'
import { afterBuffered } from '../util/pipes.js'
import type { TransformOf } from '../util/types.js'
import {
  hungUp,
  isWirePacket,
  type Message,
  type Packet,
  throwIfErrorLine,
  toPacket,
  type WirePacket,
} from './packet.js'
import { clientStreams, protocolStreams, sentFailure, Sources } from './sources.js'

/** Pushing null ends the output. What is written after that is dropped. */
export type PushItem<Item> = (item: Item | null) => void

type Side = 'bytes' | 'packets' | 'items'

interface Steps<In, Out> {
  from: Side
  to: Side
  write(item: In, push: PushItem<Out>): void
  end?(push: PushItem<Out>): void
}

/** A transform made of synchronous steps. What a step throws is emitted after the output before it. */
export function codec<In, Out>(steps: Steps<In, Out>): TransformOf<Out> {
  let ended = false
  const push: PushItem<Out> = (item) => {
    if (ended) return
    ended = item === null
    if (item && steps.from === 'bytes') sources.sent(item as Out & Packet)
    stream.push(item)
  }
  const run = (step: () => void, callback: () => void): void => {
    try {
      if (!ended) step()
    } catch (error) {
      fail(toGitError(error, 'INVALID_ARGUMENT'))
      return
    }
    callback()
  }
  const stream = transform(
    { writableObjectMode: steps.from !== 'bytes', readableObjectMode: steps.to !== 'bytes' },
    (item: In, _encoding: unknown, callback: () => void) => {
      if (steps.to === 'bytes') sources.received(item as Packet)
      run(() => steps.write(item, push), callback)
    },
    (callback: () => void) => run(() => steps.end?.(push), callback),
  ) as unknown as Transform

  const sources = new Sources(stream, (error, source) => {
    if (ended) return
    if (steps.from === 'packets' && protocolStreams.has(source) && stream.writable) {
      stream.write({ type: 'failure', data: error })
      return
    }
    // Somebody destroyed the source on purpose, so only those who listen get an error.
    if (error.code === 'ABORTED') stream.on('error', ignore)
    fail(error)
  })

  /** Destroys the stream. If the user has no error listener on it, a `failure` packet goes first. */
  function fail(error: GitError): void {
    const clients = [...sources.all].filter((source) => clientStreams.has(source))
    for (const client of clients) client.destroy(error)
    if (clients.length > 0) stream.on('error', ignore)

    afterBuffered(stream, () => {
      // Each pipe into a stream adds a listener, which only rethrows.
      const isHandled = stream.listenerCount('error') > sources.pipes
      if (
        !isHandled &&
        steps.from !== 'items' &&
        steps.to === 'packets' &&
        stream.listenerCount('data') > 0
      ) {
        sentFailure.add(stream.on('error', ignore))
        const packet: Packet = { type: 'failure', data: error }
        sources.sent(packet)
        stream.push(packet)
      }
      afterBuffered(stream, () => stream.destroy(error))
    })
  }
  return stream
}

export interface DecodeOptions extends LimitOptions {
  /**
   * A stream of packets to read this one message from, in place of piping it in. The packets after
   * the message stay in that stream, for the next decoder or a pipe.
   */
  from?: Readable
}

/**
 * A decoder of one message. `parse` gets each packet from the wire, and pushes null after the last.
 * If the message `isOptional`, the peer may hang up in place of sending it.
 */
export function messageDecoder<Item>(
  what: string,
  { from, isOptional }: Pick<DecodeOptions, 'from'> & { isOptional?: boolean },
  parse: (packet: WirePacket, push: PushItem<Item>) => void,
): TransformOf<Item> {
  let hasBegun = false
  let isComplete = false
  const decoder = codec<Packet, Item>({
    from: 'packets',
    to: 'items',
    write(packet, push) {
      if (packet.type === 'failure') throw packet.data
      if (!isWirePacket(packet)) return
      if (packet.type === 'pkt-line') throwIfErrorLine(packet.data)
      hasBegun = true
      parse(packet, (item) => {
        isComplete ||= item === null
        push(item)
      })
    },
    end() {
      if (hasBegun || !isOptional) throw hungUp(what)
    },
  })

  async function feed(source: Readable): Promise<void> {
    for await (const packet of source.iterator({ destroyOnReturn: false })) {
      const written = new Promise((resolve) => decoder.write(packet, resolve))
      if (isComplete || decoder.destroyed) break
      await written
    }
    decoder.end()
  }
  if (from)
    feed(from).catch((error: unknown) => decoder.destroy(toGitError(error, 'CONNECTION_FAILED')))
  return decoder
}

interface Format<Item> {
  item(item: Item): Message
  end?(): Message
}

/** An encoder of one message. Strings stand for lines of text. */
export function messageEncoder<Item>(format: Format<Item>): TransformOf<WirePacket> {
  const pushAll = (message: Message, push: PushItem<WirePacket>): void => {
    for (const part of message) push(toPacket(part))
  }
  return codec<Item, WirePacket>({
    from: 'items',
    to: 'packets',
    write: (item, push) => pushAll(format.item(item), push),
    end: (push) => pushAll(format.end?.() ?? [], push),
  })
}
