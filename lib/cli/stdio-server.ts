import { type Command, Option } from 'commander'
import { GitError } from '../errors.js'
import { askedVersion } from '../protocol/daemon-request.js'
import type { Service } from '../protocol/packet.js'
import { serveDirectory } from '../server/local.js'
import { serveOverStreams } from '../server/serve-over-streams.js'
import { expandHome } from '../store/config/includes.js'
import { overridesEnvironment } from '../util/child-process.js'
import type { CommandContext } from './context.js'
import { detachedUpkeep } from './detached-upkeep.js'

export interface StdioFlags {
  statelessRpc?: boolean
  advertiseRefs?: boolean
  httpBackendInfoRefs?: boolean
  timeout?: number
}

/** The argument and flags that `upload-pack` and `receive-pack` share. */
export function addStdioServerFlags(command: Command): Command {
  return command
    .argument('<directory>')
    .option('--stateless-rpc', 'answer one request, with no advertisement before it')
    .option('--advertise-refs', 'exit after the advertisement')
    .addOption(new Option('--http-backend-info-refs').hideHelp())
}

export async function serveStdio(
  service: Service,
  directory: string,
  flags: StdioFlags,
  context: CommandContext,
): Promise<void> {
  if (process.env.GIT_NAMESPACE) {
    // Ignoring it would let a client read and change the refs of every namespace.
    throw new GitError('UNSUPPORTED', 'GIT_NAMESPACE is not supported; use hidden refs instead')
  }
  const onlyAdvertises = flags.advertiseRefs ?? flags.httpBackendInfoRefs
  const timeout = (flags.timeout ?? 0) * 1000
  const { server, done } = await serveDirectory(service, expandHome(directory), {
    ...context.workOptions,
    config: context.overrides,
    upkeep: detachedUpkeep(context.overrides),
    hookEnv: overridesEnvironment(context.overrides),
    version: askedVersion(process.env.GIT_PROTOCOL),
    stateless: onlyAdvertises ? 'advertisement' : flags.statelessRpc ? 'request' : undefined,
    timeout,
    feedsTransport: true,
  })
  // If the client disconnects, the process must still run the hooks of its push before it exits.
  process.stdout.removeAllListeners('error').on('error', (error: Error) => server.destroy(error))
  const input = onlyAdvertises ? undefined : process.stdin
  const streamError = await serveOverStreams(server, { input, output: process.stdout }, { timeout })
  const failure = (await done) ?? streamError
  input?.destroy()
  if (failure) throw failure
}
