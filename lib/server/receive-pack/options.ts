import type { IndexPackOptions, ThreadOptions } from '../../index-pack/options.js'
import type { Command } from '../../object/ref.js'
import type { Identity } from '../../store/repository.js'
import type { Hook, ServerContext, ServerOptions } from '../options.js'
import type { ServerSession } from '../session.js'

export type ReceiveSession = ServerSession<ReceivePackOptions>
export type ReceivedCommand = Required<Command>

export interface ReceivePackOptions extends ServerOptions, ThreadOptions {
  /** These four are true by default. The repository's `receive.deny*` settings apply besides. */
  allowCreates?: boolean
  allowDeletes?: boolean
  allowBranchDeletes?: boolean
  allowNonFastForwards?: boolean
  /** Lets a checked-out branch move, leaving its work tree behind, like `receive.denyCurrentBranch`. */
  allowCheckedOut?: boolean
  /** Like `receive.advertisePushOptions`. By default, true if a hook is given here to read them. */
  allowPushOptions?: boolean
  /** Lets a shallow client make the repository shallow, like `receive.shallowUpdate`. */
  allowShallow?: boolean
  /**
   * Stored objects that a push names, or uses as bases, must be reachable from refs that the client
   * sees, or that only `receive.hideRefs` hides. By default, true if any ref may be hidden.
   */
  requireReachable?: boolean
  /** @internal The options with which this client could fetch. Undefined if it could not. */
  uploadOptions?: () => Promise<ServerOptions | undefined>
  /** Checks objects as `indexPack` does, like `receive.fsckObjects`. */
  strict?: IndexPackOptions['strict']
  /** Ids to advertise as `.have`, besides the refs of the repository's alternates. */
  haves?: readonly string[]
  /** Who the reflog says has pushed. */
  identity?: Identity
  /** More variables for the repository's executable hooks, such as REMOTE_USER. */
  hookEnv?: Readonly<Record<string, string>>
  /** Runs once, while the objects are in quarantine. A refusal rejects every command. */
  preReceive?: Hook<[push: Push]>
  /** Runs next, for each command. A refusal rejects that one. */
  update?: Hook<[command: Required<Command>, push: Push]>
  /** Runs once the client has its report, if any ref has moved, even if the client has gone. */
  postReceive?: Hook<[push: Push]>
}

/** Until the refs move, `repo` is a view that also holds the new objects. */
export interface Push extends ServerContext {
  /** The commands that have not been rejected. */
  readonly commands: readonly Required<Command>[]
  readonly pushOptions: readonly string[]
  readonly atomic: boolean
  /** The size of the pack that came. */
  readonly pack: { readonly objects: number; readonly bytes: number }
  /** Rejects one of `commands`. The pusher is shown the reason. */
  readonly reject: (command: Command, reason: string) => void
}
