// Reads a server's side band. See gitprotocol-pack(5), "Packfile Data".
import { StringDecoder } from 'node:string_decoder'
import { printable } from '../errors.js'
import type { PacketReader } from '../protocol/packet-reader.js'
import { Band, parseBand } from '../protocol/side-band.js'
import type { Output } from '../util/sub-streams.js'

const JOINED_BYTES = 1024 * 1024

/** Gives data to `onData` and progress to `progress`, up to the flush. */
export async function readBands(
  wire: PacketReader,
  what: string,
  progress: Output<string>,
  onData: (data: Buffer) => Promise<void> | undefined,
): Promise<void> {
  const decoder = new StringDecoder()
  for (;;) {
    const packet = await wire.readPacket(what)
    if (packet.type === 'pkt-flush') return
    const { band, data } = parseBand(packet)
    if (band === Band.Data && data.length > 0) await onData(joinArrived(wire, data))
    if (band !== Band.Progress) continue
    // A carriage return only redraws the line, and progress meters need it.
    const text = decoder.write(data).split('\r').map(printable).join('\r')
    if (text) await progress.write(text)
  }
}

/** Git may cut a pack into packets of 8 KiB, and a write for each costs more than joining them. */
function joinArrived(wire: PacketReader, first: Buffer): Buffer {
  const pieces = [first]
  let bytes = first.length
  while (bytes < JOINED_BYTES) {
    const next = wire.peek()
    if (next?.type !== 'pkt-line' || next.data[0] !== Band.Data) break
    wire.take()
    pieces.push(next.data.subarray(1))
    bytes += next.data.length - 1
  }
  return pieces.length > 1 ? Buffer.concat(pieces, bytes) : first
}
