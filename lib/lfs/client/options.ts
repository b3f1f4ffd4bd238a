import type { Config } from '../../store/repository.js'
import type { ConnectOptions } from '../../transport/options.js'

/** How an operation finds a remote's LFS objects. */
export interface LfsEndpointOptions {
  /** The URL of the remote's LFS API. By default it is found as git-lfs finds it. */
  lfsUrl?: string
  /** @internal The command's options for a URL other than the remote's. */
  optionsForUrl?: (url: string) => Promise<ConnectOptions>
  /** @internal The user's settings, for an operation that has no repository. */
  lfsSettings?: LfsSettings
}

/** @internal */
export interface LfsSettings {
  config: Config
  /** The remote's name, if it has one. */
  name?: string
}

/** @internal A git remote whose LFS objects are wanted. */
export interface LfsRemote extends Partial<LfsSettings> {
  url: string
  /** It is a mirror's destination. `lfs.url` is then the source's, and so does not apply. */
  isMirror?: boolean
  /** Returns the text of the repository's `.lfsconfig`. */
  readLfsConfig?: () => Promise<string>
}
