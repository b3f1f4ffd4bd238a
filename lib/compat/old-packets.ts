import type { WirePacket } from '../protocol/packet.js'
import { Band } from '../protocol/side-band.js'
import { decodeText } from '../util/text.js'

/**
 * A packet of git-transport-protocol, which demultiplexes the side band and splits the capabilities
 * from the first line.
 */
export interface OldPacket {
  type: 'pkt-line' | 'pkt-flush' | 'packfile' | 'progress' | 'error'
  data: Buffer | null
  caps?: string[] | null
}

const NEWLINE = 0x0a
const bands = ['packfile', 'progress', 'error'] as const

export function toOldPacket(packet: WirePacket, isFirst: boolean): OldPacket {
  const { type, data } = packet
  if (!data) return { type: 'pkt-flush', data, caps: null }
  if (type === 'packfile') return { type, data, caps: null }
  if (data[0] >= Band.Data && data[0] <= Band.Error)
    return { type: bands[data[0] - Band.Data], data: data.subarray(1), caps: null }
  const nul = isFirst ? data.indexOf(0) : -1
  if (nul < 0) return { type, data, caps: null }
  const caps = decodeText(data, nul + 1)
    .trim()
    .split(' ')
  return { type, data: Buffer.concat([data.subarray(0, nul), Buffer.from('\n')]), caps }
}

export function fromOldPacket({ type, data, caps }: OldPacket, isMultiplexed: boolean): WirePacket {
  if (type === 'pkt-flush' || !data) return { type: 'pkt-flush', data: null }
  if (type === 'pkt-line') {
    if (!caps) return { type, data }
    const end = data.at(-1) === NEWLINE ? -1 : undefined
    return {
      type,
      data: Buffer.concat([data.subarray(0, end), Buffer.from(`\0${caps.join(' ')}\n`)]),
    }
  }
  if (type === 'packfile' && !isMultiplexed) return { type, data }
  return {
    type: 'pkt-line',
    data: Buffer.concat([Buffer.of(bands.indexOf(type) + Band.Data), data]),
  }
}
