import type { Command } from 'commander'
import type { CommandContext } from '../context.js'
import { Destination } from '../export/destination.js'
import { exportFiles } from '../export/export-files.js'
import { warn } from '../output.js'
import { progressMeter, showsProgress } from '../progress-meter.js'
import { addSourceFlags, openSource, SOURCE_HELP, type SourceFlags } from '../source.js'

interface Flags extends SourceFlags {
  revision: string
  path?: string
}

export const example = 'export https://example.com/project.git site --revision v1.0 --path docs'

export function define(command: Command, context: CommandContext): void {
  command
    .description("Write a revision's files into a folder, without cloning")
    .argument('<repository>', SOURCE_HELP)
    .argument('<directory>', 'a missing or empty folder')
    .option('--revision <revision>', 'a branch, a tag or an id', 'HEAD')
    .option('--path <path>', 'write only this file, or the content of this folder')
  addSourceFlags(command).action(async (from: string, dir: string, flags: Flags) => {
    const progress = showsProgress(flags)
    const destination = new Destination(dir)
    let pointers = 0
    try {
      const repo = await openSource(context, from, { ...flags, progress })
      await exportFiles(repo, flags.revision, destination, {
        ...context.workOptions,
        path: flags.path,
        lfs: flags.lfs,
        onPointer: () => pointers++,
        symlinks: context.config.getBoolean('core.symlinks'),
        onProgress: progress ? progressMeter() : undefined,
      })
      destination.keep()
      if (pointers > 0 && flags.lfs === undefined && !flags.quiet)
        warn(
          `Git LFS pointers were written in place of ${pointers} of the files; add --lfs for their content`,
        )
    } finally {
      destination.discard()
    }
  })
}
