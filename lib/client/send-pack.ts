import { checkOptions } from '../arguments.js'
import { type GitErrorCode, outcomeUnknown } from '../errors.js'
import { checkLimit } from '../limits.js'
import type { Command } from '../object/ref.js'
import type { Duplex, Readable, Writable } from '../stream/classes.js'
import { Inlet, listOutlet } from '../stream/sub-streams.js'
import type { Advertisement } from '../wire/advertisement.js'
import { checkId } from '../wire/ids.js'
import { emptyPack, PackChecksum } from '../wire/pack-checksum.js'
import { checkField } from '../wire/packet.js'
import type { PushStatus } from '../wire/report-status.js'
import { formatUpdateRequest, type UpdateRequest } from '../wire/update-request.js'
import { sortCommands } from './push-commands.js'
import { readReport } from './push-report.js'
import { type ClientOptions, Session } from './session.js'

export interface SendPackOptions extends ClientOptions {
  /** In place of writing them to `commands`. */
  commands?: Iterable<Command>
  /** All commands succeed, or none does. */
  atomic?: boolean | 'if-supported'
  /** Text for the server's hooks. */
  pushOptions?: readonly string[]
  /** Ask the server for no progress messages. Hooks are still heard. */
  quiet?: boolean
  /** The commits whose parents the pusher lacks. */
  shallow?: Iterable<string>
}

export interface SendPackStream extends Duplex {
  /** The remote's refs, as `Ref` objects. It ends before any command is needed. */
  readonly refs: Readable
  /** Takes `Command` objects. They are sent once it is ended. */
  readonly commands: Writable
  /** Takes the pack, unless all commands delete. Ending it with no bytes sends the empty pack. */
  readonly pack: Writable
  /** A `PushStatus` for each command. A refused ref is a status, not an error. */
  readonly status: Readable
  /** The remote's messages and its hooks' output, made harmless for a terminal. */
  readonly progress: Readable
  /** Complete by the time that `refs` ends. */
  readonly server: Advertisement
}

/** Failures that say nothing of what the server did with a request that it had received. */
const inconclusive: GitErrorCode[] = [
  'CONNECTION_CLOSED',
  'CONNECTION_FAILED',
  'TIMEOUT',
  'PROTOCOL_ERROR',
]

/** The client end of a push: pipe it to a transport and back. */
export function sendPack(options: SendPackOptions = {}): SendPackStream {
  checkOptions(options, { commands: 'list', pushOptions: 'list', shallow: 'list' })
  const session = new Session(options)
  const { wire, server } = session
  const commands = new Inlet<Command>(wire, { objectMode: true })
  const pack = new Inlet<Buffer>(wire, { highWaterMark: 256 * 1024 })
  const status = listOutlet<PushStatus>(wire)
  if (options.commands) commands.stream.end()

  wire.start(async () => {
    const advertised = new Map<string, string>()
    // Version 2 has no push.
    await session.open('git-receive-pack', options.version === 1 ? 1 : 0, (ref) => {
      advertised.set(ref.name, ref.hash)
      return session.refs.write(ref)
    })
    session.refs.end()
    await session.startRequest()

    const given = [...(options.commands ?? [])]
    for await (const command of commands)
      checkLimit(wire.limits, 'commands', given.push(command), 'commands in one push')
    if (options.atomic === true) session.offered.require('atomic', 'atomic pushes')
    const atomic = Boolean(options.atomic) && session.offered.has('atomic')
    const { toSend, settled } = sortCommands(given, advertised, {
      objectFormat: server.objectFormat,
      atomic,
    })
    const request =
      toSend.length > 0 ? buildRequest(session, toSend, { ...options, atomic }) : undefined
    for (const outcome of settled) await status.write(outcome)

    if (request) await exchange(request)
    else session.decline()
    pack.discard()
    status.end()
    session.progress.end()
  })

  /** The server is heard while we send, since it may be blocked on telling us why it has stopped. */
  async function exchange(request: UpdateRequest): Promise<void> {
    let isReported = false
    const send = async (): Promise<void> => {
      await session.send(formatUpdateRequest(request, server.objectFormat))
      if (request.commands.some((command) => command.to !== null))
        await sendPackBytes(session, pack)
      session.endRequest()
      wire.explain = (error) =>
        isReported || !inconclusive.includes(error.code) ? error : outcomeUnknown(error)
      // With no report to wait for, the server's hanging up is the only sign that it has finished.
      if (!request.capabilities.some((name) => name.startsWith('report-status'))) wire.end()
    }
    const receive = (): Promise<void> =>
      readReport(session, request, (outcome) => {
        isReported = true
        return status.write(outcome)
      })
    await Promise.all([send(), receive()])
  }

  return Object.assign(wire.stream, {
    refs: session.refs.stream,
    commands: commands.stream,
    pack: pack.stream,
    status: status.stream,
    progress: session.progress.stream,
    server,
  })
}

function buildRequest(
  session: Session,
  commands: Required<Command>[],
  options: SendPackOptions,
): UpdateRequest {
  const { offered, server } = session
  const pushOptions = (options.pushOptions ?? []).map((option) =>
    checkField('a push option', option),
  )
  if (pushOptions.length > 0) offered.require('push-options', 'push options')
  if (commands.some((command) => command.to === null))
    offered.require('delete-refs', 'deleting refs')
  const capabilities = offered.select([
    offered.has('report-status-v2') ? 'report-status-v2' : 'report-status',
    'side-band-64k',
    options.quiet && 'quiet',
    options.atomic === true && 'atomic',
    pushOptions.length > 0 && 'push-options',
  ])
  const shallow = [...(options.shallow ?? [])].map((id) =>
    checkId('the shallow commit', id, server.objectFormat),
  )
  return {
    commands,
    capabilities: [...capabilities, ...session.introduction],
    shallow,
    pushOptions,
  }
}

/** A server would wait for ever for the rest of a cut pack, so that is caught here. */
async function sendPackBytes(
  { wire, server }: Session,
  pack: AsyncIterable<Buffer>,
): Promise<void> {
  const checksum = new PackChecksum(server.objectFormat, wire.limits)
  for await (const data of pack) {
    checksum.update(data)
    if (!wire.push({ type: 'packfile', data })) await wire.drain()
  }
  if (checksum.bytes > 0) checksum.verify()
  else wire.push({ type: 'packfile', data: emptyPack(server.objectFormat) })
}
