import { GitError } from '../../errors.js'
import type { PackStatistics } from '../../pack-objects/options.js'
import type { Hook, ServerContext, ServerOptions } from '../options.js'
import type { ServerSession } from '../session.js'
import type { PackQueue } from './pack-queue.js'

const URI_LIFETIME_MS = 60 * 60 * 1000
/** The default grace period of `compact`, after which a pack that was replaced is deleted. */
const MAX_URI_LIFETIME_MS = 24 * 60 * 60 * 1000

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
  /**
   * Lets a version 2 client receive messages and keep-alives during the whole response, like
   * `uploadpack.allowSidebandAll`. `packfileUris` turns it on too.
   */
  allowSidebandAll?: boolean
  /**
   * Gives a clone that accepts packfile URIs a URL for the compacted pack, and sends only the rest.
   * It applies to a repository in S3, or in another `BlobStore` that has `url`.
   */
  packfileUris?:
    | boolean
    | {
        /**
         * Milliseconds for which a URL works, from a second to a day. The default is an hour. Keep
         * it within the `grace` of `compact`.
         */
        lifetime?: number
      }
  /** How packs are made, as for `packObjects`. Each overrides the `pack.*` setting of its name. */
  pack?: {
    /** How many objects to try as the base of each delta. */
    window?: number
    /** The longest chain of deltas. */
    depth?: number
    /** The zlib level, from -1 to 9, for what is not copied as it is stored. */
    compression?: number
  }
  /**
   * Whether identical requests share one pack, which is then kept for later ones. The default is
   * true under `httpHandler`, `webHandler` and `daemon`, and otherwise false.
   */
  cache?: boolean
  /** @internal Where the request waits before its pack is made. */
  packQueue?: PackQueue
  /** Runs once negotiation is over, before the pack is made. */
  preUpload?: Hook<[upload: Upload]>
  /** Runs once the pack has been sent. */
  postUpload?: Hook<
    [
      upload: Upload,
      statistics: PackStatistics & {
        /** Whether the pack was made for another request. */
        cached: boolean
      },
    ]
  >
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

/** @internal Throws `INVALID_ARGUMENT` if the option is out of range. */
export function uriLifetime({ packfileUris }: UploadPackOptions): number {
  const { lifetime = URI_LIFETIME_MS } = typeof packfileUris === 'object' ? packfileUris : {}
  if (lifetime >= 1000 && lifetime <= MAX_URI_LIFETIME_MS) return lifetime
  throw new GitError(
    'INVALID_ARGUMENT',
    `'packfileUris.lifetime' must be from 1000 to ${MAX_URI_LIFETIME_MS} milliseconds`,
  )
}
