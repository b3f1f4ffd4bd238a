import { GitError, toGitError } from '../errors.js'
import { type Limits, limitsOf } from '../limits.js'
import { checkRepository, type Repository } from '../store/repository.js'
import { attempt } from '../util/callbacks.js'
import { checkTimeout } from '../util/idle-timeout.js'
import { clientMessage } from './client-message.js'
import type { Access, DispatcherOptions } from './dispatcher-options.js'
import type { ServerOptions, ServerStream } from './options.js'
import { receivePack } from './receive-pack/receive-pack.js'
import { uploadPack } from './upload-pack/upload-pack.js'

const TIMEOUT_MS = 120_000
const unsafeName = /[\\\0-\x1f\x7f]|\/\/|(?:^|\/)\.\.?(?:\/|$)/ // eslint-disable-line no-control-regex

/** How many requests are using each repository, through any front. */
const users = new WeakMap<Repository, number>()

/** One request, as its front carries it. */
export interface ServiceRequest<A> {
  access: A
  stateless?: ServerOptions['stateless']
  /** Throws to turn the client away before a repository is opened. */
  authorize?(): Promise<void>
  /** Connects the server to the client, and gives any failure of the connection once it is over. */
  connect(server: ServerStream): Promise<GitError | undefined>
  /** Tells the client why no server will answer. */
  refuse(error: GitError): void
}

export function repositoryNameOf(path: string): string {
  return path.replace(/^\/|\/$/g, '')
}

/** The steps from a repository's name to a running server, which HTTP and git:// share. */
export class ServiceDispatcher<A extends Access> {
  readonly limits: Limits
  readonly timeout: number

  /** `section` holds the settings by which a repository turns a service off, as `http.uploadpack`. */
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
  }

  async serve(request: ServiceRequest<A>): Promise<void> {
    const { access } = request
    const started = performance.now()
    let repo: Repository | undefined
    let error: GitError | undefined
    try {
      repo = await this.#open(request)
      const server = await this.#start(repo, request)
      const [broken, failure] = await Promise.all([request.connect(server), server.done])
      error = failure ?? broken
    } catch (cause) {
      request.refuse((error = toGitError(cause, 'IO_ERROR')))
    }
    try {
      if (repo) await this.#release(repo)
    } catch (cause) {
      error ??= toGitError(cause, 'CALLBACK_FAILED', 'closing the repository failed')
    }
    this.options.log?.({ access, error, milliseconds: performance.now() - started })
  }

  async #open(request: ServiceRequest<A>): Promise<Repository> {
    const { access } = request
    const { open, allowPush } = this.options
    const absent = (): GitError =>
      new GitError('NOT_FOUND', `no repository is named '${access.name}'`)
    if (unsafeName.test(access.name) || access.name !== repositoryNameOf(access.name))
      throw absent()
    if (access.service === 'git-receive-pack' && !allowPush) {
      throw new GitError(
        'REJECTED',
        'this server does not take pushes; its owner can allow them with --allow-push or allowPush',
      )
    }
    await request.authorize?.()
    const repo = await attempt("the 'open' function", () => open(access.name, access))
    if (!repo) throw absent()
    checkRepository(repo)
    users.set(repo, (users.get(repo) ?? 0) + 1)
    return repo
  }

  async #start(repo: Repository, { access, stateless }: ServiceRequest<A>): Promise<ServerStream> {
    const isFetch = access.service === 'git-upload-pack'
    const isOff = (service: string): boolean =>
      repo.config.getBoolean(`${this.section}.${service}`) === false
    if (isOff(isFetch ? 'uploadpack' : 'receivepack')) {
      throw new GitError('REJECTED', `${access.service} is turned off for this repository`)
    }
    const complete = async <Options extends ServerOptions>(
      given: Options | ((access: A) => Options | Promise<Options>) | undefined,
      service = access.service,
    ): Promise<ServerOptions> => {
      const own =
        typeof given === 'function'
          ? await attempt('an options function', () =>
              given(service === access.service ? access : { ...access, service }),
            )
          : given
      const limits = { ...this.options.limits, ...own?.limits }
      return { timeout: this.timeout, ...own, limits, stateless, version: access.version }
    }
    if (isFetch) return uploadPack(repo, await complete(this.options.uploadPack))
    // An options function that refuses a fetch shows the client no ref, but does not stop its push.
    const uploadOptions = async (): Promise<ServerOptions | undefined> =>
      isOff('uploadpack')
        ? undefined
        : complete(this.options.uploadPack, 'git-upload-pack').catch(() => undefined)
    return receivePack(repo, { ...(await complete(this.options.receivePack)), uploadOptions })
  }

  async #release(repo: Repository): Promise<void> {
    const left = (users.get(repo) ?? 1) - 1
    users.set(repo, left)
    if (left === 0) await (this.options.close ? this.options.close(repo) : repo.close())
  }
}

/** Whatever the reason that there is no repository, its message may hold a path of the server's. */
export function refusalMessage(error: GitError): string {
  if (error.code === 'NOT_FOUND') return 'repository not found'
  return error.code === 'AUTH_FAILED' ? 'valid credentials are needed' : clientMessage(error)
}
