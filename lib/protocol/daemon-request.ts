// The first packet on a git:// connection. See gitprotocol-pack(5), "Git Transport".
import { decodeText, encodeText } from '../util/text.js'
import type { TransformOf } from '../util/types.js'
import { type DecodeOptions, messageDecoder, messageEncoder } from './codec.js'
import {
  checkField,
  type ProtocolVersion,
  type Service,
  unexpected,
  type WirePacket,
} from './packet.js'

/** The first packet on a git:// connection. */
export interface DaemonRequest {
  /** The program to run. */
  service: Service
  /** The repository, as the URL's path. */
  path: string
  /** With `:port`, if the URL had one. */
  host?: string
  /** The protocol version that the client asks for. */
  version: ProtocolVersion
}

export function formatDaemonRequest({ service, path, host, version }: DaemonRequest): WirePacket {
  let text = `${checkField('a service', service)} ${checkField('a git:// path', path)}\0`
  if (host) text += `host=${checkField('a git:// host', host)}\0`
  if (version > 0) text += `\0version=${version}\0`
  return { type: 'pkt-line', data: encodeText(text) }
}

export function parseDaemonRequest(packet: WirePacket): DaemonRequest {
  const text = packet.type === 'pkt-line' ? decodeText(packet.data).replace(/\n$/, '') : ''
  const [first, ...parameters] = text.split('\0')
  const match = /^(git-(?:upload|receive)-pack) (.*)$/s.exec(first)
  if (!match) throw unexpected(first || packet, 'git-upload-pack or git-receive-pack, and a path')
  const host = /^host=(.*)$/is.exec(parameters.at(0) ?? '')?.[1]
  return { service: match[1] as Service, path: match[2], host, version: askedVersion(parameters) }
}

/** The newest version named in extra parameters. GIT_PROTOCOL and HTTP join those with colons. */
export function askedVersion(parameters: string | readonly string[] = []): ProtocolVersion {
  const list = typeof parameters === 'string' ? parameters.split(':') : parameters
  return list.includes('version=2') ? 2 : list.includes('version=1') ? 1 : 0
}

/**
 * The codec of the request that starts a git:// connection.
 *
 * @example
 * const request = { service: 'git-upload-pack', path: '/project.git', version: 2 }
 * daemonRequest.encode().end(request).pipe(pktLine.encode()).pipe(socket, { end: false })
 */
export const daemonRequest = {
  /** Packets to one request. */
  decode(options: Pick<DecodeOptions, 'from'> = {}): TransformOf<DaemonRequest> {
    return messageDecoder<DaemonRequest>('the request', options, (packet, push) => {
      push(parseDaemonRequest(packet))
      push(null)
    })
  },

  /** A request to its packet. */
  encode(): TransformOf<WirePacket> {
    return messageEncoder<DaemonRequest>({ item: (request) => [formatDaemonRequest(request)] })
  },
}
