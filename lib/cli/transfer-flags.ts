import { type Command, InvalidArgumentError } from 'commander'
import type { TransferOptions } from '../operations/download-pack.js'
import type { Remote } from '../operations/remote-config.js'
import { positiveNumber, repeated } from './arguments.js'
import type { CommandContext } from './context.js'
import { warn } from './output.js'
import { progressMeter, showsProgress } from './progress-meter.js'
import { remoteOptions } from './remote-options.js'

export interface TransferFlags {
  depth?: number
  shallowSince?: number
  shallowExclude?: string[]
  filter?: string
  uploadPack?: string
  quiet?: boolean
  verbose?: boolean
  progress?: boolean
}

const unitSeconds = {
  second: 1,
  minute: 60,
  hour: 3600,
  day: 86_400,
  week: 604_800,
  month: 2_629_800,
  year: 31_557_600,
}

/** The flags that `clone`, `fetch` and `fetch-pack` share. */
export function addTransferFlags(command: Command): Command {
  return command
    .option('--depth <n>', 'fetch only this many commits from each tip', positiveNumber)
    .option(
      '--shallow-since <date>',
      "fetch only the commits since a date, such as 2024-01-31 or '2 weeks ago'",
      parseDate,
    )
    .option(
      '--shallow-exclude <ref>',
      'leave out the commits that this remote ref reaches',
      repeated,
    )
    .option('--filter <spec>', 'leave out objects, as with blob:none')
    .option('--upload-pack <program>', 'the program to run on the other end')
    .option('-q, --quiet', 'say nothing but errors')
    .option('-v, --verbose', 'say more')
    .option('--progress', 'show progress even without a terminal')
    .option('--no-progress', 'show no progress')
}

export async function transferOptions(
  context: CommandContext,
  remote: Remote,
  flags: TransferFlags,
): Promise<TransferOptions> {
  const { depth, filter, uploadPack, shallowSince: deepenSince, shallowExclude: deepenNot } = flags
  const isShown = showsProgress(flags)
  const progress = { onProgress: flags.quiet ? undefined : progressMeter(isShown), quiet: !isShown }
  return {
    ...(await remoteOptions(context, remote.url, remote)),
    ...progress,
    uriOptions: (url) => remoteOptions(context, url.origin + url.pathname, remote),
    onWarning: warn,
    depth,
    deepenSince,
    deepenNot,
    filter,
    uploadPack,
  }
}

/** Returns seconds since 1970. Rejects forms that depend on the locale, such as 01/02/2024. */
function parseDate(text: string): number {
  const stamp = /^@?(\d{9,})(?: [+-]\d{4})?$/.exec(text)
  if (stamp) return Number(stamp[1])
  const ago = /^(\d+)[ .]([a-z]+?)s?(?:[ .]ago)?$/.exec(text === 'yesterday' ? '1 day' : text)
  const unit = Object.entries(unitSeconds).find(([name]) => name === ago?.[2])?.[1]
  const isPlain = /^\d{4}-\d\d-\d\d|[a-z]{3}.*\d{4}/i.test(text)
  const time =
    ago && unit ? Date.now() - Number(ago[1]) * unit * 1000 : isPlain ? Date.parse(text) : NaN
  if (time > 0) return Math.floor(time / 1000)
  throw new InvalidArgumentError(
    "Write it as 2024-01-31, 2024-01-31T12:00:00Z, @1706702400 or '2 weeks ago'.",
  )
}
