import type { Command } from 'commander'
import { compact, GRACE_MS, notInBlobStore } from '../../dfs/compact/compact.js'
import { openDfsRepository } from '../../dfs/open.js'
import { isS3Url, openS3Url } from '../../dfs/s3/url.js'
import { redact } from '../../transport/url.js'
import { wholeNumber } from '../arguments.js'
import type { CommandContext } from '../context.js'
import { print } from '../output.js'
import { progressMeter, showsProgress } from '../progress-meter.js'

interface Flags {
  grace: number
  quiet?: boolean
}

export const example = 'compact s3://bucket/repos/project.git'

export function define(command: Command, context: CommandContext): void {
  command
    .description("Merge the packs of a repository in S3, and drop its garbage (on disk: 'git gc')")
    .argument('<repo>', 's3://bucket/path')
    .option('--grace <seconds>', 'keep replaced files this long', wholeNumber, GRACE_MS / 1000)
    .option('-q, --quiet', 'show nothing')
    .action(async (location: string, flags: Flags) => {
      if (!isS3Url(location)) throw notInBlobStore(redact(location))
      const { store, path } = await openS3Url(location)
      const { signal, limits } = context.workOptions
      const repo = await openDfsRepository(store, path, {
        config: context.overrides,
        limits,
        signal,
      })
      const { packs, dropped, deleted } = await compact(repo, {
        grace: flags.grace * 1000,
        signal,
        onProgress: showsProgress(flags) ? progressMeter() : undefined,
      })
      if (!flags.quiet)
        print(`packs: ${packs}, objects dropped: ${dropped}, files deleted: ${deleted}\n`)
    })
}
