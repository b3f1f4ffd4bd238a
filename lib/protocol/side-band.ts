// Data, progress and errors on one connection. See gitprotocol-pack(5), "Packfile Data".
import { Buffer } from 'buffer'
import { GitError } from '../errors.js'
import { decodeText, encodeText } from '../util/text.js'
import type { TransformOf } from '../util/types.js'
import { type DecodeOptions, messageDecoder, messageEncoder } from './codec.js'
import { FLUSH, MAX_PAYLOAD, remoteError, unexpected, type WirePacket } from './packet.js'

/** @internal */
export const Band = { Data: 1, Progress: 2, Error: 3 } as const

/** Band 1 is data, band 2 is progress, and band 3 is a fatal error. */
export interface Band {
  /** Which band the bytes are on. */
  band: 1 | 2 | 3
  /** The bytes, without the band's number. */
  data: Buffer
}

/** The capability that sets the size of a packet: 1,000 bytes, or 65,520. */
export type SideBandMode = 'side-band' | 'side-band-64k'

const MAX_DATA = { 'side-band': 995, 'side-band-64k': MAX_PAYLOAD - 1 }

/** Whether a packet is a line of text. Those never start with a control character, as bands do. */
export function isTextLine(packet: WirePacket): boolean {
  return packet.type === 'pkt-line' && packet.data[0] >= 0x20
}

/** Returns data or progress. An error is thrown. */
export function parseBand(packet: WirePacket): Band {
  const band = packet.type === 'pkt-line' ? packet.data[0] : undefined
  if (packet.data && band === Band.Error) throw remoteError(decodeText(packet.data, 1))
  if (!packet.data || (band !== Band.Data && band !== Band.Progress))
    throw unexpected(packet, 'a side-band packet')
  return { band, data: packet.data.subarray(1) }
}

/** As many packets as the data needs. No data gives one empty packet, a keep-alive. */
export function formatBand({ band, data }: Band, mode: SideBandMode): WirePacket[] {
  const packets: WirePacket[] = []
  for (let at = 0; at === 0 || at < data.length; at += MAX_DATA[mode]) {
    const piece = data.subarray(at, at + MAX_DATA[mode])
    packets.push({ type: 'pkt-line', data: Buffer.concat([Buffer.of(band), piece]) })
  }
  return packets
}

/**
 * The side-band codec.
 *
 * @example
 * for await (const { band, data } of response.pipe(pktLine.decode()).pipe(sideBand.demux())) {
 *   if (band === 1) pack.write(data)
 * }
 */
export const sideBand = {
  /**
   * Packets to bands, up to the flush after them. The lines before the first band, such as `NAK`,
   * are skipped, and so are keep-alives. Band 3 is a `REMOTE_ERROR`.
   */
  demux(options: Pick<DecodeOptions, 'from'> = {}): TransformOf<Band> {
    let state: 'start' | 'lines' | 'bands' = 'start'
    return messageDecoder<Band>('the end of the side-band data', options, (packet, push) => {
      if (state !== 'bands' && (isTextLine(packet) || (state === 'lines' && !packet.data))) {
        state = 'lines'
        return
      }
      state = 'bands'
      const band = packet.type === 'pkt-flush' ? null : parseBand(packet)
      if (band?.data.length !== 0) push(band)
    })
  },

  /** Bands to packets, and a flush at the end. */
  mux({ mode = 'side-band-64k' }: { mode?: SideBandMode } = {}): TransformOf<WirePacket> {
    return messageEncoder<{ band: number; data: Buffer | string }>({
      item({ band, data }) {
        if (band !== Band.Data && band !== Band.Progress && band !== Band.Error)
          throw new GitError('INVALID_ARGUMENT', `there is no band ${band}; use 1, 2 or 3`)
        return formatBand({ band, data: typeof data === 'string' ? encodeText(data) : data }, mode)
      },
      end: () => [FLUSH],
    })
  },
}
