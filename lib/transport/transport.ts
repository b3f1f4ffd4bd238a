import { GitError } from '../errors.js'
import { destroyWithLink, pipeBytes } from '../protocol/connection.js'
import { formatDaemonRequest } from '../protocol/daemon-request.js'
import { Link, type LinkOptions, type Opening } from '../protocol/link.js'
import type { Packet } from '../protocol/packet.js'
import { formatPacket } from '../protocol/pkt-line.js'
import type { Duplex } from '../util/classes.js'
import type { DuplexOf } from '../util/types.js'
import { hostAndPort, parseUrl, type RemoteUrl } from './url.js'

/** The options of `transport`. */
export interface TransportOptions extends LinkOptions {
  /**
   * For a connection to a git:// daemon: the URL whose host and path are sent in the first request.
   */
  url?: string | URL
}

/**
 * Wraps a duplex of bytes, such as a socket or an ssh channel, and returns a duplex of packets. The
 * byte stream is destroyed when the exchange ends.
 *
 * Throws `INVALID_ARGUMENT` if `bytes` is not a duplex of bytes, and `INVALID_URL` for a bad `url`.
 * The stream fails with `CONNECTION_FAILED`, `CONNECTION_CLOSED`, `PROTOCOL_ERROR`, `TIMEOUT` or
 * `ABORTED`.
 *
 * @example
 * const socket = net.connect(9418, 'example.com')
 * const client = fetchPack({ want: ['main'] })
 * client.pipe(transport(socket, { url: 'git://example.com/repo.git' })).pipe(client)
 * client.pack.pipe(createWriteStream('main.pack'))
 */
export function transport(bytes: Duplex, options: TransportOptions = {}): DuplexOf<Packet> {
  if (
    typeof (bytes as Partial<Duplex> | undefined)?.write !== 'function' ||
    bytes.readableEncoding
  ) {
    throw new GitError(
      'INVALID_ARGUMENT',
      'transport() takes a duplex of bytes, with no encoding set; for a URL, use connect()',
    )
  }
  const url = options.url === undefined ? undefined : parseUrl(options.url)
  const link = new Link(options)
  destroyWithLink(link, bytes)
  return link.start(async () => {
    if (url) await requestService(link, bytes, url, await link.opening())
    await pipeBytes(link, bytes)
  })
}

/** Sends the request that opens a connection to a git:// daemon. */
export async function requestService(
  link: Link,
  bytes: Duplex,
  url: RemoteUrl,
  opening: Opening,
): Promise<void> {
  const request = formatDaemonRequest({ ...opening, path: url.path, host: hostAndPort(url) })
  await link.send(bytes, formatPacket(request))
}
