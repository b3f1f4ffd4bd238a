// See gitprotocol-pack(5), "Git Transport".
import { connect } from 'node:net'
import { toGitError } from '../errors.js'
import { destroyWithLink, pipeBytes } from '../protocol/connection.js'
import type { Link } from '../protocol/link.js'
import type { ConnectRequest } from './options.js'
import { requestService } from './transport.js'
import { displayUrl } from './url.js'

const DEFAULT_PORT = 9418

/** Connects to a git:// daemon. */
export async function connectSocket(
  link: Link,
  { url, service, version, secrets, options }: ConnectRequest,
): Promise<void> {
  secrets.addUrl(url)
  const socket = connect({
    host: url.host,
    port: url.port ?? DEFAULT_PORT,
    noDelay: true,
    keepAlive: true,
  })
  destroyWithLink(link, socket)
  options.onHandle?.(socket)
  try {
    await requestService(link, socket, url, { service, version })
    await pipeBytes(link, socket)
  } catch (error) {
    throw toGitError(error, 'CONNECTION_FAILED', `the connection to ${displayUrl(url.href)} failed`)
  }
}
