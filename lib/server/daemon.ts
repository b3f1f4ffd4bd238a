// The git:// server. See gitprotocol-pack(5), "Git Transport".
import { createServer, type Server, type Socket } from 'node:net'
import { type GitError, toGitError } from '../errors.js'
import { destroyWithLink, pipeBytes } from '../protocol/connection.js'
import { parseDaemonRequest } from '../protocol/daemon-request.js'
import { Link } from '../protocol/link.js'
import { isWirePacket, line, type Packet } from '../protocol/packet.js'
import type { Duplex } from '../util/classes.js'
import type { Access, DispatcherOptions } from './dispatcher-options.js'
import { refusalMessage, repositoryNameOf, ServiceDispatcher } from './dispatcher.js'

/** Describes one git:// request. */
export interface DaemonAccess extends Access {
  /** The host in the client's URL, with `:port` if the URL had one. */
  host?: string
}

/** The options of `daemon`. */
export type DaemonOptions = DispatcherOptions<DaemonAccess>

/** The timeout for the first packet. It is short because a client sends it right after connecting. */
const FIRST_PACKET_MS = 10_000

/**
 * Returns a `net.Server` for git:// URLs, which is not listening yet. The protocol has no
 * authentication, so anyone who can connect may use it.
 *
 * Throws `INVALID_ARGUMENT` for a bad option. The errors of requests are passed to `log`.
 *
 * @example
 * daemon({ open: (name) => openRepository(`repos/${name}`) }).listen(9418, '127.0.0.1')
 */
export function daemon(options: DaemonOptions): Server {
  const dispatcher = new ServiceDispatcher('daemon', options)
  const server = createServer({ allowHalfOpen: true, noDelay: true, keepAlive: true }, (socket) => {
    void serveConnection(dispatcher, socket)
  })
  server.maxConnections = dispatcher.limits.connections
  return server
}

async function serveConnection(
  dispatcher: ServiceDispatcher<DaemonAccess>,
  socket: Socket,
): Promise<void> {
  const { limits, timeout } = dispatcher
  const address = socket.remoteAddress
  const link = new Link({ limits, timeout })
  // The server times out a client that does not write. The link only times out blocked writes.
  link.isLocalTurn = true
  destroyWithLink(link, socket)
  const packets = link.start(() => pipeBytes(link, socket))
  const closed = new Promise((resolve) => socket.once('close', resolve))
  const refuse = (error: GitError): void => {
    packets.resume().write(line(`ERR ${refusalMessage(error)}`))
    packets.end({ type: 'close', data: null })
  }

  const timer = setTimeout(() => packets.destroy(), Math.min(timeout || Infinity, FIRST_PACKET_MS))
  const first = await firstPacket(packets)
  clearTimeout(timer)
  if (!first || !isWirePacket(first)) {
    packets.destroy()
    return
  }
  let request
  try {
    request = parseDaemonRequest(first)
  } catch (error) {
    refuse(toGitError(error, 'PROTOCOL_ERROR'))
    return
  }
  const { path, ...rest } = request
  await dispatcher.serve({
    access: { ...rest, name: repositoryNameOf(path), address },
    refuse,
    async connect(server) {
      packets.pipe(server).pipe(packets)
      await closed
      return undefined
    },
  })
}

function firstPacket(packets: Duplex): Promise<Packet | undefined> {
  return new Promise((resolve) => {
    const onPacket = (packet?: Packet): void => {
      packets.pause().off('data', onPacket).off('end', onPacket).off('close', onPacket)
      resolve(packet)
    }
    packets.on('data', onPacket).on('end', onPacket).on('close', onPacket)
  })
}
