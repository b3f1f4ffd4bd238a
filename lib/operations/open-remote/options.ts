import type { Config } from '../../store/repository.js'
import type { RemoteOptions } from '../run-client.js'

/**
 * The options of {@link openRemote}. They apply to every later call on the repository: `signal`
 * stops those under way, and all later ones.
 */
export interface OpenRemoteOptions extends RemoteOptions {
  /**
   * Bytes of fetched packs to keep in temporary files, 256 MiB by default. The pack that was read
   * last, and what the latest request fetched, are kept even beyond that.
   */
  cacheBytes?: number
  /**
   * Milliseconds for which listed refs are reused, 1,000 by default. With Infinity, they are listed
   * again only after a push.
   */
  maxAge?: number
  /** Sent to a protocol version 2 server, as with `git fetch --server-option`. */
  serverOptions?: readonly string[]
  /** Text for the server's hooks, sent with each push. */
  pushOptions?: readonly string[]
  /** @internal Where `fetch.fsckObjects` and `fetch.fsck.*` are read. */
  fsckConfig?: Config
  /** @internal Called with each warning of that check. */
  onWarning?: (message: string) => void
}
