import type { PackStatistics } from '../../pack-objects/options.js'
import type { Hook, ServerContext, ServerOptions } from '../options.js'
import type { ServerSession } from '../session.js'

export type UploadSession = ServerSession<UploadPackOptions>

/**
 * Which ids a client may fetch, besides those of the visible refs.
 *
 * - `'advertised'`: no others.
 * - `'tip'`: those of hidden refs too.
 * - `'reachable'`: any object that a visible ref reaches.
 * - `'any'`: any stored object.
 * - A function: the stored objects for which it returns true.
 */
export type WantPolicy =
  | 'advertised'
  | 'tip'
  | 'reachable'
  | 'any'
  | ((id: string, context: ServerContext) => boolean | Promise<boolean>)

/** The options of `uploadPack`. */
export interface UploadPackOptions extends ServerOptions {
  /**
   * Which ids a client may fetch. The default is 'advertised' on a stateful connection in version 0
   * or 1, and otherwise 'reachable'.
   */
  allowWants?: WantPolicy
  /** Serves partial clones, like `uploadpack.allowFilter`. */
  allowFilter?: boolean
  /** Lets a client want refs by name, like `uploadpack.allowRefInWant`. */
  allowRefInWant?: boolean
  /** The settings of the delta search, as for `packObjects`. */
  pack?: {
    /** How many objects to try as the base of each delta. */
    window?: number
    /** The longest chain of deltas. */
    depth?: number
  }
  /** Runs once negotiation is over, before the pack is made. */
  preUpload?: Hook<[upload: Upload]>
  /** Runs once the pack has been sent. */
  postUpload?: Hook<[upload: Upload, statistics: PackStatistics]>
}

/** A fetch, as `preUpload` and `postUpload` receive it. */
export interface Upload extends ServerContext {
  /** The ids that the client requested, including those of refs requested by name. */
  readonly wants: readonly string[]
  /** Those of the client's haves that the server has too. A clone has none. */
  readonly common: readonly string[]
  /** The requested depth of a shallow fetch. */
  readonly depth?: number
  /** The filter of a partial clone, such as `blob:none`. */
  readonly filter?: string
  /** The values of `git fetch --server-option`, in version 2. */
  readonly serverOptions: readonly string[]
}
