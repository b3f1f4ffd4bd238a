import { buffer } from 'node:stream/consumers'
import type { Command } from 'commander'
import { fetchPack } from '../../client/fetch-pack.js'
import { GitError } from '../../errors.js'
import type { DownloadOptions } from '../../operations/download-pack.js'
import { resolveRemote } from '../../operations/remote-config.js'
import { clientOptions, runClient } from '../../operations/run-client.js'
import { listLines } from '../arguments.js'
import type { CommandContext } from '../context.js'
import { fetchPackIntoRepository, type FetchPackFlags } from '../fetch-pack-into-repository.js'
import { StatelessRpc } from '../stateless-rpc.js'
import { addTransferFlags, type TransferFlags, transferOptions } from '../transfer-flags.js'

type Switch = 'stdout' | 'stdin' | 'statelessRpc' | 'thin' | 'includeTag' | 'deepenRelative'
type Flags = TransferFlags & FetchPackFlags & Partial<Record<Switch, boolean>> & { exec?: string }

export const example =
  'fetch-pack --stdout --depth 1 https://example.com/project.git main > main.pack'

export function define(command: Command, context: CommandContext): void {
  command
    .description('Receive missing objects from another repository, moving no ref')
    .argument('<repository>', "a URL, a path or a remote's name")
    .argument('[refs...]', 'full ref names or object ids; with --stdout, short names and globs too')
    .option('--stdout', 'write the pack itself to standard output; this needs no repository')
    .option('--all', 'fetch all refs')
    .option('--stdin', 'read more refs from standard input')
    .option('--stateless-rpc', 'speak over standard input and output, a request at a time')
    .option(
      '-k, --keep',
      'lock the pack against repacking, however small it is',
      (_, count: number) => count + 1,
      0,
    )
    .option('--thin', 'allow deltas against objects that we have')
    .option('--include-tag', 'also fetch the annotated tags that point into the pack')
    .option('--exec <program>', 'the same as --upload-pack')
    .option('--deepen-relative', 'count --depth from the present shallow boundary')
    .option('--check-self-contained-and-connected', "print 'connectivity-ok' if the pack is both")
  addTransferFlags(command).action(async (address: string, given: string[], flags: Flags) => {
    const { thin, includeTag, deepenRelative } = flags
    const remote = resolveRemote(context.config, address)
    const { url } = remote
    const shared = await transferOptions(context, remote, {
      ...flags,
      uploadPack: flags.uploadPack ?? flags.exec,
    })
    const options = { ...shared, thin, includeTag, deepenRelative }
    const rpc = flags.statelessRpc ? new StatelessRpc() : undefined
    const listed = !flags.stdin
      ? []
      : rpc
        ? await rpc.readRefs()
        : listLines(await buffer(process.stdin))
    const names = [...given, ...listed]

    if (flags.stdout) await fetchPackToStdout(url, names, flags, options)
    else await fetchPackIntoRepository(await context.repository(), url, names, flags, options, rpc)
  })
}

async function fetchPackToStdout(
  url: string,
  names: string[],
  flags: Flags,
  options: DownloadOptions,
): Promise<void> {
  if (process.stdout.isTTY || flags.statelessRpc) {
    throw new GitError(
      'INVALID_ARGUMENT',
      '--stdout writes a binary pack; send it to a file or a pipe of its own',
    )
  }
  const want = flags.all ? ['*', ...names] : names.length > 0 ? names : ['refs/heads/*']
  const client = fetchPack({ ...options, ...clientOptions(options), want })
  client.pack.pipe(process.stdout)
  await runClient(client, url, options)
}
