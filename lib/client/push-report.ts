import { hungUp, remoteError } from '../protocol/packet.js'
import { type PushStatus, REPORT, ReportParser } from '../protocol/report-status.js'
import type { UpdateRequest } from '../protocol/update-request.js'
import type { Output } from '../util/sub-streams.js'
import { readBands } from './bands.js'
import type { ClientSession } from './session.js'

export function hasReport({ capabilities }: UpdateRequest): boolean {
  return capabilities.some((name) => name.startsWith('report-status'))
}

/** Reads the server's answer to a push, and gives `onStatus` at least one status for each command. */
export async function readReport(
  { wire, server }: ClientSession,
  request: UpdateRequest,
  progress: Output<string>,
  onStatus: (status: PushStatus) => Promise<void> | undefined,
): Promise<void> {
  const hasBands = request.capabilities.includes('side-band-64k')
  if (!hasReport(request)) {
    if (hasBands) await readBands(wire, REPORT, progress, () => undefined)
    else await wire.peekPacket()
    if (wire.isPeerWaiting) throw hungUp('it to take the pack')
    // As in git, with no report every command counts as done.
    for (const { name } of request.commands) await onStatus({ name, ok: true })
    return
  }

  const report = new ReportParser(server.objectFormat, wire.limits)
  const deliver = async (): Promise<void> => {
    for (const status of matchStatuses(request, report.statuses)) await onStatus(status)
  }
  if (hasBands) {
    // The statuses are delivered at once, since hooks may go on printing after the report.
    await readBands(wire, REPORT, progress, (data) => {
      const wasComplete = report.isComplete
      report.bandData(data)
      return report.isComplete && !wasComplete ? deliver() : undefined
    })
    if (!report.isComplete) throw hungUp(REPORT)
  } else {
    while (!report.isComplete) report.packet(await wire.readPacket(REPORT))
    await deliver()
  }
  if (report.unpack !== 'ok') throw remoteError(`unpack failed: ${report.unpack ?? ''}`)
}

/** The statuses of the commands that were sent. One that the server left out has failed. */
function* matchStatuses({ commands }: UpdateRequest, statuses: PushStatus[]): Iterable<PushStatus> {
  const sent = new Set(commands.map((command) => command.name))
  const unreported = new Set(sent)
  for (const status of statuses) {
    unreported.delete(status.name)
    if (sent.has(status.name)) yield status
  }
  for (const name of unreported) yield { name, ok: false, reason: 'remote failed to report status' }
}
