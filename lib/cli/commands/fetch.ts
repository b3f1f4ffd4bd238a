import { type Command, Option } from 'commander'
import { shortName } from '../../object/ref.js'
import { describeRemote } from '../../operations/fetch/fetch-head.js'
import { fetch, type FetchOptions } from '../../operations/fetch/fetch.js'
import type { RefResult } from '../../operations/ref-result.js'
import { defaultRemote, resolveRemote } from '../../operations/remote-config.js'
import { expandTags, positiveNumber, repeated } from '../arguments.js'
import type { CommandContext } from '../context.js'
import { addLfsFlags, type LfsFlags, lfsOptions } from '../lfs-flags.js'
import { printToStderr } from '../output.js'
import { abbrevLength, hintsFor, summarizeRef, tableRow } from '../ref-table.js'
import { addTransferFlags, type TransferFlags, transferOptions } from '../transfer-flags.js'

type Flags = TransferFlags &
  LfsFlags &
  Pick<FetchOptions, 'prune' | 'force' | 'atomic' | 'dryRun' | 'unshallow' | 'updateShallow'> & {
    tags?: boolean
    deepen?: number
    serverOption?: string[]
  }

const hints = {
  'non-fast-forward':
    "the remote's history was rewritten; to follow it, use --force or a refspec with '+'",
  'would clobber existing tag': 'the remote has moved a tag; to follow it, use --force',
  'shallow roots are not allowed to be updated': 'to accept a cut history, use --update-shallow',
}

export const example = "-C project.git fetch --prune origin '+refs/heads/*:refs/heads/*'"

export function define(command: Command, context: CommandContext): void {
  command
    .description('Download objects and refs from another repository')
    .argument('[repository]', "a URL, a path or a remote's name")
    .argument('[refspecs...]', "[+]source[:destination]; by default the remote's 'fetch' setting")
    .option('-t, --tags', 'fetch all tags')
    .option('-n, --no-tags', 'fetch no tags')
    .option('-p, --prune', 'delete the refs whose source is gone')
    .option('--no-prune', 'keep them, whatever the config says')
    .option('-f, --force', 'allow updates that are not fast-forwards')
    .option('--atomic', 'change all refs or none')
    .option('--dry-run', 'only show what would change')
    .addOption(
      new Option('--deepen <n>', 'extend a shallow history by this many commits')
        .argParser(positiveNumber)
        .conflicts('depth'),
    )
    .option('--unshallow', 'complete a shallow history')
    .option('--update-shallow', 'accept refs whose history is cut because the remote is shallow')
    .option('-o, --server-option <option>', 'send an option to the server', repeated)
  addTransferFlags(addLfsFlags(command)).action(
    async (given: string | undefined, words: string[], flags: Flags) => {
      const repo = await context.repository()
      const from = given ?? defaultRemote(repo.config, await repo.refs.target('HEAD'))
      const remote = resolveRemote(repo.config, from)
      const { prune, force, atomic, dryRun, unshallow, updateShallow, deepen } = flags
      const results = await fetch(repo, from, {
        ...(await transferOptions(context, remote, flags)),
        ...lfsOptions(context, remote, flags),
        ...{ prune, force, atomic, dryRun, unshallow, updateShallow },
        ...(deepen && { depth: deepen, deepenRelative: true }),
        refspecs: expandTags(words),
        tags: flags.tags,
        serverOptions: flags.serverOption,
      })

      const shown = results.filter(
        ({ ok, change }) => !ok || (!flags.quiet && (change !== 'none' || flags.verbose)),
      )
      if (shown.length > 0) printToStderr(`From ${describeRemote(remote.url)}`)
      const digits = await abbrevLength(repo)
      for (const result of shown) printToStderr(row(result, digits))
      for (const hint of hintsFor(results, hints)) printToStderr(hint)
      // As in git, a ref that is rejected because the remote is shallow is only a warning.
      if (results.some(({ ok, reason }) => !ok && !reason?.startsWith('shallow')))
        process.exitCode = 1
    },
  )
}

function row(result: RefResult, digits: number): string {
  const { name, source, ok, change } = result
  let summary = summarizeRef(result, digits, 'ref')
  if (ok && name === 'FETCH_HEAD')
    summary = { flag: '*', summary: source?.startsWith('refs/tags/') ? 'tag' : 'branch' }
  if (ok && change === 'force' && name.startsWith('refs/tags/'))
    summary = { flag: 't', summary: '[tag update]' }
  return tableRow(
    summary,
    digits,
    `${shortName(source ?? '(none)').padEnd(10)} -> ${shortName(name)}`,
  )
}
