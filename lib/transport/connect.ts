import { GitError, toGitError } from '../errors.js'
import { destroyWithLink, pipeBytes } from '../protocol/connection.js'
import { Link } from '../protocol/link.js'
import type { Packet, ProtocolVersion, Service } from '../protocol/packet.js'
import { attempt } from '../util/callbacks.js'
import { checkArgument, checkOptions } from '../util/check-options.js'
import type { Duplex } from '../util/classes.js'
import type { DuplexOf } from '../util/types.js'
import { type Address, type ConnectOptions, type ConnectRequest, isStream } from './options.js'
import { pipePackets } from './pipe-packets.js'
import { SecretFilter } from './secret-filter.js'
import { Secrets } from './secrets.js'
import { invalidUrl, parseUrl } from './url.js'

type Transport = (link: Link, request: ConnectRequest) => Promise<void>

/**
 * Starts the service at `url`. Returns a duplex connected to it, of bytes or (in object mode) of
 * packets.
 */
export type SchemeHandler = (
  url: string,
  request: {
    /** The service to start. */
    service: Service
    /** The protocol version to request from the server. */
    version: ProtocolVersion
    /** Fires when the connection is no longer needed. */
    signal: AbortSignal
    /** The options that were passed to `connect`. */
    options: ConnectOptions
  },
) => Duplex | Promise<Duplex>

// Each transport is loaded when first used, to keep start-up fast.
const http: Transport = async (...args) => (await import('./http/smart.js')).connectHttp(...args)
const ftp: Transport = async (...args) => (await import('./dumb/ftp.js')).connectFtp(...args)
const transports = new Map<string, Transport>([
  ['git', async (...args) => (await import('./socket.js')).connectSocket(...args)],
  ['ssh', async (...args) => (await import('./ssh.js')).connectSsh(...args)],
  ['file', async (...args) => (await import('./local.js')).connectLocal(...args)],
  ['s3', async (...args) => (await import('./s3.js')).connectS3(...args)],
  ['http', http],
  ['https', http],
  ['ftp', ftp],
  ['ftps', ftp],
])

/**
 * Returns a duplex of packets to and from a remote. It connects once a client is piped into it.
 *
 * Throws `INVALID_ARGUMENT` for an option of the wrong type. Other errors are emitted by the
 * client, among them `INVALID_URL`, `CONNECTION_FAILED`, `CONNECTION_CLOSED`, `AUTH_FAILED`,
 * `NOT_FOUND`, `HTTP_ERROR`, `UNSUPPORTED`, `TIMEOUT` and `ABORTED`.
 *
 * @example
 * const client = fetchPack({ want: ['main'] })
 * client.pipe(connect('https://example.com/repo.git')).pipe(client)
 * client.pack.pipe(createWriteStream('main.pack'))
 */
export function connect(address: Address, options: ConnectOptions = {}): DuplexOf<Packet> {
  checkOptions(options, {
    trace: 'function',
    credentials: ['object', 'function'],
    headers: 'object',
    tls: 'object',
    proxy: 'string',
    noProxy: 'string',
    cookieFile: 'string',
    sshCommand: 'string',
  })
  const link = new Link(options)
  if (isStream(address)) {
    destroyWithLink(link, address)
    return link.start(async () => {
      const { connectBundle } = await import('./bundle/read.js')
      await connectBundle(link, address, 'the stream', { ...(await link.opening()), options })
    })
  }
  return link.start(async () => {
    const remote = parseUrl(address)
    const connectTo = transports.get(remote.scheme)
    if (!connectTo)
      throw invalidUrl(remote.href, `its scheme is none of ${[...transports.keys()].join(', ')}`)
    const opening = await link.opening()
    const secrets = new Secrets()
    const secretFilter = new SecretFilter(secrets, opening.service)
    link.filter = (packet) => secretFilter.filter(packet)
    try {
      await connectTo(link, { ...opening, url: remote, options, secrets })
    } catch (error) {
      // A parser's error quotes bytes that the filter has not seen.
      const quotesServer = error instanceof GitError && error.code === 'PROTOCOL_ERROR'
      throw quotesServer ? secrets.hideInError(error) : error
    }
  })
}

/**
 * Makes `connect`, and so every operation, use `handler` for `scheme://` URLs. Returns a function
 * that restores the previous handler.
 *
 * Throws `INVALID_ARGUMENT` if `scheme` is not a URL scheme or `handler` is not a function.
 *
 * @example
 * const unregister = registerScheme('work', (url, { options }) =>
 *   connect(url.replace('work://', 'https://git.example.com/'), options),
 * )
 * await lsRemote('work://team/repo.git')
 * unregister()
 */
export function registerScheme(scheme: string, handler: SchemeHandler): () => void {
  if (!/^[a-z][a-z0-9+.-]*$/i.test(scheme)) {
    throw new GitError('INVALID_ARGUMENT', `'${scheme}' is not a URL scheme; leave out the '://'`)
  }
  checkArgument('the handler', handler, 'function')
  const name = scheme.toLowerCase()
  const previous = transports.get(name)
  transports.set(name, async (link, { url, service, version, options, secrets }) => {
    const request = { service, version, options, signal: link.wire.signal }
    secrets.addUrl(url)
    try {
      const peer = await attempt(`the handler of ${name}://`, () => handler(url.href, request))
      destroyWithLink(link, peer)
      if (peer.readableObjectMode) await pipePackets(link, peer, { service, version })
      else await pipeBytes(link, peer)
    } catch (error) {
      // The errors of the handler and of its stream may quote the URL or the server.
      throw secrets.hideInError(toGitError(error, 'CONNECTION_FAILED', 'the connection failed'))
    }
  })
  return () => {
    if (previous) transports.set(name, previous)
    else transports.delete(name)
  }
}
