import { encodeText } from '../object/text.js'
import { checkField, type ProtocolVersion, type Service, type WirePacket } from './packet.js'

/** The first packet on a git:// connection. */
export interface DaemonRequest {
  service: Service
  path: string
  /** With `:port`, if the URL had one. */
  host?: string
  version: ProtocolVersion
}

export function formatDaemonRequest({ service, path, host, version }: DaemonRequest): WirePacket {
  let text = `${service} ${checkField('a git:// path', path)}\0`
  if (host) text += `host=${checkField('a git:// host', host)}\0`
  if (version > 0) text += `\0version=${version}\0`
  return { type: 'pkt-line', data: encodeText(text) }
}
