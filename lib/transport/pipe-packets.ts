import type { Link, Opening } from '../protocol/link.js'
import type { Packet } from '../protocol/packet.js'
import type { Duplex } from '../util/classes.js'

/** Connects a link to a duplex of packets: a server in this process, or a user's transport. */
export async function pipePackets(link: Link, peer: Duplex, opening: Opening): Promise<void> {
  const send = async (): Promise<void> => {
    await link.send(peer, [{ type: 'open', data: opening }])
    for (let packet = await link.nextPacket(); packet; packet = await link.nextPacket())
      await link.send(peer, [packet])
    if (link.isClosed) await link.send(peer, [{ type: 'close', data: null }])
    peer.end()
  }
  const receive = async (): Promise<void> => {
    for await (const packet of peer.iterator({ destroyOnReturn: false }) as AsyncIterable<Packet>) {
      link.idle.touch()
      if (!link.deliver(packet)) await link.drain()
    }
    link.isLocalTurn = true
    link.wire.end()
  }
  await Promise.all([send(), receive()])
}
