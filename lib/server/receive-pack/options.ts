import type { LogEntry } from '../../content/log/log.js'
import type { IndexPackOptions, ThreadOptions } from '../../index-pack/options.js'
import type { Command } from '../../object/ref.js'
import type { Identity } from '../../store/repository.js'
import type { ReadableOf } from '../../util/types.js'
import type { Hook, ServerContext, ServerOptions } from '../options.js'
import type { ServerSession } from '../session.js'

export type ReceiveSession = ServerSession<ReceivePackOptions>
export type ReceivedCommand = Required<Command>

/** The options of `receivePack`. */
export interface ReceivePackOptions extends ServerOptions, ThreadOptions {
  /** Whether refs may be created. The default is true. */
  allowCreates?: boolean
  /** Whether refs may be deleted. The default is true. */
  allowDeletes?: boolean
  /** Whether branches may be deleted. The default is true. `receive.denyDeletes` also applies. */
  allowBranchDeletes?: boolean
  /**
   * Whether forced updates are allowed. The default is true. `receive.denyNonFastForwards` also
   * applies.
   */
  allowNonFastForwards?: boolean
  /** Lets a checked-out branch move without its work tree. Overrides `receive.denyCurrentBranch`. */
  allowCheckedOut?: boolean
  /** Overrides `receive.advertisePushOptions`. By default, true if a push hook is given here. */
  allowPushOptions?: boolean
  /** Lets a shallow client make the repository shallow, like `receive.shallowUpdate`. */
  allowShallow?: boolean
  /**
   * Requires stored objects that a push refers to, or uses as delta bases, to be reachable from
   * visible refs or from refs that only `receive.hideRefs` hides. By default, true if any ref may
   * be hidden.
   */
  requireReachable?: boolean
  /** @internal Set by a server that outlives the push, so that its upkeep may repack everything. */
  isLongRunning?: boolean
  /** @internal Ends the response only after upkeep, for a client that has no handle to close. */
  awaitsUpkeep?: boolean
  /** @internal Returns this client's upload-pack options, or undefined if it may not fetch. */
  uploadOptions?: () => Promise<ServerOptions | undefined>
  /**
   * Checks objects as `indexPack` does, like `receive.fsckObjects`. A function refuses as a hook
   * does, and that rejects every command.
   */
  strict?: IndexPackOptions['strict']
  /** Ids to advertise as `.have`, besides the refs of the repository's alternates. */
  haves?: readonly string[]
  /** The name and email address to record in the reflog. */
  identity?: Identity
  /** More variables for the repository's executable hooks, such as REMOTE_USER. */
  hookEnv?: Readonly<Record<string, string>>
  /** Runs once, while the objects are in quarantine. A refusal rejects every command. */
  preReceive?: Hook<[push: ReceivedPush]>
  /** Runs next, for each command. A refusal rejects that one. */
  update?: Hook<[command: Required<Command>, push: ReceivedPush]>
  /** Runs after the status report if any command succeeded, even if the client has disconnected. */
  postReceive?: Hook<[push: ReceivedPush]>
}

/** A push. Before the refs are updated, `repo` includes the quarantined objects. */
export interface Push extends ServerContext {
  /** The commands that have not been rejected. */
  readonly commands: readonly Required<Command>[]
  /** The values of `git push --push-option`. */
  readonly pushOptions: readonly string[]
  /** Whether one rejected command rejects them all. */
  readonly atomic: boolean
  /** The size of the received pack. */
  readonly pack: {
    /** The number of objects. */
    readonly objects: number
    /** The length in bytes. */
    readonly bytes: number
  }
  /** Rejects one of `commands`. The reason is sent to the client. */
  readonly reject: (command: Command, reason: string) => void
}

/** A push, as hooks receive it. */
export interface ReceivedPush extends Push {
  /**
   * Returns a stream of the commits that a command's new id reaches, and that no ref, hidden or not,
   * reached before the push: `git rev-list NEW --not --all` in a pre-receive hook. `postReceive`
   * gets the same commits. Tags are followed; a deletion, a tree or a blob has none. Read the stream
   * before the hook returns. Throws `INVALID_ARGUMENT` if `command` is not a command.
   *
   * @example
   * for await (const { message } of push.commits(command)) {
   *   if (message.startsWith('WIP')) push.reject(command, 'finish your commits first')
   * }
   */
  readonly commits: (command: Command) => ReadableOf<LogEntry>
}
