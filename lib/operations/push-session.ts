// See gitprotocol-pack(5), "Report Status".
import type { SendPackStream } from '../client/send-pack.js'
import { GitError } from '../errors.js'
import type { PushStatus } from '../protocol/report-status.js'

/** What a server reported of a push. */
export interface PushReport {
  /** At least one for each command. A command that the server rewrote may have several. */
  statuses: PushStatus[]
  /** Why the server could not store the pack. */
  unpackError?: string
}

/** The reason in `sendPack`'s error for an unpack failure. Undefined for any other error. */
export function unpackErrorOf(error: unknown): string | undefined {
  if (!(error instanceof GitError) || error.code !== 'REMOTE_ERROR') return undefined
  return /^remote error: unpack failed: ?(.*)/s.exec(error.message)?.[1]
}

/** Collects the statuses of a push. Unlike `collect`, it keeps those that came before a failure. */
export function collectStatuses({ status }: SendPackStream): Promise<PushStatus[]> {
  const statuses: PushStatus[] = []
  return new Promise((resolve) => {
    const finish = (): void => resolve(statuses)
    status.on('data', (item: PushStatus) => statuses.push(item))
    status.on('end', finish).on('error', finish).on('close', finish)
  })
}

/** Waits for a push to finish. An unpack failure is part of the report, unless no ref was refused. */
export async function awaitReport(
  finished: Promise<unknown>,
  collected: Promise<PushStatus[]>,
): Promise<PushReport> {
  try {
    await finished
    return { statuses: await collected }
  } catch (error) {
    const unpackError = unpackErrorOf(error)
    if (unpackError === undefined) throw error
    const statuses = await collected
    if (statuses.every(({ ok }) => ok)) throw error
    return { statuses, unpackError }
  }
}
