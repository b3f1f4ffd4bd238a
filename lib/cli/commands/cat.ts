import type { Command } from 'commander'
import { streamFile } from '../../content/files.js'
import type { CommandContext } from '../context.js'
import { pipeToStdout } from '../output.js'
import { addSourceFlags, openSource, SOURCE_HELP, type SourceFlags } from '../source.js'

export const example = 'cat https://example.com/project.git main package.json'

export function define(command: Command, context: CommandContext): void {
  command
    .description('Print a file of a repository, without cloning it')
    .usage('[options] <repository> [revision] <path>')
    .argument('<repository>', SOURCE_HELP)
    .argument('<revision>', 'may be left out, for HEAD')
    .argument('[path]', 'the path from the root of the repository')
  addSourceFlags(command).action(
    async (from: string, second: string, third: string | undefined, flags: SourceFlags) => {
      const [revision, path] = third === undefined ? ['HEAD', second] : [second, third]
      const repo = await openSource(context, from, flags)
      await pipeToStdout(
        streamFile(repo, revision, path, { ...context.workOptions, lfs: flags.lfs }),
      )
    },
  )
}
