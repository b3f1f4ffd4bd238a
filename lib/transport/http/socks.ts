import { lookup } from 'node:dns/promises'
import { once } from 'node:events'
import type { Agent, ClientRequestArgs } from 'node:http'
import { connect, type Socket } from 'node:net'
import { SocksClient } from 'socks'
import { ignore } from '../../util/callbacks.js'
import type { Credentials } from '../auth/options.js'
import { bareHost } from '../url.js'

interface Tunnel {
  proxy: URL
  credentials?: Credentials
  /** The agent is for HTTPS. */
  isSecure: boolean
  signal: AbortSignal
}

/**
 * Makes an agent connect through a SOCKS proxy. The sockets are opened here, so that the signal can
 * end a handshake.
 */
export function useSocksProxy(agent: Agent, tunnel: Tunnel): Agent {
  const startTls = agent.createConnection.bind(agent)
  agent.createConnection = (options, callback) => {
    const done = callback as (error: unknown, socket?: unknown) => void
    open(tunnel, options)
      .then((socket) => (tunnel.isSecure ? startTls({ ...options, socket } as object) : socket))
      .then((socket) => done(null, socket), done)
    return undefined
  }
  return agent
}

async function open(
  { proxy, credentials, signal }: Tunnel,
  to: ClientRequestArgs,
): Promise<Socket> {
  // As in curl, socks:// is version 4, and only with socks4a:// and socks5h:// does the proxy
  // resolve names.
  const type = proxy.protocol.startsWith('socks5') ? 5 : 4
  const name = to.host ?? ''
  const host = /[ah]:$/.test(proxy.protocol)
    ? name
    : (await lookup(name, { family: type === 4 ? 4 : 0 })).address
  const address = { host: bareHost(proxy), port: Number(proxy.port) }
  const login = credentials && 'username' in credentials ? credentials : undefined

  const socket = connect({ ...address, signal, noDelay: true }).on('error', ignore)
  await once(socket, 'connect')
  try {
    await SocksClient.createConnection({
      command: 'connect',
      existing_socket: socket,
      proxy: { ...address, type, userId: login?.username, password: login?.password },
      destination: { host, port: Number(to.port) },
    })
    return socket
  } catch (error) {
    socket.destroy()
    // The library's error holds its options, and so the password.
    throw Object.assign(error as Error, { options: undefined })
  }
}
