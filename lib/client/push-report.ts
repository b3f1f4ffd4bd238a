import { checkLimit } from '../limits.js'
import { hungUp, remoteError, textOf, throwIfErrorLine, unexpected } from '../wire/packet.js'
import { PacketParser } from '../wire/pkt-line.js'
import { type PushStatus, ReportParser } from '../wire/report-status.js'
import type { UpdateRequest } from '../wire/update-request.js'
import type { Session } from './session.js'

const REPORT = "the push's report"

/** Reads the server's answer to a push, and gives at least one status for each command. */
export async function readReport(
  session: Session,
  { commands, capabilities }: UpdateRequest,
  onStatus: (status: PushStatus) => Promise<void> | undefined,
): Promise<void> {
  const { wire, server } = session
  const isMultiplexed = capabilities.includes('side-band-64k')
  if (!capabilities.some((name) => name.startsWith('report-status'))) {
    if (isMultiplexed) await session.readBands(REPORT, () => undefined)
    else await wire.peekPacket()
    if (wire.busy) throw hungUp('it to take the pack')
    // Like git, take silence for consent.
    for (const { name } of commands) await onStatus({ name, ok: true })
    return
  }

  const report = new ReportParser(server.objectFormat, wire.limits)
  const deliver = async (): Promise<void> => {
    if (report.unpack === undefined) throw unexpected('pkt-flush', REPORT)
    const sent = new Set(commands.map((command) => command.name))
    const unreported = new Set(sent)
    for (const status of report.statuses) {
      unreported.delete(status.name)
      if (sent.has(status.name)) await onStatus(status)
    }
    for (const name of unreported)
      await onStatus({ name, ok: false, reason: 'remote failed to report status' })
  }

  if (isMultiplexed) await readMultiplexed(session, report, deliver)
  else {
    await wire.readSection(REPORT, (text) => {
      report.line(text)
    })
    await deliver()
  }
  if (report.unpack !== 'ok') throw remoteError(`unpack failed: ${report.unpack ?? ''}`)
}

/** The report is pkt-lines inside band 1, split anywhere. Hooks may go on talking after it. */
async function readMultiplexed(
  session: Session,
  report: ReportParser,
  deliver: () => Promise<void>,
): Promise<void> {
  const state = { bytes: 0, isComplete: false }
  const inner = new PacketParser((packet) => {
    if (packet.type === 'pkt-flush') state.isComplete = true
    else if (packet.type !== 'pkt-line') throw unexpected(packet, REPORT)
    else {
      throwIfErrorLine(packet.data)
      report.line(textOf(packet.data))
    }
  })
  await session.readBands(REPORT, (data) => {
    checkLimit(
      session.wire.limits,
      'messageBytes',
      (state.bytes += data.length),
      `bytes in ${REPORT}`,
    )
    if (state.isComplete) return undefined
    inner.write(data)
    return (state.isComplete as boolean) ? deliver() : undefined
  })
  if (!state.isComplete) throw hungUp(REPORT)
}
