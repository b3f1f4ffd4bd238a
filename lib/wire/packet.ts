import { GitError } from '../errors.js'
import { decodeText, encodeText } from '../object/text.js'

export type Service = 'git-upload-pack' | 'git-receive-pack'
export type ProtocolVersion = 0 | 1 | 2

/** What has bytes on the wire. */
export type WirePacket =
  | { type: 'pkt-line'; data: Buffer }
  /** Pack bytes outside any pkt-line. */
  | { type: 'packfile'; data: Buffer }
  /** 0000, 0001 and 0002. A stateless transport ends each response with `pkt-end`. */
  | { type: 'pkt-flush' | 'pkt-delim' | 'pkt-end'; data: null }

/** What a protocol stream and its transport tell each other. */
export type ControlPacket =
  /** A client's first packet. */
  | { type: 'open'; data: { service: Service; version: ProtocolVersion } }
  /** The answer to `open`. Without one, the connection is taken to be stateful. */
  | { type: 'opened'; data: { stateless: boolean } }
  /** Between these it is the client's turn. A stateless transport sends what they enclose as one request. */
  | { type: 'request-start' | 'request-end'; data: null }
  /** The exchange is over: send what is left and hang up. */
  | { type: 'close'; data: null }
  | { type: 'failure'; data: GitError }

export type Packet = WirePacket | ControlPacket

/** The most that one pkt-line can carry. */
export const MAX_PAYLOAD = 65516

export const FLUSH: WirePacket = Object.freeze({ type: 'pkt-flush', data: null })
export const DELIM: WirePacket = Object.freeze({ type: 'pkt-delim', data: null })
export const RESPONSE_END: WirePacket = Object.freeze({ type: 'pkt-end', data: null })

export function isWirePacket(packet: Packet): packet is WirePacket {
  const { type } = packet
  if (typeof type === 'string') return type === 'packfile' || type.startsWith('pkt-')
  throw new GitError(
    'INVALID_ARGUMENT',
    'this stream takes packets; put transport() or pktLine.decode() between it and any bytes',
  )
}

/** A pkt-line of text. */
export function line(text: string): WirePacket & { data: Buffer } {
  return { type: 'pkt-line', data: encodeText(`${text}\n`) }
}

/** A pkt-line's text, without the final LF that senders may leave out. */
export function textOf(data: Buffer): string {
  return decodeText(data, 0, data[data.length - 1] === 0x0a ? data.length - 1 : data.length)
}

/** Refuses a caller's text that would not stay one field of one line. */
export function checkField(what: string, text: string): string {
  if (!/[\0\n]/.test(text)) return text
  throw new GitError('INVALID_ARGUMENT', `${what} cannot contain a newline or a NUL`)
}

export function remoteError(words: string): GitError {
  return new GitError('REMOTE_ERROR', `remote error: ${words.trim()}`)
}

export function isErrorLine(data: Buffer): boolean {
  return data[0] === 0x45 && data.toString('latin1', 0, 4) === 'ERR '
}

/** Throws what an `ERR` line says. */
export function throwIfErrorLine(data: Buffer): void {
  if (isErrorLine(data)) throw remoteError(decodeText(data, 4))
}

/** The error for a line, or a packet, that the grammar does not allow here. */
export function unexpected(got: string | WirePacket, expected: string): GitError {
  const text = typeof got === 'string' ? got : got.type === 'pkt-line' ? textOf(got.data) : got.type
  return new GitError(
    'PROTOCOL_ERROR',
    `expected ${expected}, but the other end sent '${text.slice(0, 200)}'`,
  )
}

export function hungUp(expected: string): GitError {
  return new GitError(
    'CONNECTION_CLOSED',
    `the other end hung up while we waited for ${expected}; check the connection and try again`,
  )
}
