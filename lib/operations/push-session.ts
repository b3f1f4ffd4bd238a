// The start and end of a push, shared by `push`, `mirror` and `renameBranch`.
// See gitprotocol-pack(5), "Pushing Data To a Server".
import { sendPack, type SendPackOptions, type SendPackStream } from '../client/send-pack.js'
import { GitError } from '../errors.js'
import { pointerDetector } from '../lfs/objects/detect.js'
import type { Ref } from '../object/ref.js'
import type { Advertisement } from '../protocol/packet.js'
import type { PushStatus } from '../protocol/report-status.js'
import { attempt, ignore } from '../util/callbacks.js'
import { onPipe } from '../util/pipes.js'
import { clientOptions, collect, type RemoteOptions, runClient } from './run-client.js'

/** What git reports for every ref after an unpack failure. */
const GENERIC_UNPACK_REASON = 'unpacker error'

/** How git, this library, GitHub and an HTTP proxy say that a push is too large. */
const TOO_LARGE = /pack exceeds maximum allowed size|raise limits\.packBytes|answered HTTP 413/
const SIZE_ADVICE = "to send it in parts, set batchBytes (--batch-size) below the remote's limit"
/** A message may arrive in pieces, so this much of the text before each piece is searched too. */
const MESSAGE_TAIL = 64

/** A push that has read the advertisement. The caller writes the commands and pack to `client`. */
export interface PushSession {
  client: SendPackStream
  refs: Ref[]
  finished: Promise<void>
  statuses: Promise<PushStatus[]>
  /** Whether the remote's messages have said that the pack is too large. */
  isTooLarge: () => boolean
}

/** What a server reported of a push. */
export interface PushReport {
  /** At least one for each command. A command that the server rewrote may have several. */
  statuses: PushStatus[]
  /** Why the server could not store the pack. */
  unpackError?: string
}

/** Connects to a remote's receive-pack, and reads its refs. */
export async function startPush(
  url: string | URL,
  options: RemoteOptions,
  settings: SendPackOptions,
): Promise<PushSession> {
  const client = sendPack({ ...clientOptions(options), ...settings })
  if (options.onLfsPointer) watchForPointers(client, options.onLfsPointer)
  const statuses = collectStatuses(client)
  const isTooLarge = watchForSizeLimit(client)
  const finished = runClient(client, url, options)
  return { client, finished, statuses, isTooLarge, refs: await collect<Ref>(client.refs) }
}

/** Git gives the reason only as a message. Its report says `index-pack abnormal exit`. */
function watchForSizeLimit({ progress }: SendPackStream): () => boolean {
  let tail = ''
  let isTooLarge = false
  progress.on('data', (message: string) => {
    const text = tail + message
    isTooLarge ||= TOO_LARGE.test(text)
    tail = text.slice(-MESSAGE_TAIL)
  })
  return () => isTooLarge
}

/** Ends a push with no commands, so that the server logs no error. */
export function endPush({ client, finished }: PushSession): Promise<void> {
  client.commands.end()
  return finished
}

/** Runs `work`, and ends the push if it throws. */
export async function endPushOnError<T>(
  session: PushSession,
  work: () => T | Promise<T>,
): Promise<T> {
  try {
    return await work()
  } catch (error) {
    await endPush(session).catch(ignore)
    throw error
  }
}

/** Which kinds of delta a server accepts in a pushed pack. */
export function acceptedDeltas({ capabilities }: Advertisement): {
  thin: boolean
  ofsDelta: boolean
} {
  return { thin: !capabilities.includes('no-thin'), ofsDelta: capabilities.includes('ofs-delta') }
}

/** The reason in `sendPack`'s error for an unpack failure. Undefined for any other error. */
export function unpackErrorOf(error: unknown): string | undefined {
  if (!(error instanceof GitError) || error.code !== 'REMOTE_ERROR') return undefined
  return /^remote error: unpack failed: ?(.*)/s.exec(error.message)?.[1]
}

/** The library throws an unpack failure, with a ref's own reason. The commands print a table. */
export function throwIfUnpackFailed(
  results: readonly { name: string; reason?: string; unpackError?: string }[],
): void {
  const failed = results.find(({ unpackError }) => unpackError !== undefined)
  if (!failed) return
  const { name, reason = GENERIC_UNPACK_REASON, unpackError = '' } = failed
  const detail = reason === GENERIC_UNPACK_REASON ? '' : ` (${name}: ${reason})`
  throw new GitError('REMOTE_ERROR', `remote error: unpack failed: ${unpackError}${detail}`)
}

/** Collects the statuses of a push. Unlike `collect`, it keeps those that came before a failure. */
function collectStatuses({ status }: SendPackStream): Promise<PushStatus[]> {
  const statuses: PushStatus[] = []
  return new Promise((resolve) => {
    const finish = (): void => resolve(statuses)
    status.on('data', (item: PushStatus) => statuses.push(item))
    status.on('end', finish).on('error', finish).on('close', finish)
  })
}

/**
 * Waits for a push to finish, and returns its report. An unpack failure is returned in the report
 * if a ref was rejected, and is thrown otherwise.
 */
export async function awaitReport(
  session: PushSession,
  finished: Promise<unknown> = session.finished,
): Promise<PushReport> {
  try {
    await finished
    return { statuses: await session.statuses }
  } catch (error) {
    const unpackError = unpackErrorOf(error)
    if (unpackError === undefined) throw error
    const statuses = await session.statuses
    if (statuses.every(({ ok }) => ok)) throw error
    return { statuses, unpackError }
  }
}

/** As `awaitReport`, but a failure for the push's size advises batches. */
export async function awaitReportWithAdvice(
  session: PushSession,
  finished?: Promise<unknown>,
): Promise<PushReport> {
  const isForSize = (reason: string): boolean => session.isTooLarge() || TOO_LARGE.test(reason)
  const report = await awaitReport(session, finished).catch((error: unknown) => {
    if (!(error instanceof GitError) || !isForSize(error.message)) throw error
    throw new GitError(error.code, `${error.message}; ${SIZE_ADVICE}`, { cause: error })
  })
  const { statuses, unpackError } = report
  if (unpackError === undefined || !isForSize(unpackError)) return report
  return { statuses, unpackError: `${unpackError}; ${SIZE_ADVICE}` }
}

function watchForPointers(client: SendPackStream, onFound: () => void): void {
  onPipe(client.pack, (pack) => {
    const detect = pointerDetector(() => {
      attempt('onWarning', onFound).catch((error: unknown) => client.destroy(error as Error))
    })
    pack.on('data', detect)
    return () => pack.off('data', detect)
  })
}
