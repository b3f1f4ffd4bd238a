import type { Agent } from 'node:http'
import type { ConnectionOptions } from 'node:tls'
import { GitError } from '../../errors.js'
import type { AuthOptions } from '../auth/options.js'

/** Options for Node's `tls.connect`. They take the contents of files, not their paths. */
export type TlsOptions = Pick<
  ConnectionOptions,
  'ca' | 'cert' | 'key' | 'pfx' | 'passphrase' | 'rejectUnauthorized' | 'minVersion' | 'ciphers'
>

/** Options for http:// and https:// remotes. FTP uses the credentials, `tls` and `maxRequests`. */
export interface HttpOptions extends AuthOptions {
  /** Sent with every request to the URL's own origin. */
  headers?: Readonly<Record<string, string | readonly string[]>>
  /** The `User-Agent` header. Some hosts require it to start with `git/`, as the default does. */
  userAgent?: string
  /**
   * Whether to follow redirects. With the default, `'initial'`, only the first request may be
   * redirected.
   */
  followRedirects?: boolean | 'initial'
  /** `[scheme://][user[:password]@]host[:port]`, where the scheme is http, https or a kind of socks. */
  proxy?: string
  /** The domains, addresses and CIDR ranges to reach directly, separated by commas; or `*`. */
  noProxy?: string
  /** Makes the connections, in place of `proxy`. It is left open. */
  agent?: Agent | ((url: URL) => Agent)
  /** TLS settings for the server. A client certificate is sent only to the URL's own origin. */
  tls?: TlsOptions
  /** TLS settings for an https:// proxy. */
  proxyTls?: TlsOptions
  /** The path of a file of cookies, in Netscape's format. With `''`, only new cookies are sent. */
  cookieFile?: string
  /** Write the server's cookies to `cookieFile`. */
  saveCookies?: boolean
  /** Bytes up to which a request is sent whole; a larger one is chunked. The default is 1 MiB. */
  postBuffer?: number
  /** How many files to download from a dumb HTTP or FTP server at once. The default is 5. */
  maxRequests?: number
  /** @internal If set, no other origin is sent credentials, even those stored under its own name. */
  credentialsOrigin?: string | null
  /** @internal The options are another URL's, so this one is treated as the target of a redirect. */
  isForeign?: boolean
}

const defaults = { postBuffer: 1024 * 1024, maxRequests: 5 }

export function positiveOption(options: HttpOptions, name: keyof typeof defaults): number {
  const amount = options[name] ?? defaults[name]
  if (amount >= 1) return amount
  throw new GitError('INVALID_ARGUMENT', `${name} must be at least 1, not ${amount}`)
}
