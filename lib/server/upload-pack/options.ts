import type { PackStatistics } from '../../pack-objects/options.js'
import type { Hook, ServerContext, ServerOptions } from '../options.js'
import type { ServerSession } from '../session.js'

export type UploadSession = ServerSession<UploadPackOptions>

/**
 * Which ids a client may ask for: those of the refs that it sees, those of any ref even if hidden,
 * whatever the refs that it sees reach, any that is stored, or those that a function accepts.
 */
export type WantPolicy =
  | 'advertised'
  | 'tip'
  | 'reachable'
  | 'any'
  | ((id: string, context: ServerContext) => boolean | Promise<boolean>)

export interface UploadPackOptions extends ServerOptions {
  /** By default 'advertised' on a connection in version 0 or 1, and otherwise 'reachable'. */
  allowWants?: WantPolicy
  /** Serves partial clones, like `uploadpack.allowFilter`. */
  allowFilter?: boolean
  /** Lets a client want refs by name, like `uploadpack.allowRefInWant`. */
  allowRefInWant?: boolean
  /** How hard to search for new deltas, as for `packObjects`. */
  pack?: { window?: number; depth?: number }
  /** Runs once negotiation is over, before the pack is made. */
  preUpload?: Hook<[upload: Upload]>
  /** Runs once the pack has been sent. */
  postUpload?: Hook<[upload: Upload, statistics: PackStatistics]>
}

/** What a client is to be sent. */
export interface Upload extends ServerContext {
  readonly wants: readonly string[]
  /** Those of the client's haves that the server has too. A clone has none. */
  readonly common: readonly string[]
  readonly depth?: number
  readonly filter?: string
  readonly serverOptions: readonly string[]
}
