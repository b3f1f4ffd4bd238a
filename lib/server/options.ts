import { GitError } from '../errors.js'
import type { Ref } from '../object/ref.js'
import type { StreamOptions } from '../protocol/endpoint.js'
import type { Packet, ProtocolVersion } from '../protocol/packet.js'
import type { Repository } from '../store/repository.js'
import type { DuplexOf } from '../util/types.js'

/** What `uploadPack` and `receivePack` share. An option outranks the repository's own setting. */
export interface ServerOptions extends StreamOptions {
  /** The version that the client asked for. By default its `open` packet says, or else it is 0. */
  version?: ProtocolVersion
  /** Does only one half of the exchange, as for one HTTP request. */
  stateless?: 'advertisement' | 'request'
  /** Refs to hide, besides the repository's own, written as for git's `transfer.hideRefs`. */
  hideRefs?: readonly string[]
  /** Hides the refs for which it gives false. */
  refFilter?: (ref: Ref) => boolean | Promise<boolean>
  /** Runs before anything is sent. It may give refs to show in place of the repository's. */
  advertise?: Hook<[context: ServerContext], Iterable<Ref> | false>
  /** Milliseconds of silent work before a keep-alive packet, or 0 for none. The default is 5000. */
  keepAlive?: number
  /** How the server names itself. */
  agent?: string
  /** Offered to the client, which may then tell its own. */
  sessionId?: string
  /** @internal The client is this process's own user, who may hear of any failure. */
  isLocal?: boolean
}

/**
 * A hook refuses by giving false, or by throwing a GitError with the code `REJECTED`, whose message
 * the client is told. Of any other failure the client hears only that there was one.
 */
export type Hook<Arguments extends unknown[], Result = unknown> = (
  ...args: Arguments
) => Result | undefined | Promise<Result | undefined>

/** What every hook is given. */
export interface ServerContext {
  readonly repo: Repository
  readonly version: ProtocolVersion
  /** What the client calls itself, once it has made a request. */
  readonly agent?: string
  readonly sessionId?: string
  /** Fires when the client has gone or timed out. */
  readonly signal: AbortSignal
  /** Writes a line to the client's terminal, if the client can show one. */
  readonly message: (text: string) => void
}

export interface ServerStream extends DuplexOf<Packet> {
  /**
   * Resolves, with the failure if there was one, once the server has no more use for its repository.
   * That is before it hangs up, unless it is destroyed.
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
