// A server's answer to a push. See gitprotocol-pack(5), "Report Status".
import { printable } from '../errors.js'
import { checkLimit, type Limits, limitsOf } from '../limits.js'
import { isZeroId, type ObjectFormat, zeroId } from '../object/id.js'
import type { Status } from '../object/ref.js'
import { stringMemorySize } from '../util/text.js'
import type { TransformOf } from '../util/types.js'
import { Capabilities } from './capabilities.js'
import { type DecodeOptions, messageDecoder, messageEncoder } from './codec.js'
import {
  FLUSH,
  FRAMING_BYTES,
  hungUp,
  line,
  lineOrFlush,
  MAX_PAYLOAD,
  parseId,
  throwIfErrorLine,
  unexpected,
  type WirePacket,
} from './packet.js'
import { formatPacket, PacketParser } from './pkt-line.js'
import { Band, formatBand, isTextLine, parseBand } from './side-band.js'

export const REPORT = "the push's report"

/** Pieces of a report that share one side-band packet. */
const BATCH = 512

/** What became of one command of a push. */
export interface PushStatus extends Status {
  /** What the server did instead, when a hook of its own carried out the command. */
  rewritten?: {
    /** The ref that it changed, if that is another one. */
    name?: string
    /** That ref's old id, or null if it was created. */
    from?: string | null
    /** That ref's new id, or null if it was deleted. */
    to?: string | null
    /** Whether the update was not a fast-forward. */
    forced?: boolean
  }
}

/** Reads `report-status` and `report-status-v2`, from `packet()` or from `bandData()`. */
export class ReportParser {
  /** `ok`, or why the pack was refused. */
  unpack?: string
  readonly statuses: PushStatus[] = []
  isComplete = false
  readonly #inner = new PacketParser((packet) => this.packet(packet))
  #heldBytes = 0
  #bandBytes = 0

  constructor(
    private readonly format: ObjectFormat,
    private readonly limits: Limits,
  ) {}

  /** On a side band, the report is pkt-lines inside band 1, split anywhere. */
  bandData(data: Buffer): void {
    this.#bandBytes += data.length
    checkLimit(this.limits, 'messageBytes', this.#bandBytes, `bytes in ${REPORT}`)
    if (!this.isComplete) this.#inner.write(data)
  }

  packet(packet: WirePacket): void {
    if (this.isComplete) return
    if (packet.type === 'pkt-line') throwIfErrorLine(packet.data)
    const text = lineOrFlush(packet, REPORT)
    if (text !== null) this.#line(text)
    else if (this.unpack === undefined) throw unexpected(packet, REPORT)
    else this.isComplete = true
  }

  #line(text: string): void {
    // What is kept has its control characters spelled out.
    this.#heldBytes += stringMemorySize(printable(text)) + FRAMING_BYTES
    checkLimit(this.limits, 'messageBytes', this.#heldBytes, `bytes in ${REPORT}`)
    const [, kind, subject = '', rest = ''] = /^(\S*)(?: (\S*))?(?: (.*))?$/s.exec(text) ?? []
    if (this.unpack === undefined) {
      if (kind !== 'unpack') throw unexpected(text, "'unpack' to begin the report")
      this.unpack = printable(text.slice('unpack '.length))
    } else if (kind === 'ok') this.statuses.push({ name: subject, ok: true })
    else if (kind === 'ng')
      this.statuses.push({ name: subject, ok: false, reason: printable(rest) || 'failed' })
    else if (kind === 'option') this.#option(text, subject, rest)
    else throw unexpected(text, "'ok' or 'ng'")
    checkLimit(this.limits, 'commands', this.statuses.length, `refs in ${REPORT}`)
  }

  #option(text: string, key: string, value: string): void {
    const status = this.statuses.at(-1)
    if (!status?.ok) throw unexpected(text, "'ok' before an option")
    const id = (): string | null => (isZeroId(value) ? null : parseId(value, this.format))
    status.rewritten ??= {}
    if (key === 'refname') status.rewritten.name = printable(value)
    if (key === 'old-oid') status.rewritten.from = id()
    if (key === 'new-oid') status.rewritten.to = id()
    if (key === 'forced-update') status.rewritten.forced = true
  }
}

/** Either version of the report. They differ only for rewritten commands. */
export function* formatReport(
  unpack: string,
  statuses: Iterable<PushStatus>,
  format: ObjectFormat,
): Iterable<WirePacket> {
  yield reportLine(`unpack ${unpack}`)
  for (const { name, ok, reason = 'failed', rewritten } of statuses) {
    yield reportLine(ok ? `ok ${name}` : `ng ${name} ${reason}`)
    if (ok && rewritten) yield* formatOptions(rewritten, format).map(reportLine)
  }
  yield FLUSH
}

function formatOptions(
  { name, from, to, forced }: NonNullable<PushStatus['rewritten']>,
  format: ObjectFormat,
): string[] {
  return [
    name !== undefined && `option refname ${name}`,
    from !== undefined && `option old-oid ${from ?? zeroId(format)}`,
    to !== undefined && `option new-oid ${to ?? zeroId(format)}`,
    forced && 'option forced-update',
  ].filter((text) => typeof text === 'string')
}

/** A reason may be any text of a hook's, but must stay one line. */
function reportLine(text: string): WirePacket {
  const { data } = line(text.replace(/[\0\r\n]+/g, ' '))
  return { type: 'pkt-line', data: data.subarray(0, MAX_PAYLOAD) }
}

/** The bytes of a report, in pieces to send on band 1. */
export function* reportBytes(report: Iterable<WirePacket>): Iterable<Buffer> {
  const pieces: Buffer[] = []
  for (const packet of report) {
    pieces.push(...formatPacket(packet))
    if (pieces.length >= BATCH || packet.type === 'pkt-flush') yield Buffer.concat(pieces.splice(0))
  }
}

/**
 * The codec of a push's report.
 *
 * @example
 * const refusal = { name: 'refs/heads/main', ok: false, reason: 'protected branch' }
 * reportStatus.encode(list.request).end(refusal).pipe(pktLine.encode()).pipe(socket)
 */
export const reportStatus = {
  /**
   * Packets to statuses, with or without a side band, whose progress is dropped. By the first status
   * or the end, `unpack` is `ok` or says why the pack was refused.
   */
  decode(options: DecodeOptions & { objectFormat?: ObjectFormat } = {}): TransformOf<PushStatus> & {
    /** `ok`, or the reason why the server could not store the pack. */
    unpack?: string
  } {
    const parser = new ReportParser(options.objectFormat ?? 'sha1', limitsOf(options))
    let hasBands: boolean | undefined
    const decoder = messageDecoder<PushStatus>(REPORT, options, (packet, push) => {
      hasBands ??= packet.type === 'pkt-line' && !isTextLine(packet)
      if (!hasBands) parser.packet(packet)
      else if (packet.type !== 'pkt-flush') {
        const { band, data } = parseBand(packet)
        if (band === Band.Data) parser.bandData(data)
      }
      if (packet.type !== 'pkt-flush') return
      if (!parser.isComplete) throw hungUp(REPORT)
      Object.assign(decoder, { unpack: parser.unpack })
      for (const status of parser.statuses) push(status)
      push(null)
    })
    return decoder
  },

  /**
   * Statuses to packets. The client's `capabilities` decide whether the report goes on a side band,
   * and whether it can say that a command was `rewritten`.
   */
  encode({
    unpack = 'ok',
    capabilities = ['report-status-v2'],
  }: { unpack?: string; capabilities?: readonly string[] } = {}): TransformOf<WirePacket> {
    const asked = new Capabilities(capabilities)
    const statuses: PushStatus[] = []
    return messageEncoder<PushStatus>({
      item(status) {
        statuses.push(asked.has('report-status-v2') ? status : { ...status, rewritten: undefined })
        return []
      },
      *end() {
        const report = formatReport(unpack, statuses, asked.objectFormat)
        if (!asked.has('side-band-64k')) {
          yield* report
          return
        }
        for (const data of reportBytes(report))
          yield* formatBand({ band: Band.Data, data }, 'side-band-64k')
        yield FLUSH
      },
    })
  },
}
