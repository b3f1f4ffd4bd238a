// The server side of a fetch. See gitprotocol-pack(5), "Fetching Data From a Server", and
// gitprotocol-v2(5), "Command Request".
import { checkLimit } from '../../limits.js'
import { formatCapabilities } from '../../protocol/capabilities.js'
import { parseCommandRequest } from '../../protocol/command-request.js'
import { FetchRequestParser } from '../../protocol/fetch-request.js'
import { LsRefsParser } from '../../protocol/ls-refs.js'
import { unexpected } from '../../protocol/packet.js'
import type { Repository } from '../../store/repository.js'
import { checkOptions } from '../../util/check-options.js'
import type { ServerStream } from '../options.js'
import { ServerSession } from '../session.js'
import { advertiseRefs, serveLsRefs } from './advertise.js'
import { capabilitiesV2 } from './capabilities.js'
import { type UploadPackOptions, type UploadSession, uriLifetime } from './options.js'

const REQUEST = 'the request'
/** The capabilities that a version 2 request may contain. */
const clientCapabilities = ['agent', 'object-format', 'server-option', 'session-id']

/**
 * Returns the server side of a fetch. Pipe a client or a transport to it and back. It leaves `repo`
 * open.
 *
 * Throws `INVALID_ARGUMENT` for a bad repository or option. Later errors, such as `REJECTED`,
 * `PROTOCOL_ERROR`, `LIMIT_EXCEEDED` or `TIMEOUT`, are the value of `done`.
 *
 * @example
 * const server = uploadPack(repo, { hideRefs: ['refs/pull'] })
 * server.pipe(transport(socket)).pipe(server)
 * const error = await server.done
 */
export function uploadPack(repo: Repository, options: UploadPackOptions = {}): ServerStream {
  checkOptions(options, { packfileUris: ['boolean', 'object'], cache: 'boolean' })
  uriLifetime(options)
  const session = new ServerSession(repo, 'git-upload-pack', options)
  return session.start(() => (session.version === 2 ? serveV2(session) : serveV0(session)))
}

async function serveV0(session: UploadSession): Promise<void> {
  const { repo, wire, options } = session
  const advertised = options.stateless === 'request' ? undefined : await advertiseRefs(session)
  if (options.stateless === 'advertisement' || !(await wire.peekPacket())) return

  const parser = new FetchRequestParser(false, repo.objectFormat, wire.limits)
  await session.readList(REQUEST, (text) => parser.line(text))
  if (parser.request.wants.length === 0) return
  // Imported here so that listing refs does not load the walks and the pack writer.
  const { serveFetchV0 } = await import('./fetch-v0.js')
  await serveFetchV0(session, parser.request, advertised)
}

async function serveV2(session: UploadSession): Promise<void> {
  const { wire, options } = session
  if (options.stateless !== 'request') {
    await session.send(formatCapabilities(capabilitiesV2(session)))
    if (options.stateless) return
  }
  for (;;) {
    const next = await wire.peekPacket()
    if (!next || next.type === 'pkt-flush') return
    await serveCommand(session)
    if (options.stateless) return
  }
}

async function serveCommand(session: UploadSession): Promise<void> {
  const { repo, wire } = session
  const lines: string[] = []
  const end = await session.readSection(REQUEST, (text) =>
    checkLimit(wire.limits, 'options', lines.push(text), 'capabilities and server options'),
  )
  const { command, capabilities } = parseCommandRequest(lines)
  const unknown = capabilities.list.find((item) => !clientCapabilities.includes(item.split('=')[0]))
  if (unknown !== undefined) throw unexpected(unknown, 'a capability that was offered')
  session.setClientCapabilities(capabilities)

  async function readArguments<T extends { line(text: string): void }>(parser: T): Promise<T> {
    if (end === 'pkt-delim') await session.readList(REQUEST, (text) => parser.line(text))
    return parser
  }
  if (command === 'ls-refs') {
    await serveLsRefs(session, await readArguments(new LsRefsParser(wire.limits)))
  } else if (command === 'fetch') {
    const parsed = await readArguments(new FetchRequestParser(true, repo.objectFormat, wire.limits))
    const { serveFetchV2 } = await import('./fetch-v2.js')
    await serveFetchV2(session, parsed, capabilities.values('server-option'))
  } else throw unexpected(command, "the command 'ls-refs' or 'fetch'")
}
