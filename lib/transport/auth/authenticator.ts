import { isDeepStrictEqual } from 'node:util'
import { GitError } from '../../errors.js'
import type { Link } from '../../protocol/link.js'
import { attempt } from '../../util/callbacks.js'
import { checkOptions } from '../../util/check-options.js'
import { encodeText } from '../../util/text.js'
import type { Secrets } from '../secrets.js'
import { bareHost, displayUrl, percentDecode } from '../url.js'
import { withoutTimeout } from '../without-timeout.js'
import type { CredentialHelpers } from './credential-helpers.js'
import type {
  AuthCallback,
  AuthOptions,
  CredentialCandidate,
  Credentials,
  CredentialSources,
} from './options.js'

interface Options extends AuthOptions {
  /** The user did not name this host, so it gets only what is stored under its own name. */
  isRedirectTarget?: boolean
  /** Sources to try before the server asks. */
  proactiveSources?: 'netrc' | 'all'
}

/** Finds the credentials for one origin, and the next ones each time that it refuses. */
export class Authenticator {
  readonly #sources: CredentialSources
  readonly #offers = this.#search()
  #current?: Promise<CredentialCandidate | undefined>
  /** Null until the server has refused something, be it a request without credentials. */
  #refused: CredentialCandidate | undefined | null = null
  #accepted?: CredentialCandidate
  #challenges: readonly string[] = []
  #refusals = 0

  constructor(
    private readonly link: Link,
    private readonly url: URL,
    private readonly secrets: Secrets,
    private readonly options: Options,
  ) {
    const { credentials = {} } = options
    const subject = new URL(url)
    subject.password = ''
    // The password may be percent-encoded in more ways than one.
    secrets.add(url.password)
    this.#sources = typeof credentials === 'function' ? credentials(subject.href) : credentials
    checkOptions(this.#sources, { helpers: 'list' })
    if ('password' in this.#sources || 'token' in this.#sources)
      throw new GitError(
        'INVALID_ARGUMENT',
        "'credentials' says where to look; a password or a token goes in 'auth'",
      )
  }

  /** Whether the server has asked for credentials, or for better ones. */
  get wasChallenged(): boolean {
    return this.#refused !== null
  }

  /** What to send now, which may be nothing. */
  current(): Promise<CredentialCandidate | undefined> {
    return (this.#current ??= this.#next())
  }

  async approve(offer: CredentialCandidate | undefined): Promise<void> {
    this.#refusals = 0
    if (offer === this.#accepted) return
    this.#accepted = offer
    if (offer?.report) await withoutTimeout(this.link, offer.report(true))
  }

  /** Tells whether there is something else to try. Requests refused together share one search. */
  async reject(
    offer: CredentialCandidate | undefined,
    challenges: readonly string[] = [],
  ): Promise<boolean> {
    if (offer === (await this.current()) && offer !== this.#refused) {
      this.#refused = offer
      this.#challenges = challenges
      this.#current = this.#next(offer)
    }
    return (await this.current()) !== undefined
  }

  async #next(refused?: CredentialCandidate): Promise<CredentialCandidate | undefined> {
    if (refused?.report) await withoutTimeout(this.link, refused.report(false))
    const { value: offer } = await withoutTimeout(this.link, this.#offers.next())
    if (offer) this.secrets.addAuthorization(authorizationHeader(offer.credentials))
    return offer
  }

  /** Every source in turn. The first offer goes out before the server has asked. */
  async *#search(): AsyncGenerator<CredentialCandidate | undefined, undefined> {
    const { auth, proactiveSources = this.#sources.proactive ? 'all' : undefined } = this.options
    const [username, password] = [this.url.username, this.url.password].map(percentDecode)
    if (auth && typeof auth !== 'function') {
      yield { credentials: checked(auth) }
      return
    }
    if (password) {
      const credentialHelpers = this.#sources.helpers?.length
        ? await this.#credentialHelpers()
        : undefined
      yield (
        credentialHelpers?.toCandidate({ username, password }) ?? {
          credentials: { username, password },
        }
      )
      if (auth) yield* this.#ask(auth)
      return
    }
    // Some hosts take a token in place of the user name.
    const bare = username ? { credentials: { username } } : undefined
    if (!proactiveSources) yield bare
    if (auth && !proactiveSources) yield* this.#ask(auth)
    const listed = await this.#fromNetrc(username)
    if (listed) yield listed
    else if (proactiveSources === 'netrc') yield bare
    if (auth && proactiveSources) yield* this.#ask(auth)
    if (!this.options.credentials) return
    const found = await (await this.#credentialHelpers()).fill(this.#challenges)
    if (found) yield found
  }

  async *#ask(callback: AuthCallback): AsyncGenerator<CredentialCandidate> {
    const { signal, limits } = this.link.wire
    while (this.#refusals++ <= limits.retries) {
      const refused = this.#refused?.credentials
      const credentials = await attempt("the 'auth' function", () =>
        callback({
          url: displayUrl(this.url.href),
          username: percentDecode(this.url.username) || undefined,
          challenges: this.#challenges,
          refused,
          signal,
        }),
      )
      if (!credentials || isDeepStrictEqual(credentials, refused)) return
      yield { credentials: { ...checked(credentials) } }
    }
  }

  async #fromNetrc(username: string): Promise<CredentialCandidate | undefined> {
    const path = this.#sources.netrc
    if (!path) return undefined
    const { parseNetrc } = await import('./netrc.js')
    const { readTextFile } = await import('../../store/files.js')
    const entries = parseNetrc(await readTextFile(path)).filter(
      ({ login = username }) => login && (!username || login === username),
    )
    const entry =
      entries.find(({ machine }) => machine === bareHost(this.url)) ??
      entries.find(({ machine }) => machine === undefined && !this.options.isRedirectTarget)
    return entry && { credentials: { username: entry.login ?? username, password: entry.password } }
  }

  async #credentialHelpers(): Promise<CredentialHelpers> {
    const { CredentialHelpers } = await import('./credential-helpers.js')
    return new CredentialHelpers(this.url, this.#sources, this.link.wire)
  }
}

/** The value of an `Authorization` header. */
export function authorizationHeader(credentials: Credentials): string {
  if ('token' in credentials) return `${credentials.scheme ?? 'Bearer'} ${credentials.token.trim()}`
  const pair = `${credentials.username}:${credentials.password ?? ''}`
  return `Basic ${encodeText(pair).toString('base64')}`
}

function checked(credentials: Credentials): Credentials {
  const { token, username } = credentials as { token?: unknown; username?: unknown }
  if (typeof (Object.hasOwn(credentials, 'token') ? token : username) === 'string')
    return credentials
  throw new GitError('INVALID_ARGUMENT', "'auth' must give { username, password } or { token }")
}
