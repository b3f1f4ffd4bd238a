import { resolve } from 'node:path'
import type { Command } from 'commander'
import { GitError } from '../../errors.js'
import { gitDirAt } from '../../store/disk/find-git-dir.js'
import { wholeNumber } from '../arguments.js'
import type { CommandContext } from '../context.js'
import { addStdioServerFlags, serveStdio, type StdioFlags } from '../stdio-server.js'

export const example = 'upload-pack --advertise-refs project.git'

export function define(command: Command, context: CommandContext): void {
  addStdioServerFlags(command)
    .description('Serve a fetch on standard input and output, as behind sshd')
    .option('--strict', 'try neither <directory>/.git nor <directory>.git')
    .option('--no-strict', 'try them')
    .option('--timeout <seconds>', 'give up on a client that is idle this long', wholeNumber)
    .action(async (directory: string, flags: StdioFlags & { strict?: boolean }) => {
      if (flags.strict && gitDirAt(directory) !== resolve(directory)) {
        throw new GitError(
          'NOT_FOUND',
          `'${directory}' does not appear to be a git repository; with --strict, name its own folder`,
        )
      }
      await serveStdio('git-upload-pack', directory, flags, context)
    })
}
