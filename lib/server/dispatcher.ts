import { GitError, toGitError } from '../errors.js'
import { type Limits, limitsOf } from '../limits.js'
import { checkRepository, type Repository } from '../store/repository.js'
import { attempt } from '../util/callbacks.js'
import { checkTimeout } from '../util/idle-timeout.js'
import { useShortSlices } from '../util/time-slicer.js'
import { clientMessage } from './client-message.js'
import type { Access, DispatcherOptions, PerRequest } from './dispatcher-options.js'
import type { ServerOptions, ServerStream } from './options.js'
import { receivePack } from './receive-pack/receive-pack.js'
import type { UploadPackOptions } from './upload-pack/options.js'
import { PackQueue } from './upload-pack/pack-queue.js'
import { uploadPack } from './upload-pack/upload-pack.js'

const TIMEOUT_MS = 120_000
const unsafeName = /[\\\0-\x1f\x7f]|\/\/|(?:^|\/)\.\.?(?:\/|$)/ // eslint-disable-line no-control-regex

/** The number of running requests on each repository, across all dispatchers. */
const requestCounts = new WeakMap<Repository, number>()

/** One request, with the operations that differ between HTTP and git://. */
interface DispatchedRequest<A> {
  access: A
  /** Completes `access`, before anything is decided by it. */
  prepare?(): Promise<void>
  /** If no repository has `access.name`, this replaces it, and is authorized in its turn. */
  otherName?: string
  /** Throws to refuse the request before a repository is opened. */
  authorize?(): Promise<void>
  /** Sends the client an error in place of a response. */
  refuse(error: GitError): void
}

/** A request for upload-pack or receive-pack. */
export interface ServiceRequest<A> extends DispatchedRequest<A> {
  stateless?: ServerOptions['stateless']
  /** Pipes the server to the client. Resolves at the end, with the connection's error if any. */
  connect(server: ServerStream): Promise<GitError | undefined>
}

export function repositoryNameOf(path: string): string {
  return path.replace(/^\/|\/$/g, '')
}

/** Authorizes a request, opens its repository and starts its service, for both HTTP and git://. */
export class ServiceDispatcher<A extends Access> {
  readonly limits: Limits
  readonly timeout: number
  readonly #packQueue: PackQueue

  /** `section` is the config section that can turn a service off, as in `http.uploadpack`. */
  constructor(
    private readonly section: 'http' | 'daemon',
    private readonly options: DispatcherOptions<A>,
  ) {
    if (typeof options.open !== 'function') {
      throw new GitError(
        'INVALID_ARGUMENT',
        "'open' must be a function from a name to a repository",
      )
    }
    checkTimeout(options.timeout)
    this.limits = limitsOf(options)
    this.timeout = options.timeout ?? TIMEOUT_MS
    this.#packQueue = options.packQueue ?? new PackQueue(this.limits)
  }

  serve(request: ServiceRequest<A>): Promise<void> {
    return this.run(request, async (repo) => {
      const server = await this.#start(repo, request)
      const [connectionError, serverError] = await Promise.all([
        request.connect(server),
        server.done,
      ])
      return serverError ?? connectionError
    })
  }

  /** Runs `work` on the repository. It throws to refuse, and returns an error that is only logged. */
  async run(
    request: DispatchedRequest<A>,
    work: (repo: Repository) => Promise<GitError | undefined>,
  ): Promise<void> {
    const { access } = request
    const started = performance.now()
    const restoreSlices = useShortSlices()
    let repo: Repository | undefined
    let error: GitError | undefined
    try {
      await request.prepare?.()
      repo = await this.#openByEitherName(request)
      error = await work(repo)
    } catch (cause) {
      error = toGitError(cause, 'IO_ERROR')
      request.refuse(error)
    }
    // Closing waits for any upkeep that the request started, which is not part of the request.
    const milliseconds = performance.now() - started
    try {
      if (repo) await this.#release(repo)
    } catch (cause) {
      error ??= toGitError(cause, 'CALLBACK_FAILED', 'closing the repository failed')
    }
    restoreSlices()
    this.options.log?.({ access, error, milliseconds })
  }

  /** For a request that starts no service. Throws where starting the service would. */
  async limitsFor(repo: Repository, access: A): Promise<Limits> {
    this.#checkEnabled(repo, access)
    const { uploadPack, receivePack } = this.options
    const given = access.service === 'git-upload-pack' ? uploadPack : receivePack
    return limitsOf(await this.#optionsFor<ServerOptions>(given, access))
  }

  async #openByEitherName(request: DispatchedRequest<A>): Promise<Repository> {
    try {
      return await this.#open(request)
    } catch (error) {
      const isNotFound = error instanceof GitError && error.code === 'NOT_FOUND'
      if (!isNotFound || request.otherName === undefined) throw error
      request.access.name = request.otherName
      return this.#open(request)
    }
  }

  async #open(request: DispatchedRequest<A>): Promise<Repository> {
    const { access } = request
    const { open, allowPush } = this.options
    const notFound = (): GitError =>
      new GitError('NOT_FOUND', `no repository is named '${access.name}'`)
    if (unsafeName.test(access.name) || access.name !== repositoryNameOf(access.name))
      throw notFound()
    if (access.service === 'git-receive-pack' && !allowPush) {
      throw new GitError(
        'REJECTED',
        'this server does not take pushes; its owner can allow them with --allow-push or allowPush',
      )
    }
    await request.authorize?.()
    const repo = await attempt("the 'open' function", () => open(access.name, access))
    if (!repo) throw notFound()
    checkRepository(repo)
    requestCounts.set(repo, (requestCounts.get(repo) ?? 0) + 1)
    return repo
  }

  async #start(repo: Repository, { access, stateless }: ServiceRequest<A>): Promise<ServerStream> {
    this.#checkEnabled(repo, access)
    const resolveOptions = async <Options extends ServerOptions>(
      given: PerRequest<A, Options> | undefined,
      service = access.service,
    ): Promise<ServerOptions> => {
      const own = await this.#optionsFor(
        given,
        service === access.service ? access : { ...access, service },
      )
      return {
        timeout: this.timeout,
        ...own,
        stateless,
        version: access.version,
        feedsTransport: true,
      }
    }
    if (access.service === 'git-upload-pack') {
      const options: UploadPackOptions = await resolveOptions(this.options.uploadPack)
      const { cache = true } = options
      return uploadPack(repo, { ...options, cache, packQueue: this.#packQueue })
    }
    // If the function throws, the client counts as able to fetch no ref, but may still push.
    const uploadOptions = async (): Promise<ServerOptions | undefined> =>
      this.#isDisabled(repo, 'uploadpack')
        ? undefined
        : resolveOptions(this.options.uploadPack, 'git-upload-pack').catch(() => undefined)
    return receivePack(repo, {
      ...(await resolveOptions(this.options.receivePack)),
      uploadOptions,
      isLongRunning: true,
    })
  }

  async #optionsFor<Options extends ServerOptions>(
    given: PerRequest<A, Options> | undefined,
    access: A,
  ): Promise<ServerOptions> {
    const own =
      typeof given === 'function'
        ? await attempt('an options function', () => given(access))
        : given
    return { ...own, limits: { ...this.options.limits, ...own?.limits } }
  }

  #isDisabled(repo: Repository, setting: 'uploadpack' | 'receivepack'): boolean {
    return repo.config.getBoolean(`${this.section}.${setting}`) === false
  }

  #checkEnabled(repo: Repository, { service }: A): void {
    if (this.#isDisabled(repo, service === 'git-upload-pack' ? 'uploadpack' : 'receivepack'))
      throw new GitError('REJECTED', `${service} is turned off for this repository`)
  }

  async #release(repo: Repository): Promise<void> {
    const remaining = (requestCounts.get(repo) ?? 1) - 1
    requestCounts.set(repo, remaining)
    if (remaining === 0) await (this.options.close ? this.options.close(repo) : repo.close())
  }
}

/** Returns the text for a refused request. A `NOT_FOUND` message may contain a server path. */
export function refusalMessage(error: GitError): string {
  if (error.code === 'NOT_FOUND') return 'repository not found'
  return error.code === 'AUTH_FAILED' ? 'valid credentials are needed' : clientMessage(error)
}
