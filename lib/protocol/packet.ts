// The items of every protocol stream. See gitprotocol-common(5), "pkt-line Format".
import { GitError } from '../errors.js'
import { idLength, isId, type ObjectFormat } from '../object/id.js'
import type { Ref } from '../object/ref.js'
import { decodeText, encodeText } from '../util/text.js'

/** The server's program: for a fetch, or for a push. */
export type Service = 'git-upload-pack' | 'git-receive-pack'
/** Version 1 is version 0 with a first line that names it. */
export type ProtocolVersion = 0 | 1 | 2

/** All that a server advertises, besides its refs. */
export interface Advertisement {
  /** The protocol version in which the server answered. */
  version: ProtocolVersion
  /** Such as `ofs-delta` and `agent=git/2.39.5`. */
  capabilities: readonly string[]
  /** The hash function of its ids. */
  objectFormat: ObjectFormat
  /** Commits whose parents the server lacks. */
  shallow: string[]
  /** Objects that the server has, though under no ref of its own. */
  haves: string[]
  /** The branch that HEAD names, when that branch does not exist yet. */
  unborn?: string
  /** How many refs were left out for an ill-formed name or id, if any were. */
  skippedRefs?: number
}

/** A packet that has bytes on the wire. */
export type WirePacket =
  | { type: 'pkt-line'; data: Buffer }
  /** Pack bytes outside any pkt-line. */
  | { type: 'packfile'; data: Buffer }
  /** 0000, 0001 and 0002. A stateless transport ends each response with `pkt-end`. */
  | { type: 'pkt-flush' | 'pkt-delim' | 'pkt-end'; data: null }

/** A packet from one stream of a chain to the next. It has no bytes on the wire. */
export type ControlPacket =
  /** A client's first packet. */
  | {
      type: 'open'
      data: {
        /** The service to start. */
        service: Service
        /** The protocol version to request. */
        version: ProtocolVersion
      }
    }
  /** The answer to `open`. Without one, the connection is taken to be stateful. */
  | {
      type: 'opened'
      data: {
        /** Whether the server keeps nothing between requests, as over HTTP. */
        stateless: boolean
      }
    }
  /** These enclose a client's request. A stateless transport sends it as one POST. */
  | { type: 'request-start' | 'request-end'; data: null }
  /** The exchange is over: send what is left and hang up. */
  | { type: 'close'; data: null }
  /** The sender has failed. */
  | { type: 'failure'; data: GitError }
  /** From `advertisement()`: some of the refs. */
  | {
      type: 'refs'
      data: {
        /** The refs that match `prefixes`. */
        listed: Ref[]
        /** The other refs. */
        unlisted: Ref[]
        /** Whether `advertisement()` now waits for a reader of `refs`, and not for the server. */
        paused: boolean
      }
    }
  /** From `advertisement()`: the refs are complete. The packets after this one are the server's. */
  | {
      type: 'advertised'
      data: {
        /** What the server advertised besides its refs. */
        server: Advertisement
        /** As in the `opened` packet. */
        stateless: boolean
        /** The server options to send with each version 2 request. */
        serverOptions: readonly string[]
      }
    }

/** What flows between the streams. Pass on the types that you do not know. */
export type Packet = WirePacket | ControlPacket

/** A message to send: packets, and strings that stand for lines of text. */
export type Message = Iterable<string | WirePacket>

/** The most that one pkt-line can carry. */
export const MAX_PAYLOAD = 65516

/** What a line of text adds on the wire: its length and its LF. */
export const FRAMING_BYTES = 5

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

/** An item of a message as a packet. A string stands for a line of text. */
export function toPacket<Item extends Packet>(item: Item | string): Item | WirePacket {
  return typeof item === 'string' ? line(item) : item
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

export function remoteError(message: string): GitError {
  return new GitError('REMOTE_ERROR', `remote error: ${message.trim()}`)
}

export function isErrorLine(data: Buffer): boolean {
  return data[0] === 0x45 && data.toString('latin1', 0, 4) === 'ERR '
}

/** Throws the message of an `ERR` line. */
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

/** The text of a line, or null for a flush. Any other packet is an error. */
export function lineOrFlush(packet: WirePacket, expected: string): string | null {
  if (packet.type === 'pkt-flush') return null
  if (packet.type !== 'pkt-line') throw unexpected(packet, expected)
  return textOf(packet.data)
}

export function checkVersion(version: ProtocolVersion | undefined): void {
  if ([undefined, 0, 1, 2].includes(version)) return
  throw new GitError(
    'INVALID_ARGUMENT',
    `unknown protocol version ${JSON.stringify(version)}; use the number 0, 1 or 2`,
  )
}

const lowerCaseHex = /^[0-9a-f]+$/

/** An id from a peer, in lower case. */
export function parseId(text: string, format: ObjectFormat): string {
  if (text.length === idLength(format) * 2 && lowerCaseHex.test(text)) return text
  if (!isId(text, format)) throw unexpected(text, `a ${format} object id`)
  return text.toLowerCase()
}

/** An id from the caller, in lower case. */
export function checkId(what: string, id: unknown, format: ObjectFormat): string {
  if (typeof id === 'string' && isId(id, format)) return id.toLowerCase()
  throw new GitError(
    'INVALID_ARGUMENT',
    `${what} '${String(id)}' is not a full ${format} object id`,
  )
}
