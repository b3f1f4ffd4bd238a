import { type OutgoingHttpHeaders, validateHeaderName, validateHeaderValue } from 'node:http'
import { GitError } from '../../errors.js'
import type { Link } from '../../protocol/link.js'
import { fromLatin1, toLatin1 } from '../../util/text.js'
import { agent as ourName } from '../../version.js'
import { Authenticator, authorizationHeader } from '../auth/authenticator.js'
import type { CredentialCandidate } from '../auth/options.js'
import type { Secrets } from '../secrets.js'
import { Connector } from './connector.js'
import type { Cookies } from './cookies.js'
import type { HttpOptions } from './options.js'

/** Some hosts serve the smart protocol only if the user agent starts with "git/". */
const USER_AGENT = `git/2.0 (${ourName})`

/**
 * The state that is sent to one origin and no other: credentials, cookies, extra headers and a
 * client certificate.
 */
export class Origin {
  readonly connector: Connector
  readonly authenticator: Authenticator
  readonly #headers: Partial<Record<string, string[]>> = {}
  readonly #options: HttpOptions
  #cookies?: Promise<Cookies>

  constructor(
    private readonly link: Link,
    private readonly url: URL,
    private readonly secrets: Secrets,
    given: HttpOptions,
    readonly isRedirectTarget = false,
  ) {
    const { credentialsOrigin = url.origin } = given
    const isAnonymous = credentialsOrigin !== url.origin
    const options = isRedirectTarget || isAnonymous ? withoutCredentials(given) : given
    this.#options = options
    for (const [name, values] of Object.entries(options.headers ?? {})) {
      for (const value of [values].flat()) {
        const key = name.toLowerCase()
        this.#headers[key] = [...(this.#headers[key] ?? []), checkHeader(name, value)]
        if (/authorization$/i.test(name)) secrets.addAuthorization(value)
        else if (/token|key|secret|passw/i.test(name)) secrets.add(value.trim())
        secrets.addParts(value)
      }
    }
    this.connector = new Connector(link, url, secrets, options)
    // An Authorization header in the options replaces all other credentials.
    this.authenticator =
      isAnonymous || this.#headers.authorization
        ? new Authenticator(link, new URL(url.origin), secrets, {})
        : new Authenticator(link, url, secrets, { ...options, isRedirectTarget })
  }

  async headersFor(
    url: URL,
    candidate: CredentialCandidate | undefined,
  ): Promise<OutgoingHttpHeaders> {
    const { cookie: fixed = [], ...extra } = this.#headers
    const stored = (await (await this.#openCookies())?.headerFor(url)) ?? ''
    this.secrets.addParts(stored)
    const cookie = [...fixed, checkHeader('Cookie', stored)].filter(Boolean).join('; ')
    return {
      'user-agent': checkHeader('User-Agent', this.#options.userAgent ?? USER_AGENT),
      'accept-encoding': 'gzip',
      ...(candidate && {
        authorization: checkHeader('Authorization', authorizationHeader(candidate.credentials)),
      }),
      ...(cookie && { cookie }),
      // Node takes an array for every header but Host.
      ...Object.fromEntries(
        Object.entries(extra).map(([name, all]) => [name, all?.length === 1 ? all[0] : all]),
      ),
    }
  }

  async storeCookies(url: URL, setCookies: readonly string[] = []): Promise<void> {
    const texts = setCookies.map(fromLatin1)
    if (texts.length > 0) await (await this.#openCookies())?.store(url, texts)
  }

  #openCookies(): Promise<Cookies> | undefined {
    if (this.#options.cookieFile === undefined) return undefined
    this.#cookies ??= import('./cookies.js').then(({ openCookies }) =>
      openCookies(this.url, this.#options, this.link.wire.limits),
    )
    return this.#cookies
  }
}

function withoutCredentials(options: HttpOptions): HttpOptions {
  return {
    ...options,
    auth: undefined,
    headers: undefined,
    cookieFile: options.cookieFile && '',
    tls: { ...options.tls, cert: undefined, key: undefined, pfx: undefined },
  }
}

/**
 * Returns the value's bytes as latin1, as Node expects. The error does not quote the value, which
 * may be a secret.
 */
function checkHeader(name: string, value: string): string {
  const bytes = toLatin1(value)
  let what = "a header's name"
  try {
    validateHeaderName(name)
    what = `the ${name} header`
    validateHeaderValue(name, bytes)
    return bytes
  } catch {
    throw new GitError('INVALID_ARGUMENT', `${what} has a character that HTTP does not allow there`)
  }
}
