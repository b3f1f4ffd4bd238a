/// <reference types="node" preserve="true" />
import { codec } from '../protocol/codec.js'
import { isWirePacket, type Packet } from '../protocol/packet.js'
import { transport as newTransport } from '../transport/transport.js'
import { ignore } from '../util/callbacks.js'
import type { Duplex } from '../util/classes.js'
import { adapt } from './adapter.js'
import { fromOldPacket, type OldPacket, toOldPacket } from './old-packets.js'

/**
 * Replaces `require('git-transport-protocol')`, for clients only. A failure of the socket or the
 * protocol is an `'error'` event on the client that is piped to it.
 *
 * @returns A duplex of that package's packets, which it reads from and writes to `socket`.
 *
 * @example
 * client.pipe(transport(net.connect(9418, 'example.com'))).pipe(client)
 */
function transport(socket: Duplex): Duplex {
  let count = 0
  const outer = adapt(
    codec<OldPacket, Packet>({
      from: 'items',
      to: 'packets',
      write: (packet, push) => push(fromOldPacket(packet, false)),
    }),
    newTransport(socket),
    codec<Packet, OldPacket>({
      from: 'packets',
      to: 'items',
      write(packet, push) {
        if (isWirePacket(packet)) push(toOldPacket(packet, count++ === 0))
      },
    }),
  )
  // This library's client emits its transport's errors itself. With any other client, an error of
  // this stream must stay unhandled, so that it is not lost.
  return outer.on('pipe', (source: object) => {
    if ('refs' in source && 'destroyed' in source) outer.on('error', ignore)
  })
}

export { transport as default, transport as 'module.exports' }
