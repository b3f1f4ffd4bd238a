import type { Command } from 'commander'
import { resolveRemote } from '../../remote/named-remote.js'
import { renameBranch } from '../../remote/rename-branch.js'
import type { Context } from '../context.js'
import { meter } from '../meter.js'
import { print } from '../output.js'
import { remoteOptions } from '../remote-options.js'

export const example = 'rename-branch git@example.com:project.git develop next'

export function define(command: Command, context: Context): void {
  command
    .description('Rename a remote branch, downloading nothing')
    .argument('<url>')
    .argument('<old>')
    .argument('<new>')
    .action(async (given: string, from: string, to: string) => {
      const remote = resolveRemote(context.config, given)
      const [url] = remote.pushUrls
      const options = { ...(await remoteOptions(context, url, remote)), onProgress: meter(false) }
      const { renamed, hash } = await renameBranch(url, from, to, options)
      print(
        renamed ? `renamed ${from} to ${to} at ${hash}\n` : `already done: ${to} is at ${hash}\n`,
      )
    })
}
