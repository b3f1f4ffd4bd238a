import type { Command } from 'commander'
import { fetchPack } from '../../client/fetch-pack.js'
import { clientOptions, exchange } from '../../remote/exchange.js'
import { positiveNumber } from '../arguments.js'
import type { Context } from '../context.js'
import { meter, showsProgress } from '../meter.js'
import { remoteOptions } from '../remote-options.js'

export const example =
  'fetch-pack --stdout --depth 1 https://example.com/project.git main > main.pack'

export function define(command: Command, context: Context): void {
  command
    .description('Receive a pack from another repository')
    .argument('<repository>')
    .argument('[refs...]')
    .requiredOption('--stdout', 'write the pack to standard output')
    .option('--all', 'fetch all refs')
    .option('--depth <n>', 'fetch only this many commits from each tip', positiveNumber)
    .action(async (url: string, refs: string[], flags: { all?: boolean; depth?: number }) => {
      const options = {
        ...(await remoteOptions(context, url)),
        onProgress: showsProgress({}) ? meter() : undefined,
      }
      const want = flags.all ? ['*', ...refs] : refs.length > 0 ? refs : ['refs/heads/*']
      const client = fetchPack({ ...clientOptions(options), want, depth: flags.depth })
      client.pack.pipe(process.stdout)
      await exchange(client, url, options)
    })
}
