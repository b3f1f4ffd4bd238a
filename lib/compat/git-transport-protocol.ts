/// <reference types="node" preserve="true" />
import { codec } from '../protocol/codec.js'
import { isWirePacket, type Packet } from '../protocol/packet.js'
import { transport as newTransport } from '../transport/transport.js'
import { ignore } from '../util/callbacks.js'
import type { Duplex } from '../util/classes.js'
import { adapt } from './adapter.js'
import { fromOldPacket, type OldPacket, toOldPacket } from './old-packets.js'

/** In place of `require('git-transport-protocol')`. */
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
  // Our client reports the failures of what is piped into it. For any other, this stream must.
  return outer.on('pipe', (source: object) => {
    if ('refs' in source && 'destroyed' in source) outer.on('error', ignore)
  })
}

export { transport as default, transport as 'module.exports' }
