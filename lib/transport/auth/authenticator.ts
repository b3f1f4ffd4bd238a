// See gitprotocol-http(5), "Authentication", and gitcredentials(7).
import { isDeepStrictEqual } from 'node:util'
import { GitError } from '../../errors.js'
import type { Link } from '../../protocol/link.js'
import { attempt } from '../../util/callbacks.js'
import { checkOptions } from '../../util/check-options.js'
import { encodeText, percentDecode } from '../../util/text.js'
import type { Secrets } from '../secrets.js'
import { bareHost, displayUrl } from '../url.js'
import type { CredentialHelpers } from './credential-helpers.js'
import type { AuthOptions, CredentialCandidate, Credentials, CredentialSources } from './options.js'

interface Options extends AuthOptions {
  /**
   * The user did not name this host, so it is sent only credentials that are stored under its name.
   */
  isRedirectTarget?: boolean
  /** Sources to try before the server has requested credentials. */
  proactiveSources?: 'netrc' | 'all'
}

/** Finds the credentials for one origin, and the next candidate after each refusal. */
export class Authenticator {
  readonly #sources: CredentialSources
  readonly #candidates = this.#search()
  #current?: Promise<CredentialCandidate | undefined>
  /**
   * The last candidate that was refused: undefined for a request without credentials, null before
   * any refusal.
   */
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
    const withoutPassword = new URL(url)
    withoutPassword.password = ''
    // The password may be percent-encoded in more ways than one.
    secrets.add(url.password)
    this.#sources =
      typeof credentials === 'function' ? credentials(withoutPassword.href) : credentials
    checkOptions(this.#sources, { helpers: 'list' })
    if ('password' in this.#sources || 'token' in this.#sources)
      throw new GitError(
        'INVALID_ARGUMENT',
        "'credentials' says where to look; a password or a token goes in 'auth'",
      )
  }

  /** Whether the server has refused a request for lack of valid credentials. */
  get wasChallenged(): boolean {
    return this.#refused !== null
  }

  /** The credentials to send now, if any. */
  current(): Promise<CredentialCandidate | undefined> {
    this.#current ??= this.#next()
    return this.#current
  }

  /** Records that the server accepted a candidate. */
  async approve(candidate: CredentialCandidate | undefined): Promise<void> {
    this.#refusals = 0
    if (candidate === this.#accepted) return
    this.#accepted = candidate
    if (candidate) this.options.accepted?.set(this.url.origin, candidate.credentials)
    if (candidate?.report) await this.link.withoutTimeout(candidate.report(true))
  }

  /**
   * Returns whether there is another candidate. Requests that are refused together share one
   * search.
   */
  async reject(
    candidate: CredentialCandidate | undefined,
    challenges: readonly string[] = [],
  ): Promise<boolean> {
    if (candidate === (await this.current()) && candidate !== this.#refused) {
      this.#refused = candidate
      this.#challenges = challenges
      this.#current = this.#next(candidate)
    }
    return (await this.current()) !== undefined
  }

  async #next(refused?: CredentialCandidate): Promise<CredentialCandidate | undefined> {
    if (refused?.report) await this.link.withoutTimeout(refused.report(false))
    const { value: candidate } = await this.link.withoutTimeout(this.#candidates.next())
    if (candidate) this.secrets.addAuthorization(authorizationHeader(candidate.credentials))
    return candidate
  }

  /**
   * Yields the candidates in order. The first is sent with the first request, and may be undefined.
   */
  async *#search(): AsyncGenerator<CredentialCandidate | undefined, undefined> {
    const { auth } = this.options
    const [username, password] = [this.url.username, this.url.password].map(percentDecode)
    if (auth && typeof auth !== 'function') yield { credentials: checkCredentials(auth) }
    else if (password) {
      yield await this.#fromUrl({ username, password })
      yield* this.#fromCallback()
    } else yield* this.#searchWithoutPassword(username)
  }

  async *#searchWithoutPassword(username: string): AsyncGenerator<CredentialCandidate | undefined> {
    const { proactiveSources = this.#sources.proactive ? 'all' : undefined } = this.options
    // Some hosts take a token in place of the user name.
    const usernameOnly = username ? { credentials: { username } } : undefined
    const accepted = this.options.accepted?.get(this.url.origin)
    if (accepted) yield { credentials: accepted }
    if (!proactiveSources) {
      if (!accepted) yield usernameOnly
      yield* this.#fromCallback()
    }
    const fromNetrc = await this.#fromNetrc(username)
    if (fromNetrc) yield fromNetrc
    else if (proactiveSources === 'netrc') yield usernameOnly
    if (proactiveSources) yield* this.#fromCallback()
    if (!this.options.credentials) return
    const found = await (await this.#credentialHelpers()).fill(this.#challenges)
    if (found) yield found
  }

  /** As in git, the helpers also store or erase credentials that came from the URL. */
  async #fromUrl(credentials: {
    username: string
    password: string
  }): Promise<CredentialCandidate> {
    const helpers = this.#sources.helpers?.length ? await this.#credentialHelpers() : undefined
    return helpers?.toCandidate(credentials) ?? { credentials }
  }

  async *#fromCallback(): AsyncGenerator<CredentialCandidate> {
    const callback = this.options.auth
    if (typeof callback !== 'function') return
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
      yield { credentials: { ...checkCredentials(credentials) } }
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

function checkCredentials(credentials: Credentials): Credentials {
  const { token, username } = credentials as { token?: unknown; username?: unknown }
  if (typeof (Object.hasOwn(credentials, 'token') ? token : username) === 'string')
    return credentials
  throw new GitError('INVALID_ARGUMENT', "'auth' must give { username, password } or { token }")
}
