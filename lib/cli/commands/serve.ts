import { createHash, timingSafeEqual } from 'node:crypto'
import { type Command, InvalidArgumentError } from 'commander'
import { isS3Url } from '../../dfs/s3/url.js'
import { GitError } from '../../errors.js'
import { defaultLimits, type LimitOptions, limitsOf } from '../../limits.js'
import { daemon } from '../../server/daemon.js'
import type { Access, DispatcherOptions, RequestOutcome } from '../../server/dispatcher-options.js'
import { httpHandler, type HttpHandlerOptions } from '../../server/http/handler.js'
import type { UploadPackOptions } from '../../server/upload-pack/options.js'
import { folderRoot } from '../../store/disk/root.js'
import { pointHeadAtPushedBranch, type RepositoryRoot } from '../../store/repository-root.js'
import type { Repository } from '../../store/repository.js'
import { positiveNumber, wholeNumber } from '../arguments.js'
import type { CommandContext } from '../context.js'
import { httpServer, type Listener, listenUntilSignalled } from '../listeners.js'
import { printToStderr } from '../output.js'

interface Flags {
  http?: number
  git?: number
  host: string
  allowPush?: boolean
  create?: boolean
  packfileUris?: boolean | number
  timeout: number
  maxConnections?: number
}

const HTTP_PORT = 8080

export const example = 'serve /srv/git --http 8080 --allow-push --create'

export function define(command: Command, context: CommandContext): void {
  command
    .description(
      'Serve the repositories under a folder or s3://bucket/prefix, over HTTP and git://',
    )
    .argument('<root>', 'the folder that holds the repositories, or s3://bucket/prefix')
    .option('--http <port>', `the HTTP port; 0 takes any (${HTTP_PORT} if no port is given)`, port)
    .option('--git <port>', 'the git:// port', port)
    .option('--host <address>', 'where to listen', '127.0.0.1')
    .option('--allow-push', 'take pushes')
    .option('--create', 'make a repository for a push to a new name')
    .option(
      '--packfile-uris [seconds]',
      'let clones download packs from S3, by URLs that last this long (default: 3600)',
      uriSeconds,
    )
    .option('--timeout <seconds>', 'drop a client that is idle this long', wholeNumber, 120)
    .option(
      '--max-connections <n>',
      `for each port (default: ${defaultLimits.connections})`,
      positiveNumber,
    )
    .addHelpText('after', '\nSet GIT_DUPLEX_USER and GIT_DUPLEX_PASSWORD to demand credentials.')
    .action(async (location: string, flags: Flags) =>
      serve(await openRoot(location, flags, context), flags, context.workOptions),
    )
}

async function openRoot(
  location: string,
  flags: Flags,
  context: CommandContext,
): Promise<RepositoryRoot> {
  const options = { config: context.overrides, limits: context.workOptions.limits }
  if (flags.packfileUris) {
    if (!isS3Url(location)) throw usage('--packfile-uris needs a root in S3')
    // Reports a missing package at start-up, rather than to the first client.
    await (await import('../../dfs/s3/presign.js')).loadPresigner()
  }
  if (!isS3Url(location)) return folderRoot(location, options)
  return (await import('../../dfs/s3/root.js')).s3Root(location, options)
}

function port(value: string): number {
  if (wholeNumber(value) <= 65_535) return Number(value)
  throw new InvalidArgumentError('It must be at most 65535.')
}

function uriSeconds(value: string): number {
  if (positiveNumber(value) <= 86_400) return Number(value)
  throw new InvalidArgumentError('It must be at most 86400, which is a day.')
}

function uploadOptions({ packfileUris: given }: Flags): UploadPackOptions {
  return { packfileUris: typeof given === 'number' ? { lifetime: given * 1000 } : given }
}

async function serve(root: RepositoryRoot, flags: Flags, { limits }: LimitOptions): Promise<void> {
  const account = readCredentials()
  if (flags.create && !flags.allowPush) throw usage('--create needs --allow-push')
  if (account && flags.git !== undefined) {
    throw usage('git:// cannot ask for credentials; drop --git, or unset GIT_DUPLEX_PASSWORD')
  }
  const options: DispatcherOptions<Access> = {
    open: async (name, { service }) =>
      (await root.open(name)) ??
      (flags.create && service === 'git-receive-pack' ? create(root, name) : null),
    allowPush: flags.allowPush ?? false,
    uploadPack: uploadOptions(flags),
    receivePack: ({ address = '' }) => ({
      hookEnv: { REMOTE_ADDR: address, ...(account && { REMOTE_USER: account.user }) },
      identity: account && { name: account.user, email: `${account.user}@http.${address}` },
      postReceive: flags.create ? pointHeadAtPushedBranch : undefined,
    }),
    timeout: flags.timeout * 1000,
    limits,
    log,
  }
  const listeners: Listener[] = []
  if (flags.http !== undefined || flags.git === undefined) {
    const server = httpServer(httpHandler({ ...options, authorize: account?.authorize }))
    listeners.push({ scheme: 'http', server, port: flags.http ?? HTTP_PORT })
  }
  if (flags.git !== undefined)
    listeners.push({ scheme: 'git', server: daemon(options), port: flags.git })
  for (const { server } of listeners)
    server.maxConnections = flags.maxConnections ?? limitsOf({ limits }).connections
  await listenUntilSignalled(flags.host, listeners)
}

/** Reads the credentials, and removes the password from the environment that hooks inherit. */
function readCredentials():
  { user: string; authorize: HttpHandlerOptions['authorize'] } | undefined {
  const { GIT_DUPLEX_USER: user, GIT_DUPLEX_PASSWORD: password } = process.env
  delete process.env.GIT_DUPLEX_PASSWORD
  if (user === undefined && password === undefined) return undefined
  if (!user || !password)
    throw usage('set both GIT_DUPLEX_USER and GIT_DUPLEX_PASSWORD, or neither')
  const digest = (...texts: unknown[]): Buffer =>
    createHash('sha256').update(JSON.stringify(texts)).digest()
  const expected = digest(user, password)
  return {
    user,
    authorize: ({ credentials }) =>
      timingSafeEqual(expected, digest(credentials?.username, credentials?.password)),
  }
}

async function create(root: RepositoryRoot, name: string): Promise<Repository | null> {
  try {
    return await root.create(name)
  } catch (error) {
    if (error instanceof GitError && error.code === 'EXISTS') return root.open(name)
    throw error
  }
}

function log({ access, error, milliseconds }: RequestOutcome): void {
  const { address = '-', service, name } = access
  const result = error ? `${error.code} ${JSON.stringify(error.message)}` : 'ok'
  const time = new Date().toISOString()
  printToStderr(
    `${time} ${address} ${service} ${JSON.stringify(name)} ${Math.round(milliseconds)}ms ${result}`,
  )
}

function usage(message: string): GitError {
  return new GitError('INVALID_ARGUMENT', message)
}
