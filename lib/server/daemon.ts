import { createServer, type Server, type Socket } from 'node:net'
import { type GitError, toGitError } from '../errors.js'
import { destroyWithLink, pipeBytes } from '../protocol/connection.js'
import { parseDaemonRequest } from '../protocol/daemon-request.js'
import { Link } from '../protocol/link.js'
import { isWirePacket, line, type Packet } from '../protocol/packet.js'
import type { Duplex } from '../util/classes.js'
import type { Access, DispatcherOptions } from './dispatcher-options.js'
import { refusalMessage, repositoryNameOf, ServiceDispatcher } from './dispatcher.js'

export interface DaemonAccess extends Access {
  /** The host that the client asked for, with `:port` if its URL had one. */
  host?: string
}

export type DaemonOptions = DispatcherOptions<DaemonAccess>

/** A client has nothing to work out before it names a repository. */
const GREETING_MS = 10_000

/** A server for git:// URLs, yet to be told to `listen`. Anyone who can connect may use it. */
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
  // The server times the client's silence. The link's clock is for a client that does not read.
  link.isLocalTurn = true
  destroyWithLink(link, socket)
  const packets = link.start(() => pipeBytes(link, socket))
  const closed = new Promise((resolve) => socket.once('close', resolve))
  const refuse = (error: GitError): void => {
    packets.resume().write(line(`ERR ${refusalMessage(error)}`))
    packets.end({ type: 'close', data: null })
  }

  const timer = setTimeout(() => packets.destroy(), Math.min(timeout || Infinity, GREETING_MS))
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
    const take = (packet?: Packet): void => {
      packets.pause().off('data', take).off('end', take).off('close', take)
      resolve(packet)
    }
    packets.on('data', take).on('end', take).on('close', take)
  })
}
