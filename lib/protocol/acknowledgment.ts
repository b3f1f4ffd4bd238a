// A server's answer to haves. See gitprotocol-pack(5), "Packfile Negotiation".
import type { ObjectFormat } from '../object/id.js'
import { parseId, unexpected } from './packet.js'

/** `ACK id`, perhaps with a status. */
export interface Ack {
  id: string
  status?: 'continue' | 'common' | 'ready'
}

/** Null for `NAK`. */
export function parseAck(text: string, format: ObjectFormat): Ack | null {
  if (text === 'NAK') return null
  const match = /^ACK (\S+)(?: (continue|common|ready))?$/.exec(text)
  if (!match) throw unexpected(text, 'ACK or NAK')
  return { id: parseId(match[1], format), status: match[2] as Ack['status'] }
}

export function formatAck(ack: Ack | null): string {
  if (!ack) return 'NAK'
  return ack.status ? `ACK ${ack.id} ${ack.status}` : `ACK ${ack.id}`
}
