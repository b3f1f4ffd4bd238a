import { buffer } from 'node:stream/consumers'
import type { Command } from 'commander'
import { replaceFile } from '../../store/pending-file.js'
import { createBundle } from '../../transport/bundle/create.js'
import { listLines, wholeNumber } from '../arguments.js'
import type { CommandContext } from '../context.js'
import { pipeToStdout } from '../output.js'
import { progressMeter, showsProgress } from '../progress-meter.js'

interface Flags {
  quiet?: boolean
  progress?: boolean
  version?: 2 | 3
}

const FILTER = '--filter='

export const example = 'bundle create recent.bundle v1..main'

export function define(command: Command, context: CommandContext): void {
  command
    .description(
      'Put refs and their objects in one file, which ls-remote, clone and fetch can read',
    )
    .enablePositionalOptions()
    .command('create')
    .description('Write a bundle')
    .argument('<file>', "the file to write, or '-' for standard output")
    .argument(
      '<revisions...>',
      'refs, ^A, A..B, --not, --all, --branches, --tags, --remotes, --stdin, --filter=<spec>',
    )
    .option('-q, --quiet', 'show no progress')
    .option('--progress', 'show progress even if not on a terminal')
    .option('--version <version>', "the bundle format's version, 2 or 3", wholeNumber)
    .passThroughOptions()
    .addHelpText('after', `\nExample:\n  git-duplex ${example}`)
    .action(async (file: string, words: string[], flags: Flags) => {
      const fromStdin = words.includes('--stdin') ? listLines(await buffer(process.stdin)) : []
      const bundle = createBundle(await context.repository(), {
        revisions: words
          .filter((word) => !word.startsWith(FILTER))
          .flatMap((word) => (word === '--stdin' ? fromStdin : word)),
        filter: words.findLast((word) => word.startsWith(FILTER))?.slice(FILTER.length),
        version: flags.version,
        onProgress: showsProgress(flags) ? progressMeter() : undefined,
        ...context.workOptions,
      })
      await (file === '-' ? pipeToStdout(bundle) : replaceFile(file, bundle))
    })
}
