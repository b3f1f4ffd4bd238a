import type { Command } from 'commander'
import { anonymousUrl, resolveRemote } from '../../operations/remote-config.js'
import { renameBranch } from '../../operations/rename-branch.js'
import type { CommandContext } from '../context.js'
import { print, printToStderr } from '../output.js'
import { progressMeter } from '../progress-meter.js'
import { remoteOptions } from '../remote-options.js'

interface Flags {
  quiet?: boolean
  verbose?: boolean
  receivePack?: string
}

export const example = 'rename-branch git@example.com:project.git develop next'

export function define(command: Command, context: CommandContext): void {
  command
    .description('Rename a remote branch, downloading nothing')
    .argument('<url>')
    .argument('<old>')
    .argument('<new>')
    .option('--receive-pack <program>', 'the program to run on the other end')
    .option('-q, --quiet', 'say nothing but errors')
    .option('-v, --verbose', 'also say where the push goes')
    .action(async (given: string, from: string, to: string, flags: Flags) => {
      const remote = resolveRemote(context.config, given)
      const [url] = remote.pushUrls
      if (flags.verbose) printToStderr(`Pushing to ${anonymousUrl(url)}`)
      const { renamed, hash } = await renameBranch(url, from, to, {
        ...(await remoteOptions(context, url, remote)),
        receivePack: flags.receivePack ?? remote.setting('receivePack').at(0),
        onProgress: progressMeter(false),
        quiet: flags.quiet,
      })
      if (flags.quiet) return
      print(
        renamed ? `renamed ${from} to ${to} at ${hash}\n` : `already done: ${to} is at ${hash}\n`,
      )
    })
}
