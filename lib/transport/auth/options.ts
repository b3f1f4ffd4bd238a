/** A user name and password (Basic), or a token. Its `scheme` is Bearer by default. */
export type Credentials =
  { username: string; password?: string } | { token: string; scheme?: string }

export interface AuthRequest {
  /** The repository's URL, without secrets. */
  url: string
  /** The user name that the URL holds. */
  username?: string
  /** The values of the server's `WWW-Authenticate` headers. */
  challenges: readonly string[]
  /** What the server has just refused. */
  refused?: Credentials
  signal: AbortSignal
}

/** Asked after each refusal. Giving nothing, or what was just refused, gives up. */
export type AuthCallback = (
  request: AuthRequest,
) => Credentials | undefined | Promise<Credentials | undefined>

/** The places where git looks for credentials, in the order that they are tried. */
export interface CredentialSources {
  /** The path of a `.netrc` file. */
  netrc?: string
  /** Values of `credential.helper`. They are also told whether the credentials worked. */
  helpers?: readonly string[]
  /** A program that prints the answer to the question in its argument. */
  askpass?: string
  /** Ask on the terminal. */
  prompt?: boolean
  /** For a URL that holds none. */
  username?: string
  /** Tell helpers the repository's path, and not only its host. */
  useHttpPath?: boolean
  /** Look before the server has asked. */
  proactive?: boolean
  /** @internal More variables for the helpers and the askpass program. */
  env?: Readonly<Record<string, string>>
}

export interface AuthOptions {
  /** Used only for the URL's own origin. The default is what the URL holds. */
  auth?: Credentials | AuthCallback
  /** Where else to look. A function is asked for each URL: the remote's, a redirect's, the proxy's. */
  credentials?: CredentialSources | ((url: string) => CredentialSources)
}

/** @internal Credentials, and what their source wants done once the server has judged them. */
export interface CredentialCandidate {
  credentials: Credentials
  report?(worked: boolean): Promise<void>
}
