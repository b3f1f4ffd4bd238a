import type { Command } from 'commander'
import { GitError } from '../../errors.js'
import { shortName } from '../../object/ref.js'
import { unpackErrorOf } from '../../operations/push-session.js'
import { type PushOptions, type PushResult, pushTo } from '../../operations/push/push.js'
import { anonymousUrl, pushRemote, resolveRemote } from '../../operations/remote-config.js'
import { overridesEnvironment } from '../../util/child-process.js'
import { byteSize, expandTags, repeated } from '../arguments.js'
import type { CommandContext } from '../context.js'
import { addLfsFlags, type LfsFlags, lfsOptions } from '../lfs-flags.js'
import { print, printToStderr, warn } from '../output.js'
import { progressMeter, showsProgress } from '../progress-meter.js'
import {
  abbrevLength,
  hintsFor,
  printUnpackError,
  type RefSummary,
  summarizeRef,
  tableRow,
} from '../ref-table.js'
import { remoteOptions } from '../remote-options.js'

type Flags = Pick<
  PushOptions,
  | 'all'
  | 'tags'
  | 'mirror'
  | 'prune'
  | 'force'
  | 'atomic'
  | 'dryRun'
  | 'thin'
  | 'verify'
  | 'receivePack'
> &
  Partial<Record<'delete' | 'porcelain' | 'quiet' | 'verbose' | 'progress', boolean>> & {
    forceWithLease?: string[]
    pushOption?: string[]
    batchSize?: number
  } & LfsFlags

const BEHIND_HINT =
  'the remote has commits that yours lack; fetch and merge them, or drop them with --force'
const hints = {
  'fetch first': BEHIND_HINT,
  'non-fast-forward': BEHIND_HINT,
  'already exists': 'the remote has this tag already; to move it, use --force',
  'needs force': 'only a commit can be fast-forwarded; to replace another object, use --force',
  'stale info':
    'the remote ref is not where the lease expects it; fetch, and look at what has changed',
  'branch is currently checked out': 'push to another branch, or to a bare repository',
}

export const example = 'push --atomic origin main v1.2'

/** As in git, a lease's value comes only after `=`, never as the next word. */
export function rewrite(word: string): string {
  return word === '--force-with-lease' ? `${word}=` : word
}

export function define(command: Command, context: CommandContext): void {
  addLfsFlags(command)
    .description('Send objects to another repository, and move its refs')
    .argument('[repository]', "a URL, a path or a remote's name")
    .argument('[refspecs...]', "[+]source[:destination]; by default as 'push.default' says")
    .option('--all', 'push all branches')
    .option('--tags', 'push all tags')
    .option('--mirror', 'make all its refs equal ours')
    .option('-d, --delete', 'delete the refs named')
    .option('--prune', 'delete the remote refs that have no source here')
    .option('-f, --force', 'allow updates that are not fast-forwards')
    .option(
      '--force-with-lease [=ref[:expected]]',
      'force only the refs that are where we last saw them',
      repeated,
    )
    .option('--atomic', 'change all refs or none')
    .option('--batch-size <size>', 'send several pushes of at most this size, such as 2g', byteSize)
    .option('-n, --dry-run', 'only show what would change')
    .option('-o, --push-option <option>', "send an option to the server's hooks", repeated)
    .option('--porcelain', 'list the results on standard output, for programs')
    .option('--receive-pack <program>', 'the program to run on the other end')
    .option('--no-thin', 'send a self-contained pack')
    .option('--no-verify', 'skip the pre-push hook')
    .option('-q, --quiet', 'say nothing but errors')
    .option('-v, --verbose', 'also list the refs that are up to date')
    .option('--progress', 'show progress even without a terminal')
    .action(async (given: string | undefined, words: string[], flags: Flags) => {
      const repo = await context.repository()
      const remote = resolveRemote(
        repo.config,
        given ?? pushRemote(repo.config, await repo.refs.target('HEAD')),
      )
      const isShown = showsProgress(flags)
      const options: PushOptions = {
        ...flags,
        ...lfsOptions(context, remote, flags),
        onWarning: warn,
        refspecs: flags.delete
          ? deletions(expandTags(words, true), flags)
          : expandTags(words, true),
        pushOptions: flags.pushOption,
        batchBytes: flags.batchSize,
        onProgress: progressMeter(isShown),
        hookInherits: true,
        hookEnv: overridesEnvironment(context.overrides),
        onHookOutput: (data) => process.stderr.write(data),
        quiet: !isShown,
      }
      for (const url of remote.pushUrls) {
        const results = await pushTo(repo, remote, url, {
          ...(await remoteOptions(context, url, remote)),
          ...options,
        }).catch(reportRefusal)
        if (results) report(results, anonymousUrl(url), await abbrevLength(repo), flags)
        if (results?.every((result) => result.ok)) continue
        printToStderr(`error: failed to push some refs to '${anonymousUrl(url)}'`)
        for (const hint of hintsFor(results ?? [], hints)) printToStderr(hint)
        process.exitCode = 1
      }
    })
}

function deletions(names: string[], { all, tags, mirror }: Flags): string[] {
  if (names.length === 0 || (all ?? tags ?? mirror) || names.some((name) => name.includes(':'))) {
    throw new GitError(
      'INVALID_ARGUMENT',
      '--delete takes plain ref names, and neither --all, --tags nor --mirror',
    )
  }
  return names.map((name) => `:${name}`)
}

/**
 * As in git, an unmatched refspec, a failed hook or a rejected pack is a failed push (status 1),
 * not a fatal error.
 */
function reportRefusal(error: unknown): undefined {
  if (!(error instanceof GitError)) throw error
  if (error.code !== 'REJECTED' && unpackErrorOf(error) === undefined) throw error
  printToStderr(`error: ${error.message}`)
}

function report(
  results: PushResult[],
  url: string,
  digits: number,
  { porcelain, quiet, verbose }: Flags,
): void {
  const failed = results.filter((result) => !result.ok)
  const unchanged = results.filter((result) => result.ok && result.change === 'none')
  const changed = results.filter((result) => result.ok && result.change !== 'none')
  const shown =
    quiet && failed.length === 0
      ? []
      : [...((porcelain ?? verbose) ? unchanged : []), ...changed, ...failed]
  const printLine = porcelain ? (line: string): void => void print(`${line}\n`) : printToStderr

  printUnpackError(failed)
  if (shown.length > 0) printLine(`To ${url}`)
  for (const result of shown.flatMap(expandRewritten))
    printLine(
      porcelain ? porcelainRow(result, summaryOf(result, digits)) : humanRow(result, digits),
    )
  if (porcelain) printLine('Done')
  else if (!quiet && changed.length + failed.length === 0) printLine('Everything up-to-date')
}

/** A ref that the remote rewrote is listed once for each ref that it changed instead. */
function expandRewritten(result: PushResult): PushResult[] {
  if (!result.ok || !result.rewritten) return [result]
  return result.rewritten.map((instead) => ({ ...result, ...instead }))
}

function summaryOf(result: PushResult, digits: number): RefSummary {
  const line = summarizeRef(result, digits, 'reference')
  if (!result.byRemote) return line
  const isUnreported = result.reason === 'remote failed to report status'
  return { ...line, summary: isUnreported ? '[remote failure]' : '[remote rejected]' }
}

function humanRow(result: PushResult, digits: number): string {
  const names = [result.source, result.name].flatMap((side) => (side ? shortName(side) : []))
  return tableRow(summaryOf(result, digits), digits, names.join(' -> '))
}

function porcelainRow({ name, source, ok, byRemote }: PushResult, line: RefSummary): string {
  const from = source ?? (ok || byRemote ? '' : '(delete)')
  return `${line.flag}\t${from}:${name}\t${line.summary}${line.note ? ` (${line.note})` : ''}`
}
