import { type Command, Option } from 'commander'
import { GitError } from '../../errors.js'
import { clone, type CloneOptions } from '../../operations/clone/clone.js'
import { remoteToClone } from '../../operations/clone/config.js'
import { parseUrl } from '../../transport/url.js'
import { repeated } from '../arguments.js'
import type { CommandContext } from '../context.js'
import { addLfsFlags, type LfsFlags, lfsOptions } from '../lfs-flags.js'
import { printToStderr } from '../output.js'
import { addTransferFlags, type TransferFlags, transferOptions } from '../transfer-flags.js'

type Flags = TransferFlags &
  LfsFlags &
  Pick<CloneOptions, 'mirror' | 'branch' | 'singleBranch' | 'tags' | 'origin'> & {
    config?: string[]
    serverOption?: string[]
    refFormat?: CloneOptions['refStorage']
  }

export const example = 'clone --mirror https://example.com/project.git'

export function define(command: Command, context: CommandContext): void {
  command
    .description('Make a bare copy of a repository')
    .argument('<repository>', 'a URL, a path or a bundle')
    .argument('[directory]', "the default is the repository's name, with .git")
    .option('--bare', 'the default, and the only kind')
    .option('--mirror', 'copy every ref, and have later fetches do the same')
    .option('-b, --branch <name>', "point HEAD at this branch or tag, not at the remote's HEAD")
    .option('--single-branch', 'copy only that branch; the default with --depth')
    .option('--no-single-branch', 'copy all branches even so')
    .option('--no-tags', 'copy no tags')
    .option('-o, --origin <name>', 'the name for the remote')
    .option(
      '-c, --config <key=value>',
      'store a setting in the new repository, and apply it to the clone',
      repeated,
    )
    .option('--server-option <option>', 'send an option to the server', repeated)
    .addOption(
      new Option('--ref-format <format>', 'how to store the refs').choices(['files', 'reftable']),
    )
  addTransferFlags(addLfsFlags(command)).action(
    async (from: string, given: string | undefined, flags: Flags) => {
      context.ignoreRepositoryConfig(flags.config)
      const remote = remoteToClone(context.config, from, flags.origin)
      const dir = given ?? directoryFor(from)
      const { mirror, branch, singleBranch, tags, origin } = flags
      if (!flags.quiet) printToStderr(`Cloning into bare repository '${dir}'...`)
      const repo = await clone(from, dir, {
        ...(await transferOptions(context, remote, flags)),
        ...lfsOptions(context, remote, flags),
        ...{ mirror, branch, singleBranch, tags, origin },
        serverOptions: flags.serverOption,
        refStorage: flags.refFormat,
        config: context.overrides,
        localConfig: flags.config,
      })
      if (!(await repo.refs.get('HEAD')))
        printToStderr('warning: the repository is empty, or its HEAD names no branch.')
      await repo.close()
    },
  )
}

function directoryFor(address: string): string {
  const { path, host } = parseUrl(address)
  const last =
    path
      .replace(/\?.*|(\/+\.git)?\/*$/s, '')
      .split(/[/:]/)
      .at(-1) ?? ''
  const name = (last || host)
    .replace(/\.(git|bundle)$/, '')
    .replace(/[\0- ]+/g, ' ')
    .trim()
  if (/^\.*$/.test(name))
    throw new GitError('INVALID_ARGUMENT', 'no directory name could be guessed; give one')
  return `${name}.git`
}
