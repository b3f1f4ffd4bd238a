import type { Command } from 'commander'
import { mirrorRefs, type MirrorResult } from '../../operations/mirror.js'
import { resolveRemote } from '../../operations/remote-config.js'
import type { CommandContext } from '../context.js'
import { print, warn } from '../output.js'
import { progressMeter, showsProgress } from '../progress-meter.js'
import { printUnpackError } from '../ref-table.js'
import { remoteOptions } from '../remote-options.js'

type Flags = Partial<Record<'prune' | 'dryRun' | 'quiet', boolean>>

export const example =
  'mirror --prune https://example.com/project.git git@backup.example.com:project.git'

export function define(command: Command, context: CommandContext): void {
  command
    .description("Make one remote's branches and tags equal another's, through no disk")
    .argument('<from>', "a URL, a path or a remote's name")
    .argument('<to>', 'the same; the repository must exist')
    .option('--prune', 'also delete the branches and tags that <from> lacks')
    .option('-n, --dry-run', 'only show what would change')
    .option('-q, --quiet', 'show only the refs that were refused')
    .action(async (source: string, destination: string, flags: Flags) => {
      const [from, to] = [source, destination].map((given) => resolveRemote(context.config, given))
      const [toUrl] = to.pushUrls
      const results = await mirrorRefs(from.url, toUrl, {
        prune: flags.prune,
        dryRun: flags.dryRun,
        fsckConfig: context.config,
        onWarning: warn,
        from: {
          ...(await remoteOptions(context, from.url, from)),
          onProgress: showsProgress(flags) ? progressMeter() : undefined,
        },
        to: { ...(await remoteOptions(context, toUrl, to)), onProgress: progressMeter(false) },
      })
      printUnpackError(results)
      for (const result of results)
        if (!flags.quiet || !result.ok) print(`${describe(result, flags)}\n`)
      if (results.length === 0 && !flags.quiet) print('Everything up-to-date\n')
      if (results.some((result) => !result.ok)) process.exitCode = 1
    })
}

function describe(result: MirrorResult, { dryRun }: Flags): string {
  const { name, from, to, ok, reason = '', rewritten } = result
  if (!ok) return `refused ${name} (${reason})`
  const verb = to === null ? 'delete' : from === null ? 'create' : 'update'
  const note = rewritten ? ` (rewritten by the remote: ${rewritten.name ?? name})` : ''
  return `${dryRun ? `would ${verb}` : `${verb}d`} ${name}${note}`
}
