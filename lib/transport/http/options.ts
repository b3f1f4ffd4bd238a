/** A user name and password (Basic), or a token (Bearer). */
export type Credentials = { username: string; password?: string } | { token: string }

export interface HttpOptions {
  /** Sent only to the URL's own origin. The default is what the URL holds. */
  auth?: Credentials
}
