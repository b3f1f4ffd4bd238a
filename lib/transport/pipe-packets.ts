import type { Link, Opening } from '../protocol/link.js'
import type { Packet } from '../protocol/packet.js'
import type { Duplex } from '../util/classes.js'

/** Leads to another duplex of packets: a server in this process, or a transport of the user's. */
export async function pipePackets(link: Link, far: Duplex, opening: Opening): Promise<void> {
  const send = async (): Promise<void> => {
    await link.send(far, [{ type: 'open', data: opening }])
    for (let packet; (packet = await link.nextPacket());) await link.send(far, [packet])
    if (link.isClosed) await link.send(far, [{ type: 'close', data: null }])
    far.end()
  }
  const receive = async (): Promise<void> => {
    for await (const packet of far.iterator({ destroyOnReturn: false }) as AsyncIterable<Packet>) {
      link.idle.touch()
      if (!link.deliver(packet)) await link.drain()
    }
    link.isLocalTurn = true
    link.wire.end()
  }
  await Promise.all([send(), receive()])
}
