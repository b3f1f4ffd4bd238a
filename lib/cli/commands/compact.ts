import { rmSync, writeFileSync } from 'node:fs'
import { type Command, Option } from 'commander'
import { compact } from '../../compact/compact.js'
import { isS3Url, openS3Url } from '../../dfs/s3/url.js'
import { GitError, toGitError } from '../../errors.js'
import { checkSafeDirectory, findGitDir } from '../../store/disk/find-git-dir.js'
import { openRepository } from '../../store/disk/open.js'
import type { Repository } from '../../store/repository.js'
import { redact } from '../../transport/url.js'
import { encodePath } from '../../util/text.js'
import { wholeNumber } from '../arguments.js'
import type { CommandContext } from '../context.js'
import { print } from '../output.js'
import { progressMeter, showsProgress } from '../progress-meter.js'

interface Flags {
  grace?: number
  auto?: boolean
  quiet?: boolean
  gcLog?: boolean
}

export const example = 'compact project.git'

export function define(command: Command, context: CommandContext): void {
  command
    .description("Repack a repository and drop its garbage, as 'git gc' does")
    .argument('[repo]', 'a path, or s3://bucket/path; by default the current repository')
    .option(
      '--grace <seconds>',
      'keep garbage this long (default: gc.pruneExpire or two weeks; in S3, a day)',
      wholeNumber,
    )
    .addOption(new Option('--auto', 'do only the upkeep that is due').conflicts('grace'))
    .option('-q, --quiet', 'show nothing')
    // A detached process has no standard error, so it records a failure in `gc.log`.
    .addOption(new Option('--gc-log').hideHelp())
    .action(async (location: string | undefined, flags: Flags) => {
      const repo = await (location === undefined ? context.repository() : open(location, context))
      const log = flags.gcLog && repo.path ? encodePath(`${repo.path}/gc.log`) : undefined
      try {
        const { packs, dropped, deleted } = await compact(repo, {
          grace: flags.grace === undefined ? undefined : flags.grace * 1000,
          auto: flags.auto,
          signal: context.signal,
          onProgress: showsProgress(flags) ? progressMeter() : undefined,
        })
        if (log) rmSync(log, { force: true })
        if (!flags.quiet)
          print(`packs: ${packs}, objects dropped: ${dropped}, files deleted: ${deleted}\n`)
      } catch (error) {
        if (log) writeFileSync(log, `${toGitError(error, 'IO_ERROR').message}\n`)
        throw error
      } finally {
        await repo.close()
      }
    })
}

async function open(location: string, context: CommandContext): Promise<Repository> {
  const { signal, limits } = context.workOptions
  const options = { config: context.overrides, limits }
  if (isS3Url(location)) {
    const { store, path } = await openS3Url(location)
    const { openDfsRepository } = await import('../../dfs/open.js')
    return openDfsRepository(store, path, { ...options, signal })
  }
  const gitDir = findGitDir(location)
  if (!gitDir) {
    const advice = 'give the path of a repository, or s3://bucket/path'
    throw new GitError('NOT_FOUND', `'${redact(location)}' is not a git repository; ${advice}`)
  }
  checkSafeDirectory(gitDir, context.overrides)
  return openRepository(gitDir, options)
}
