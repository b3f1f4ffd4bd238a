import type { ThreadOptions } from '../index-pack/options.js'
import type { LinkOptions, Opening } from '../protocol/link.js'
import type { Repository } from '../store/repository.js'
import type { Readable } from '../util/classes.js'
import type { HttpOptions } from './http/options.js'
import type { PushRetry } from './http/push-retry.js'
import type { Secrets } from './secrets.js'
import type { RemoteUrl } from './url.js'

/** Which options the ssh program accepts. `simple` accepts none. */
export type SshVariant = 'ssh' | 'plink' | 'putty' | 'tortoiseplink' | 'simple'

/** Options for ssh:// and `host:path` remotes. */
export interface SshOptions {
  /** A shell command to run in place of `ssh`. The default is GIT_SSH_COMMAND, then GIT_SSH. */
  sshCommand?: string
  /** The kind of ssh program. The default is GIT_SSH_VARIANT, or else it is detected as git does. */
  sshVariant?: SshVariant | 'auto'
}

/** The options of `connect`, which every operation also takes. */
export interface ConnectOptions extends LinkOptions, HttpOptions, SshOptions, ThreadOptions {
  /** The command to run in place of `git-upload-pack`, over ssh or for a local path. */
  uploadPack?: string
  /** The command to run in place of `git-receive-pack`, over ssh or for a local path. */
  receivePack?: string
  /**
   * @internal The fetch's destination, for bundles and dumb servers. Called after the wants are
   * read.
   */
  repository?: () => Repository | undefined
  /** @internal Present if the caller can make a push a second time. */
  tries?: PushRetry
}

/** A URL or a path, or the bytes of a bundle. */
export type Address = string | URL | Readable

/** What `connect` passes to the transport for a URL's scheme. */
export interface ConnectRequest extends Opening {
  url: RemoteUrl
  options: ConnectOptions
  /** What a transport adds here is hidden in the server's packets and in protocol errors. */
  secrets: Secrets
}

export function isStream(address: Address): address is Readable {
  return typeof (address as Partial<Readable> | null)?.pipe === 'function'
}
