// The second link of a push. See gitprotocol-pack(5), "Pushing Data To a Server".
import { type GitErrorCode, outcomeUnknown } from '../errors.js'
import { checkLimit } from '../limits.js'
import type { Command } from '../object/ref.js'
import type { StreamOptions } from '../protocol/endpoint.js'
import { checkField, checkId, type Packet } from '../protocol/packet.js'
import type { PushStatus } from '../protocol/report-status.js'
import { clientStreams } from '../protocol/sources.js'
import {
  decodeCommands,
  encodeCommands,
  formatUpdateRequest,
  type UpdateRequest,
} from '../protocol/update-request.js'
import { checkOptions, type OptionKinds } from '../util/check-options.js'
import { Input, Output } from '../util/sub-streams.js'
import type { DuplexOf, GitWritable, ReadableOf, TextReadable } from '../util/types.js'
import { awaitAdvertisement } from './advertised.js'
import { partitionCommands } from './push-commands.js'
import { hasReport, readReport } from './push-report.js'
import { ClientSession } from './session.js'

/** The options of {@link commands}. */
export interface CommandsOptions extends StreamOptions {
  /** In place of writing them to the `commands` sub-stream. */
  commands?: Iterable<Command>
  /** All commands succeed, or none does. */
  atomic?: boolean | 'if-supported'
  /** Text for the server's hooks. */
  pushOptions?: readonly string[]
  /** Ask the server for no progress messages. The output of hooks still arrives. */
  quiet?: boolean
  /** The commits whose parents the pusher lacks. */
  shallow?: Iterable<string>
}

/** What {@link commands} returns. */
export interface CommandsStream extends DuplexOf<Packet> {
  /** Takes `Command` objects. They are sent once it is ended. */
  readonly commands: GitWritable
  /** Takes the pack, unless all commands delete. Ending it with no bytes sends the empty pack. */
  readonly pack: GitWritable
  /** One for each command. A refused ref is a status, not an error. */
  readonly status: ReadableOf<PushStatus>
  /** The remote's messages and its hooks' output, made harmless for a terminal. */
  readonly progress: TextReadable
}

export const commandKinds: OptionKinds<CommandsOptions> = {
  commands: 'list',
  pushOptions: 'list',
  shallow: 'list',
}

/** After these failures, a server that has received the whole request may still have applied it. */
const inconclusive: GitErrorCode[] = [
  'CONNECTION_CLOSED',
  'CONNECTION_FAILED',
  'TIMEOUT',
  'PROTOCOL_ERROR',
]

/**
 * Updates a server's refs. It takes what `advertisement()` gives, and gives the commands and the
 * pack for the server. It reports the errors of the whole chain; `OUTCOME_UNKNOWN` means that the
 * push was sent but its report was lost.
 *
 * @example
 * const pushing = commands({ commands: [{ name: 'refs/heads/main', to: id }] })
 * socket.pipe(pktLine.decode()).pipe(advertisement()).pipe(pushing).pipe(pktLine.encode()).pipe(socket)
 * pack.pipe(pushing.pack)
 * pushing.status.on('data', console.log)
 */
export function commands(options: CommandsOptions = {}): CommandsStream {
  checkOptions(options, commandKinds)
  const session = new ClientSession(options)
  const { wire } = session
  const input = new Input<Command>(wire, { objectMode: true })
  const pack = new Input<Buffer>(wire, { highWaterMark: 256 * 1024 })
  const status = new Output<PushStatus>(wire, 'list')
  const progress = new Output<string>(wire, 'lossy')
  clientStreams.add(wire.stream)
  if (options.commands) input.stream.end()

  wire.start(async () => {
    const advertised = new Map<string, string>()
    await awaitAdvertisement(session, 'git-receive-pack', (listed, unlisted) => {
      for (const { name, hash } of [...listed, ...unlisted]) advertised.set(name, hash)
    })
    await session.startRequest()

    const given = [...(options.commands ?? [])]
    for await (const command of input)
      checkLimit(wire.limits, 'commands', given.push(command), 'commands in one push')
    if (options.atomic === true) session.offered.require('atomic', 'atomic pushes')
    const atomic = Boolean(options.atomic) && session.offered.has('atomic')
    const { objectFormat } = session.server
    const { toSend, settled } = partitionCommands(given, advertised, { objectFormat, atomic })
    const request = toSend.length > 0 && buildRequest(session, toSend, { ...options, atomic })
    for (const outcome of settled) await status.write(outcome)

    if (request) await exchange(request)
    else session.sendFinalFlush()
    pack.discard()
    status.end()
    progress.end()
  })

  /** Reads while it sends: a server that refuses early may block while it writes its error. */
  async function exchange(request: UpdateRequest): Promise<void> {
    let isReported = false
    const send = async (): Promise<void> => {
      await session.send(formatUpdateRequest(request, session.server.objectFormat))
      if (request.commands.some((command) => command.to !== null)) await sendBytes(session, pack)
      session.endRequest()
      session.expectHangUp()
      wire.mapError = (error) =>
        isReported || !inconclusive.includes(error.code) ? error : outcomeUnknown(error)
      // With no report to wait for, the server's hanging up is the only sign that it has finished.
      if (!hasReport(request)) wire.end()
    }
    const onStatus = (outcome: PushStatus): Promise<void> | undefined => {
      isReported = true
      return status.write(outcome)
    }
    await Promise.all([send(), readReport(session, request, progress, onStatus)])
  }

  return Object.assign(wire.stream, {
    commands: input.stream,
    pack: pack.stream,
    status: status.stream,
    progress: progress.stream as unknown as TextReadable,
  })
}

/** Packets to commands, up to the pack. `request` has the capabilities and the push options. */
commands.decode = decodeCommands
/** Commands to packets. */
commands.encode = encodeCommands

/** Chooses the capabilities, and throws if the server lacks one that the push needs. */
function buildRequest(
  session: ClientSession,
  toSend: Required<Command>[],
  options: CommandsOptions,
): UpdateRequest {
  const { offered, server } = session
  const pushOptions = (options.pushOptions ?? []).map((option) =>
    checkField('a push option', option),
  )
  if (pushOptions.length > 0) offered.require('push-options', 'push options')
  if (toSend.some((command) => command.to === null)) offered.require('delete-refs', 'deleting refs')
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
    commands: toSend,
    capabilities: [...capabilities, ...session.identity],
    shallow,
    pushOptions,
  }
}

/** A server would wait for ever for the rest of a truncated pack, so the checksum is verified here. */
async function sendBytes(
  { wire, server }: ClientSession,
  pack: AsyncIterable<Buffer>,
): Promise<void> {
  const { emptyPack, PackChecksum } = await import('../protocol/pack-checksum.js')
  const checksum = new PackChecksum(server.objectFormat, wire.limits)
  for await (const data of pack) {
    checksum.update(data)
    if (!wire.push({ type: 'packfile', data })) await wire.drain()
  }
  if (checksum.bytes > 0) checksum.verify()
  else wire.push({ type: 'packfile', data: emptyPack(server.objectFormat) })
}
