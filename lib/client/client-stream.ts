import duplexify from 'duplexify'
import { GitError } from '../errors.js'
import { BUFFERED_PACKETS, pushError, pushFailure } from '../protocol/endpoint.js'
import type { Packet } from '../protocol/packet.js'
import { clientStreams, failAfterInput, protocolStreams, Sources } from '../protocol/sources.js'
import { Duplex } from '../util/classes.js'
import { drainIfUnpiped } from '../util/pipes.js'
import type { DuplexOf } from '../util/types.js'
import { Writer } from '../util/writer.js'

/**
 * Joins two links into one present-day Duplex, which fails and closes as `last` does. duplexify's own
 * stream is of an older kind: it has no `closed`, `errored` or `toArray`, and does not close by
 * itself.
 */
export function joinLinks(first: Duplex, last: Duplex): DuplexOf<Packet> {
  first.pipe(last)
  const joined = duplexify.obj(first, last, { autoDestroy: false })
  const lastClosed = new Promise<GitError | null>((resolve) => {
    last.on('error', resolve).on('close', () => resolve(null))
  })
  const client: Duplex = new Duplex({
    objectMode: true,
    highWaterMark: BUFFERED_PACKETS,
    write(packet: Packet, _encoding, callback) {
      sources.received(packet)
      // A failed transport reads no more. The answer may be whole, and our output must not block it.
      if (packet.type === 'failure') drainIfUnpiped(client)
      // Not through `joined`, whose tick for each packet makes a long listing a fifth slower.
      if (first.write(packet)) callback()
      else first.once('drain', callback)
    },
    final(callback) {
      last.once('finish', callback)
      joined.end()
    },
    read: () => joined.resume(),
    destroy(cause, callback) {
      last.destroy(cause ?? undefined)
      void lastClosed.then(callback)
    },
  })
  const output = new Writer<Packet>(client)
  const sources = new Sources(client, (error) => {
    if (!failAfterInput(client, error)) last.destroy(output.ended ? undefined : error)
  })
  clientStreams.add(client)
  protocolStreams.add(client)

  joined.on('end', () => {
    output.end()
    drainIfUnpiped(client)
  })
  joined.on('data', (packet: Packet) => {
    sources.sent(packet)
    try {
      if (!output.push(packet)) joined.pause()
    } catch (error) {
      client.destroy(pushError(error))
    }
  })
  void lastClosed.then((error) => {
    if (!error && last.readableEnded && last.writableFinished) return
    pushFailure(output, error ?? new GitError('ABORTED', 'the stream was destroyed'))
    client.destroy(error ?? undefined)
  })
  return client
}
