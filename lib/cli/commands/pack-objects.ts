import { buffer } from 'node:stream/consumers'
import { pipeline } from 'node:stream/promises'
import type { Command } from 'commander'
import type { PackObjectsOptions } from '../../pack-objects/options.js'
import { packObjects } from '../../pack-objects/pack-objects.js'
import { resolveRevisions } from '../../revwalk/revisions.js'
import { formatPackTotals } from '../../server/upload-pack/progress.js'
import type { Repository } from '../../store/repository.js'
import { listLines, repeated, wholeNumber } from '../arguments.js'
import type { CommandContext } from '../context.js'
import { printToStderr } from '../output.js'
import { progressMeter, showsProgress } from '../progress-meter.js'

type Switch = 'revs' | 'all' | 'thin' | 'deltaBaseOffset' | 'includeTag' | 'quiet' | 'progress'
type Flags = Partial<Record<Switch, boolean>> & {
  reuseDelta: boolean
  filter?: string[]
  window?: number
  depth?: number
}

export const example = 'pack-objects --all --delta-base-offset --stdout < /dev/null > all.pack'

export function define(command: Command, context: CommandContext): void {
  command
    .description('Write a pack of the objects, or the revisions, listed on standard input')
    .requiredOption('--stdout', 'write the pack to standard output')
    .option('--revs', 'read revisions (A, ^A, A..B, --not, --shallow ID) rather than object ids')
    .option('--all', 'as --revs, and add HEAD and every ref')
    .option('--thin', 'as --revs, and make deltas of objects that the excluded revisions reach')
    .option('--delta-base-offset', 'name the base of a delta by its offset, which is shorter')
    .option('--include-tag', 'add the annotated tags of what is packed')
    .option('--filter <spec>', 'leave objects out, as for a partial clone', repeated)
    .option('--window <n>', 'objects to try as the base of a delta (default: 10)', wholeNumber)
    .option('--depth <n>', 'longest chain of deltas (default: 50)', wholeNumber)
    .option('--no-reuse-delta', 'compute every delta anew')
    .option('-q, --quiet', 'show no progress')
    .option('--progress', 'show progress even if standard error is no terminal')
    .action(async (flags: Flags) => {
      const readsRevisions = flags.revs || flags.all || flags.thin
      if (flags.filter && !readsRevisions) command.error('error: --filter needs --revs or --all')
      const repo = await context.repository()
      const lines = listLines(await buffer(process.stdin))
      const isVerbose = showsProgress(flags)
      const pack = packObjects(repo, {
        ...(readsRevisions
          ? await readRevisions(repo, lines, flags)
          : { objects: lines.map((line) => line.split(' ')[0]) }),
        filter: combineFilters(flags.filter),
        thin: flags.thin,
        ofsDelta: flags.deltaBaseOffset === true,
        includeTag: flags.includeTag,
        window: flags.window,
        depth: flags.depth,
        reuseDeltas: flags.reuseDelta,
        onProgress: isVerbose ? progressMeter() : undefined,
        ...context.workOptions,
      })
      await pipeline(pack, process.stdout, { end: false })
      if (isVerbose && pack.statistics) printToStderr(formatPackTotals(pack.statistics).trimEnd())
    })
}

async function readRevisions(
  repo: Repository,
  lines: string[],
  { all }: Flags,
): Promise<PackObjectsOptions> {
  const SHALLOW = '--shallow '
  const isShallow = (line: string): boolean => line.startsWith(SHALLOW)
  const { want, have } = await resolveRevisions(
    repo,
    lines.filter((line) => !isShallow(line)),
  )
  if (all) {
    const head = await repo.refs.get('HEAD')
    if (head) want.push(head.hash)
    for await (const ref of repo.refs.list()) want.push(ref.hash)
  }
  return { want, have, shallow: lines.filter(isShallow).map((line) => line.slice(SHALLOW.length)) }
}

function combineFilters(filters: string[] = []): string | undefined {
  if (filters.length < 2) return filters.at(0)
  return `combine:${filters.map(encodeURIComponent).join('+')}`
}
