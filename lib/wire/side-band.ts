import { GitError } from '../errors.js'
import { decodeText, encodeText } from '../object/text.js'
import type { Transform } from '../stream/classes.js'
import { converter } from '../stream/converter.js'
import {
  FLUSH,
  hungUp,
  isWirePacket,
  MAX_PAYLOAD,
  type Packet,
  remoteError,
  throwIfErrorLine,
  unexpected,
  type WirePacket,
} from './packet.js'

/** Band 1 is data, band 2 is progress, and band 3 is a fatal error. */
export interface Band {
  band: 1 | 2 | 3
  data: Buffer
}

export type SideBandMode = 'side-band' | 'side-band-64k'

const room = { 'side-band': 995, 'side-band-64k': MAX_PAYLOAD - 1 }

/** Band 1 or 2. Band 3 is thrown. */
export function parseBand(packet: WirePacket): Band {
  const band = packet.type === 'pkt-line' ? packet.data[0] : 0
  if (!packet.data || !(band >= 1 && band <= 3)) throw unexpected(packet, 'a side-band packet')
  if (band === 3) throw remoteError(decodeText(packet.data, 1))
  return { band: band as 1 | 2, data: packet.data.subarray(1) }
}

/** As many packets as the data needs. No data gives one empty packet, a keep-alive. */
export function formatBand({ band, data }: Band, mode: SideBandMode): WirePacket[] {
  const packets: WirePacket[] = []
  for (let at = 0; at === 0 || at < data.length; at += room[mode]) {
    const piece = data.subarray(at, at + room[mode])
    packets.push({ type: 'pkt-line', data: Buffer.concat([Buffer.of(band), piece]) })
  }
  return packets
}

export const sideBand = {
  /** Packets to bands, up to a flush. Keep-alives are dropped, and band 3 is an error. */
  demux(): Transform {
    return converter<Packet, Band>({
      write(packet, push) {
        if (packet.type === 'failure') throw packet.data
        if (!isWirePacket(packet)) return
        if (packet.type === 'pkt-line') throwIfErrorLine(packet.data)
        const band = packet.type === 'pkt-flush' ? null : parseBand(packet)
        if (band?.data.length !== 0) push(band)
      },
      end() {
        throw hungUp('the end of the side-band data')
      },
    })
  },

  /** Bands to packets, and a flush at the end. */
  mux({ mode = 'side-band-64k' }: { mode?: SideBandMode } = {}): Transform {
    return converter<{ band: number; data: Buffer | string }, WirePacket>({
      write({ band, data }, push) {
        if (band !== 1 && band !== 2 && band !== 3) {
          throw new GitError('INVALID_ARGUMENT', `there is no band ${band}; use 1, 2 or 3`)
        }
        formatBand(
          { band, data: typeof data === 'string' ? encodeText(data) : data },
          mode,
        ).forEach((packet) => push(packet))
      },
      end: (push) => push(FLUSH),
    })
  },
}
