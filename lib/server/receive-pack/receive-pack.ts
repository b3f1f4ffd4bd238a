// The server side of a push: advertises the refs and reads the commands. serve-push.ts does the
// rest.
// See gitprotocol-pack(5), "Pushing Data To a Server".
import type { Command } from '../../object/ref.js'
import { Capabilities } from '../../protocol/capabilities.js'
import { unexpected } from '../../protocol/packet.js'
import {
  COMMAND_LIST,
  type UpdateRequest,
  UpdateRequestParser,
} from '../../protocol/update-request.js'
import type { Repository } from '../../store/repository.js'
import { Output } from '../../util/sub-streams.js'
import type { ReadableOf } from '../../util/types.js'
import type { ServerStream } from '../options.js'
import { ServerSession } from '../session.js'
import { advertiseForPush, optionalCapabilities, receivePackCapabilities } from './advertise.js'
import type { ReceivedCommand, ReceivePackOptions, ReceiveSession } from './options.js'

/** The stream that `receivePack` returns. */
export interface ReceivePackStream extends ServerStream {
  /** The ref updates that the client requested, before any is checked. */
  readonly commands: ReadableOf<Required<Command>>
}

/**
 * Returns the server side of a push. Pipe a client or a transport to it and back. It leaves `repo`
 * open.
 *
 * Throws `INVALID_ARGUMENT` for a bad repository or option. Later errors, such as `PROTOCOL_ERROR`,
 * `CORRUPT_PACK`, `LIMIT_EXCEEDED` or `TIMEOUT`, are the value of `done`. A rejected command is not
 * an error: the client receives its reason in the status report.
 *
 * @example
 * const server = receivePack(repo, { allowNonFastForwards: false })
 * server.pipe(transport(socket)).pipe(server)
 * const error = await server.done
 */
export function receivePack(repo: Repository, options: ReceivePackOptions = {}): ReceivePackStream {
  const session = new ServerSession(repo, 'git-receive-pack', options)
  const commands = new Output<ReceivedCommand>(session.wire, 'list')
  const stream = session.start(async () => {
    if (options.stateless !== 'request') await advertiseForPush(session)
    const request = options.stateless === 'advertisement' ? null : await readRequest(session)
    for (const command of request?.commands ?? []) {
      await (commands.write({ ...command }) ?? session.yieldIfDue())
    }
    commands.end()
    if (!request) return
    // Imported here so that an advertisement alone does not load the indexer and the walks.
    const { servePush } = await import('./serve-push.js')
    await servePush(session, request)
  })
  return Object.assign(stream, { commands: commands.stream })
}

/** Reads the commands and push options. Returns null if the client sends no command. */
async function readRequest(session: ReceiveSession): Promise<UpdateRequest | null> {
  const { repo, wire, sideBand } = session
  if (!(await wire.peekPacket())) return null
  const request = new UpdateRequestParser(repo.objectFormat, wire.limits)
  await session.readList(COMMAND_LIST, (text) => {
    request.line(text)
    if (request.commands.length !== 1) return
    // After its first command, the client expects all output on the side band, errors included.
    sideBand.open(request.capabilities.includes('side-band-64k') ? 'side-band-64k' : undefined)
  })
  if (request.commands.length === 0) return null

  session.setClientCapabilities(new Capabilities(request.capabilities))
  const offered = receivePackCapabilities(session)
  for (const name of optionalCapabilities) {
    if (!request.capabilities.includes(name) || offered.includes(name)) continue
    throw unexpected(name, 'only capabilities that were offered')
  }
  if (request.capabilities.includes('push-options'))
    await session.readList('the push options', (text) => request.option(text))
  return request
}
