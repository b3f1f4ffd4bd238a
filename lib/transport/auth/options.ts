/** A user name and password, or a token. */
export type Credentials =
  | {
      /** Sent by HTTP Basic authentication, or as the FTP login. */
      username: string
      /** The default is an empty password. */
      password?: string
    }
  | {
      /** Sent in the `Authorization` header. */
      token: string
      /** The word before the token. The default is `Bearer`. */
      scheme?: string
    }

/** The argument of an `auth` function. */
export interface AuthRequest {
  /** The repository's URL, without secrets. */
  url: string
  /** The user name in the URL. */
  username?: string
  /** The values of the server's `WWW-Authenticate` headers. */
  challenges: readonly string[]
  /** The credentials that the server has just refused. */
  refused?: Credentials
  /** Fires when the credentials are no longer needed. */
  signal: AbortSignal
}

/**
 * Called after each refusal. To give up, return nothing, or the credentials that were just refused.
 */
export type AuthCallback = (
  request: AuthRequest,
) => Credentials | undefined | Promise<Credentials | undefined>

/** The places where git looks for credentials, in the order that they are tried. */
export interface CredentialSources {
  /** The path of a `.netrc` file. */
  netrc?: string
  /**
   * Values of `credential.helper`. Each is also run to store credentials that work, and erase those
   * that fail.
   */
  helpers?: readonly string[]
  /** A program that takes a prompt as its argument, and prints the user name or password. */
  askpass?: string
  /** Prompt on the terminal. */
  prompt?: boolean
  /** The user name for a URL that has none. */
  username?: string
  /** Pass the repository's path to helpers, and not only its host. */
  useHttpPath?: boolean
  /** Look up credentials before the server has requested them. */
  proactive?: boolean
  /** @internal More variables for the helpers and the askpass program. */
  env?: Readonly<Record<string, string>>
}

/** Options for authentication over HTTP and FTP. */
export interface AuthOptions {
  /** Credentials for the URL's own origin, and no other. The default is those in the URL. */
  auth?: Credentials | AuthCallback
  /**
   * Other sources of credentials. A function is called for each URL: the remote's, a redirect's,
   * the proxy's.
   */
  credentials?: CredentialSources | ((url: string) => CredentialSources)
  /**
   * @internal The credentials that each origin has accepted. An operation with several connections
   * passes one map to all of them, so that the user is prompted once.
   */
  accepted?: Map<string, Credentials>
}

/** @internal Credentials to try. `report` is called once the server has accepted or refused them. */
export interface CredentialCandidate {
  credentials: Credentials
  report?(worked: boolean): Promise<void>
}
