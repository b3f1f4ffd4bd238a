import { GitError } from '../errors.js'
import type { Ref } from '../object/ref.js'
import type { StreamOptions } from '../protocol/endpoint.js'
import type { Packet, ProtocolVersion } from '../protocol/packet.js'
import type { Repository } from '../store/repository.js'
import type { DuplexOf } from '../util/types.js'

/** The options common to `uploadPack` and `receivePack`. They override the repository's settings. */
export interface ServerOptions extends StreamOptions {
  /** The protocol version that the client requested. By default, that of its `open` packet, or 0. */
  version?: ProtocolVersion
  /** Only sends the advertisement, or only serves one request, as over HTTP. */
  stateless?: 'advertisement' | 'request'
  /** Refs to hide, besides the repository's own, written as for git's `transfer.hideRefs`. */
  hideRefs?: readonly string[]
  /** Hides the refs for which it returns false. */
  refFilter?: (ref: Ref) => boolean | Promise<boolean>
  /** Runs before anything is sent. It may return refs to advertise in place of the repository's. */
  advertise?: Hook<[context: ServerContext], Iterable<Ref> | false>
  /** Milliseconds without output before a keep-alive packet, or 0 for none. The default is 5000. */
  keepAlive?: number
  /** The value of the server's `agent` capability: printable ASCII, without spaces. */
  agent?: string
  /** The value of the `session-id` capability. If it is advertised, the client may send its own. */
  sessionId?: string
  /** @internal The client runs in this process, so it receives every error in full. */
  isLocal?: boolean
  /** @internal The output is only turned into bytes, so one packet may hold many framed lines. */
  feedsTransport?: boolean
}

/**
 * A callback that may be async. It refuses by returning false, or by throwing a GitError with the
 * code `REJECTED`, whose message is sent to the client. Other errors reach the client as a generic
 * message, unless their code describes a bad request.
 */
export type Hook<Arguments extends unknown[], Result = unknown> = (
  ...args: Arguments
) => Result | undefined | Promise<Result | undefined>

/** The properties that every hook receives. */
export interface ServerContext {
  /** The repository being served. */
  readonly repo: Repository
  /** The protocol version in use. */
  readonly version: ProtocolVersion
  /** The client's `agent` capability, once it has sent a request. */
  readonly agent?: string
  /** The client's `session-id` capability, if it sent one. */
  readonly sessionId?: string
  /** Aborts when the client disconnects or times out. */
  readonly signal: AbortSignal
  /** Writes a line to the client's terminal, if the client requested a side band. */
  readonly message: (text: string) => void
}

/** A server: a duplex stream of packets, to be piped to a client or a transport and back. */
export interface ServerStream extends DuplexOf<Packet> {
  /**
   * Resolves once the server has finished using its repository, with the error if it failed. That
   * happens before the stream ends, unless the stream is destroyed. It never rejects.
   */
  readonly done: Promise<GitError | undefined>
}

/** @internal */
export function checkServerOptions({ version, stateless, agent, sessionId }: ServerOptions): void {
  const refuse = (message: string): never => {
    throw new GitError('INVALID_ARGUMENT', message)
  }
  if (![undefined, 0, 1, 2].includes(version)) refuse("'version' must be 0, 1 or 2")
  if (![undefined, 'advertisement', 'request'].includes(stateless)) {
    refuse("'stateless' must be 'advertisement' or 'request'")
  }
  if ([agent, sessionId].some((text) => text !== undefined && !/^[!-~]{1,1000}$/.test(text))) {
    refuse("'agent' and 'sessionId' must be printable ASCII, without spaces")
  }
}
