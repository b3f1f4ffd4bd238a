import type { Command } from 'commander'
import { type MirrorReport, mirrorRefs } from '../../operations/mirror/mirror.js'
import type { MirrorResult } from '../../operations/mirror/options.js'
import { atSide } from '../../operations/mirror/sides.js'
import { resolveRemote } from '../../operations/remote-config.js'
import { byteSize, repeated } from '../arguments.js'
import type { CommandContext } from '../context.js'
import { addLfsFlags, type LfsFlags, lfsOptions } from '../lfs-flags.js'
import { print, warn } from '../output.js'
import { progressMeter, showsProgress } from '../progress-meter.js'
import { printUnpackError } from '../ref-table.js'
import { remoteOptions } from '../remote-options.js'

type Flags = Partial<Record<'prune' | 'head' | 'create' | 'dryRun' | 'json' | 'quiet', boolean>> & {
  refspec?: string[]
  batchSize?: number
} & LfsFlags

export const example =
  'mirror --prune https://example.com/project.git git@backup.example.com:project.git'

export function define(command: Command, context: CommandContext): void {
  addLfsFlags(command)
    .description("Make one remote's branches and tags equal another's, through no disk")
    .argument('<from>', "a URL, a path or a remote's name")
    .argument('<to>', 'the same')
    .option(
      '--refspec <refspec>',
      'copy these refs instead: source[:destination], or ^source to leave out; repeatable',
      repeated,
    )
    .option('--prune', 'also delete the covered refs that <from> lacks')
    .option('--no-head', 'neither change nor compare the HEAD of <to>')
    .option('--create', 'create <to> if it is a missing path')
    .option(
      '--batch-size <size>',
      'send several pushes of at most this size, such as 2g; uses temporary files',
      byteSize,
    )
    .option('-n, --dry-run', 'only show what would change')
    .option('--json', 'print the results as JSON')
    .option('-q, --quiet', 'show only the refs that were refused')
    .action(async (source: string, destination: string, flags: Flags) => {
      const [from, to] = [source, destination].map((given) => resolveRemote(context.config, given))
      const [toUrl] = to.pushUrls
      const isShown = showsProgress(flags)
      const { prune, head, create, dryRun, refspec: refspecs, batchSize: batchBytes } = flags
      const [{ lfs, ...fromLfs }, toLfs] = [from, to].map((side) =>
        lfsOptions(context, side, flags),
      )
      const report = await mirrorRefs(from.url, toUrl, {
        ...{ refspecs, prune, head, create, dryRun, batchBytes, lfs },
        fsckConfig: context.config,
        onWarning: warn,
        from: {
          ...(await atSide('source', () => remoteOptions(context, from.url, from))),
          ...fromLfs,
          onProgress: isShown ? progressMeter() : undefined,
        },
        to: {
          ...(await atSide('destination', () => remoteOptions(context, toUrl, to))),
          ...toLfs,
          onProgress: progressMeter(isShown),
          quiet: !isShown,
        },
      })
      printUnpackError(report.refs)
      if (flags.json) printJson(report, flags)
      else printLines(report, flags)
      if (report.refs.some((result) => !result.ok)) process.exitCode = 1
    })
}

function printJson({ refs, head }: MirrorReport, { dryRun = false }: Flags): void {
  const ok = refs.every((result) => result.ok)
  print(`${JSON.stringify({ ok, dryRun, refs, head: head ?? null })}\n`)
}

function printLines({ refs, head }: MirrorReport, flags: Flags): void {
  for (const result of refs) if (!flags.quiet || !result.ok) print(`${describe(result, flags)}\n`)
  if (flags.quiet) return
  if (head?.ok) print(`${flags.dryRun ? 'would point' : 'pointed'} HEAD at ${head.to}\n`)
  else if (refs.length === 0) print('Everything up-to-date\n')
}

function describe(result: MirrorResult, { dryRun }: Flags): string {
  const { name, source, from, to, ok, reason = '', rewritten } = result
  if (!ok) return `refused ${name} (${reason})`
  const verb = to === null ? 'delete' : from === null ? 'create' : 'update'
  const origin = source ? ` from ${source}` : ''
  const note = rewritten ? ` (rewritten by the remote: ${rewritten.name ?? name})` : ''
  return `${dryRun ? `would ${verb}` : `${verb}d`} ${name}${origin}${note}`
}
