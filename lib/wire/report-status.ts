import { printable } from '../errors.js'
import { checkLimit, type Limits } from '../limits.js'
import { isZeroId, type ObjectFormat } from '../object/id.js'
import type { Status } from '../object/ref.js'
import { heldBytes } from '../object/text.js'
import { parseId } from './ids.js'
import { FLUSH, line, MAX_PAYLOAD, unexpected, type WirePacket } from './packet.js'

export interface PushStatus extends Status {
  /** What the server did instead, when a hook of its own carried out the command. */
  rewritten?: { name?: string; from?: string | null; to?: string | null; forced?: boolean }
}

/** Reads `report-status` and `report-status-v2`. */
export class ReportParser {
  /** `ok`, or why the pack was refused. */
  unpack?: string
  readonly statuses: PushStatus[] = []
  #bytes = 0

  constructor(
    private readonly format: ObjectFormat,
    private readonly limits: Limits,
  ) {}

  line(text: string): void {
    // What is kept has its control characters spelled out.
    this.#bytes += heldBytes(printable(text)) + 5
    checkLimit(this.limits, 'messageBytes', this.#bytes, "bytes in the push's report")
    const [, kind, subject = '', rest = ''] = /^(\S*)(?: (\S*))?(?: (.*))?$/s.exec(text) ?? []
    if (this.unpack === undefined) {
      if (kind !== 'unpack') throw unexpected(text, "'unpack' to begin the report")
      this.unpack = text.slice('unpack '.length)
    } else if (kind === 'ok') this.statuses.push({ name: subject, ok: true })
    else if (kind === 'ng')
      this.statuses.push({ name: subject, ok: false, reason: printable(rest) || 'failed' })
    else if (kind === 'option') this.#option(text, subject, rest)
    else throw unexpected(text, "'ok' or 'ng'")
    checkLimit(this.limits, 'commands', this.statuses.length, "refs in the push's report")
  }

  #option(text: string, key: string, value: string): void {
    const status = this.statuses.at(-1)
    if (!status?.ok) throw unexpected(text, "'ok' before an option")
    const rewritten = (status.rewritten ??= {})
    const id = (): string | null => (isZeroId(value) ? null : parseId(value, this.format))
    if (key === 'refname') rewritten.name = printable(value)
    if (key === 'old-oid') rewritten.from = id()
    if (key === 'new-oid') rewritten.to = id()
    if (key === 'forced-update') rewritten.forced = true
  }
}

/** Either version of the report, which differ only for rewritten commands. */
export function* formatReport(unpack: string, statuses: Iterable<Status>): Iterable<WirePacket> {
  yield reportLine(`unpack ${unpack}`)
  for (const { name, ok, reason = 'failed' } of statuses) {
    yield reportLine(ok ? `ok ${name}` : `ng ${name} ${reason}`)
  }
  yield FLUSH
}

/** A reason may be any text of a hook's, but must stay one line. */
function reportLine(text: string): WirePacket {
  const { data } = line(text.replace(/[\0\r\n]+/g, ' '))
  return { type: 'pkt-line', data: data.subarray(0, MAX_PAYLOAD) }
}
