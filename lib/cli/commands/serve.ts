import { createHash, timingSafeEqual } from 'node:crypto'
import { type Command, InvalidArgumentError, Option } from 'commander'
import { isS3Url } from '../../dfs/s3/url.js'
import { GitError } from '../../errors.js'
import { defaultLimits, limitsOf } from '../../limits.js'
import { daemon } from '../../server/daemon.js'
import type { Access, DispatcherOptions } from '../../server/dispatcher-options.js'
import { httpHandler, type HttpHandlerOptions } from '../../server/http/handler.js'
import type { UploadPackOptions } from '../../server/upload-pack/options.js'
import { PackQueue } from '../../server/upload-pack/pack-queue.js'
import { packOptionsInConfig, threadsInConfig } from '../../store/config/settings.js'
import { folderRoot } from '../../store/disk/root.js'
import { pointHeadAtPushedBranch, type RepositoryRoot } from '../../store/repository-root.js'
import type { Repository } from '../../store/repository.js'
import { positiveNumber, wholeNumber } from '../arguments.js'
import type { CommandContext } from '../context.js'
import { httpServer, type Listener, listenUntilSignalled } from '../listeners.js'
import { serverLogs } from '../server-log.js'

interface Flags {
  http?: number
  git?: number
  host: string
  allowPush?: boolean
  create?: boolean
  packfileUris?: boolean | number
  lfs?: boolean
  lfsPresign?: boolean
  timeout: number
  maxConnections?: number
  maxPacks?: number
  maxQueue?: number
  tlsKey?: string
  tlsCert?: string
  logFormat: keyof typeof serverLogs
}

const HTTP_PORT = 8080
const NOTES = `
Set GIT_DUPLEX_USER and GIT_DUPLEX_PASSWORD to demand credentials.
GET /healthz answers 200, and needs none.`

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
    .option('--lfs', 'also serve Git LFS objects, over HTTP')
    .addOption(
      new Option('--lfs-presign', 'as --lfs, but clients download them from S3').implies({
        lfs: true,
      }),
    )
    .option('--timeout <seconds>', 'drop a client that is idle this long', wholeNumber, 120)
    .option(
      '--max-connections <n>',
      `for each port (default: ${defaultLimits.connections})`,
      positiveNumber,
    )
    .option(
      '--max-packs <n>',
      `packs to make at once (default: ${defaultLimits.concurrentPacks})`,
      positiveNumber,
    )
    .option(
      '--max-queue <n>',
      `requests that may wait for a pack (default: ${defaultLimits.queuedPacks})`,
      wholeNumber,
    )
    .option('--tls-key <file>', 'speak HTTPS on the HTTP port, with this PEM key')
    .option('--tls-cert <file>', 'the PEM certificate of that key, then any intermediate ones')
    .addOption(
      new Option('--log-format <format>', 'how to log on standard error')
        .choices(Object.keys(serverLogs))
        .default('text'),
    )
    .addHelpText('after', NOTES)
    .action(async (location: string, flags: Flags) => {
      const stopped = new AbortController()
      const root = await openRoot(location, flags, context, stopped.signal)
      await serve(root, flags, context).finally(() => stopped.abort())
    })
}

async function openRoot(
  location: string,
  flags: Flags,
  context: CommandContext,
  stopped: AbortSignal,
): Promise<RepositoryRoot> {
  const onError = ({ code, message }: GitError): void =>
    serverLogs[flags.logFormat].notice(`upkeep failed: ${code} ${JSON.stringify(message)}`)
  const upkeep = { signal: stopped, onError }
  const options = { config: context.overrides, limits: context.workOptions.limits, upkeep }
  if (flags.packfileUris ?? flags.lfsPresign) {
    const flag = flags.packfileUris ? '--packfile-uris' : '--lfs-presign'
    if (!isS3Url(location)) throw usage(`${flag} needs a root in S3`)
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

async function serve(root: RepositoryRoot, flags: Flags, context: CommandContext): Promise<void> {
  const account = readCredentials()
  if (flags.create && !flags.allowPush) throw usage('--create needs --allow-push')
  if (account && flags.git !== undefined) {
    throw usage('git:// cannot ask for credentials; drop --git, or unset GIT_DUPLEX_PASSWORD')
  }
  // A bad setting would otherwise show only in the log of each request.
  packOptionsInConfig(context.config)
  threadsInConfig(context.config)
  const { limits } = context.workOptions
  const merged = limitsOf({ limits })
  const log = serverLogs[flags.logFormat]
  const options: DispatcherOptions<Access> = {
    open: async (name, { service, lfs }) =>
      (await root.open(name)) ??
      (flags.create && service === 'git-receive-pack' && !lfs ? create(root, name) : null),
    allowPush: flags.allowPush ?? false,
    uploadPack: uploadOptions(flags),
    receivePack: ({ address = '' }) => ({
      hookEnv: { REMOTE_ADDR: address, ...(account && { REMOTE_USER: account.user }) },
      identity: account && { name: account.user, email: `${account.user}@http.${address}` },
      postReceive: flags.create ? pointHeadAtPushedBranch : undefined,
    }),
    timeout: flags.timeout * 1000,
    limits,
    log: log.request,
    packQueue: new PackQueue({
      concurrentPacks: flags.maxPacks ?? merged.concurrentPacks,
      queuedPacks: flags.maxQueue ?? merged.queuedPacks,
    }),
  }
  const listeners = await createListeners(flags, options, account?.authorize)
  for (const { server } of listeners)
    server.maxConnections = flags.maxConnections ?? merged.connections
  await listenUntilSignalled(flags.host, listeners, log)
}

async function createListeners(
  flags: Flags,
  options: DispatcherOptions<Access>,
  authorize: HttpHandlerOptions['authorize'],
): Promise<Listener[]> {
  const { tlsKey: key, tlsCert: cert } = flags
  if ((key === undefined) !== (cert === undefined))
    throw usage('give both --tls-key and --tls-cert, or neither')
  const tls = key !== undefined && cert !== undefined ? { key, cert } : undefined
  const listeners: Listener[] = []
  if (flags.http !== undefined || flags.git === undefined) {
    const lfs = flags.lfs && { presign: flags.lfsPresign }
    const server = await httpServer(httpHandler({ ...options, authorize, lfs }), tls)
    listeners.push({ scheme: tls ? 'https' : 'http', server, port: flags.http ?? HTTP_PORT })
  } else if (tls) throw usage('git:// has no TLS; add --http, or drop --tls-key and --tls-cert')
  else if (flags.lfs) throw usage('git:// cannot carry LFS objects; add --http, or drop --lfs')
  if (flags.git !== undefined)
    listeners.push({ scheme: 'git', server: daemon(options), port: flags.git })
  return listeners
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

function usage(message: string): GitError {
  return new GitError('INVALID_ARGUMENT', message)
}
