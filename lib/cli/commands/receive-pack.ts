import type { Command } from 'commander'
import type { CommandContext } from '../context.js'
import { addStdioServerFlags, serveStdio, type StdioFlags } from '../stdio-server.js'

export const example = 'receive-pack --advertise-refs project.git'

export function define(command: Command, context: CommandContext): void {
  addStdioServerFlags(command)
    .description('Serve a push on standard input and output, as behind sshd')
    .option('-q, --quiet', 'accepted as git accepts it: no progress is sent in any case')
    .action((directory: string, flags: StdioFlags) =>
      serveStdio('git-receive-pack', directory, flags, context),
    )
}
