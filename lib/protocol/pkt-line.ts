// Bytes to packets and back. See gitprotocol-common(5), "pkt-line Format".
import { Buffer } from 'buffer'
import { GitError } from '../errors.js'
import { encodeText } from '../util/text.js'
import type { TransformOf } from '../util/types.js'
import { codec } from './codec.js'
import {
  DELIM,
  FLUSH,
  hungUp,
  MAX_PAYLOAD,
  type Packet,
  RESPONSE_END,
  throwIfErrorLine,
  type WirePacket,
} from './packet.js'

const HEADER = 4
/** The most characters in a line for `formatLines`. */
const MAX_SHORT_LINE = 1000
/** "PACK" in ASCII. */
const PACK = 0x5041434b
const markers = [FLUSH, DELIM, RESPONSE_END]
const markerBytes = { 'pkt-flush': '0000', 'pkt-delim': '0001', 'pkt-end': '0002' }
const digits = Int8Array.from({ length: 256 }, (_, byte) => {
  const value = parseInt(String.fromCharCode(byte), 16)
  return Number.isNaN(value) ? -1 : value
})

/** Cuts bytes into packets. Only a packet that spans chunks is copied. */
export class PacketParser {
  #parts: Buffer[] = []
  #held = 0
  /** The length of the payload that is due, or -1 when a header is. */
  #payload = -1
  #inPack = false
  #isFirst = true

  constructor(private readonly emit: (packet: WirePacket) => void) {}

  write(chunk: Buffer): void {
    let at = 0
    while (at < chunk.length && !this.#inPack) {
      const size = this.#payload < 0 ? HEADER : this.#payload
      const end = at + size - this.#held
      if (end > chunk.length) {
        this.#parts.push(chunk.subarray(at))
        this.#held += chunk.length - at
        return
      }
      if (this.#held > 0) {
        this.#held = 0
        this.#onField(Buffer.concat([...this.#parts.splice(0), chunk.subarray(at, end)], size), 0)
      } else {
        this.#onField(chunk, at)
      }
      at = end
    }
    if (at < chunk.length) this.emit({ type: 'packfile', data: chunk.subarray(at) })
  }

  end(): void {
    if (this.#held > 0 || this.#payload >= 0) throw hungUp('the rest of a packet')
  }

  #onField(bytes: Buffer, at: number): void {
    if (this.#payload < 0) {
      this.#onHeader(bytes, at)
      this.#isFirst = false
      return
    }
    const data = bytes.subarray(at, at + this.#payload)
    this.#payload = -1
    this.emit({ type: 'pkt-line', data })
  }

  #onHeader(bytes: Buffer, at: number): void {
    // Any byte that is no hex digit makes the whole length negative.
    let length = 0
    for (let index = at; index < at + HEADER; index++) length = (length << 4) | digits[bytes[index]]

    if (length > HEADER && length <= HEADER + MAX_PAYLOAD) this.#payload = length - HEADER
    else if (length === HEADER) this.emit({ type: 'pkt-line', data: Buffer.alloc(0) })
    else if (length >= 0 && length < markers.length) this.emit(markers[length])
    else if (bytes.readUInt32BE(at) === PACK) {
      this.#inPack = true
      this.emit({ type: 'packfile', data: bytes.subarray(at, at + HEADER) })
    } else {
      // The first bytes may be a login banner, so more are quoted. Later ones may hold a secret.
      const seen = bytes.toString('utf8', at, at + (this.#isFirst ? 80 : HEADER)).trimEnd()
      throw new GitError(
        'PROTOCOL_ERROR',
        `bad pkt-line length at '${seen}'; check that the other end speaks git's protocol, and prints nothing else`,
      )
    }
  }
}

/** A packet's bytes, in pieces so that its data is not copied. A control packet has none. */
export function formatPacket(packet: Packet): Buffer[] {
  switch (packet.type) {
    case 'pkt-line': {
      const data = bytesOf(packet.data)
      if (data.length > MAX_PAYLOAD) {
        throw new GitError(
          'INVALID_ARGUMENT',
          `a pkt-line holds at most ${MAX_PAYLOAD} bytes, not ${data.length}`,
        )
      }
      return [Buffer.from(formatHeader(data.length)), data]
    }
    case 'packfile':
      return [bytesOf(packet.data)]
    case 'pkt-flush':
    case 'pkt-delim':
    case 'pkt-end':
      return [Buffer.from(markerBytes[packet.type])]
    case 'open':
    case 'opened':
    case 'request-start':
    case 'request-end':
    case 'close':
    case 'failure':
    case 'refs':
    case 'advertised':
      return []
    default:
      throw new GitError('INVALID_ARGUMENT', `'${(packet as Packet).type}' is not a packet type`)
  }
}

/** The headers of short lines, by the length of their text. */
const lineHeaders: (string | undefined)[] = []

/**
 * The bytes of many lines of text, made several times faster than by `formatPacket`. Returns
 * undefined unless each line is short, and each character one byte.
 */
export function formatLines(lines: readonly string[]): Buffer | undefined {
  let all = ''
  for (const text of lines) {
    if (text.length > MAX_SHORT_LINE) return undefined
    lineHeaders[text.length] ??= formatHeader(text.length + 1)
    all += `${lineHeaders[text.length]}${text}\n`
  }
  const bytes = encodeText(all)
  return bytes.length === all.length ? bytes : undefined
}

function formatHeader(payload: number): string {
  return (HEADER + payload).toString(16).padStart(HEADER, '0')
}

function bytesOf(data: Buffer | string): Buffer {
  return typeof data === 'string' ? encodeText(data) : data
}

/**
 * The pkt-line codec.
 *
 * @example
 * socket.pipe(pktLine.decode()).pipe(uploadPack(repo)).pipe(pktLine.encode()).pipe(socket)
 */
export const pktLine = {
  /**
   * Bytes to packets. From `PACK` on, all bytes are `packfile` packets. Fails with `PROTOCOL_ERROR`
   * or `CONNECTION_CLOSED`, and at an `ERR` line with `REMOTE_ERROR` unless `passErrors` is set.
   * If it has no `'error'` listener, it sends its failure on as a packet.
   */
  decode({ passErrors = false }: { passErrors?: boolean } = {}): TransformOf<Packet> {
    let parser: PacketParser | undefined
    return codec<Buffer, Packet>({
      from: 'bytes',
      to: 'packets',
      write(chunk, push) {
        parser ??= new PacketParser((packet) => {
          if (packet.type === 'pkt-line' && !passErrors) throwIfErrorLine(packet.data)
          push(packet)
        })
        parser.write(chunk)
      },
      end: () => parser?.end(),
    })
  },

  /** Packets to bytes. Control packets have none, but a `failure` ends the output. */
  encode(): TransformOf<Buffer> {
    return codec<Packet, Buffer>({
      from: 'packets',
      to: 'bytes',
      write(packet, push) {
        if (packet.type === 'failure') push(null)
        for (const bytes of formatPacket(packet)) if (bytes.length > 0) push(bytes)
      },
    })
  },
}
