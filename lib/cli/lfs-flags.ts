import type { Command } from 'commander'
import type { LfsEndpointOptions } from '../lfs/client/options.js'
import type { LfsOptions } from '../operations/lfs/options.js'
import type { Remote } from '../operations/remote-config.js'
import { loadConfig } from '../store/config/load.js'
import type { CommandContext } from './context.js'
import { remoteOptions } from './remote-options.js'

export interface LfsFlags {
  lfs?: boolean
  lfsNewOnly?: boolean
  lfsAllowMissing?: boolean
}

/** The flags that `clone`, `fetch`, `push` and `mirror` share. */
export function addLfsFlags(command: Command): Command {
  return command
    .option('--lfs', 'also copy the Git LFS objects of the whole history')
    .option('--lfs-new-only', 'as --lfs, but only for the commits that the destination lacks')
    .option('--lfs-allow-missing', 'as --lfs, but only warn of objects that the source lacks')
    .option('--no-lfs', 'copy none, with no warning')
}

export function lfsOptions(
  context: CommandContext,
  remote: Remote,
  flags: LfsFlags,
): LfsOptions & LfsEndpointOptions {
  const { lfsNewOnly: newOnly, lfsAllowMissing: allowMissing } = flags
  if (!(flags.lfs ?? newOnly ?? allowMissing)) return { lfs: flags.lfs }
  return { lfs: { newOnly, allowMissing }, ...endpointOptions(context, remote) }
}

export function endpointOptions(context: CommandContext, remote: Remote): LfsEndpointOptions {
  const { name } = remote
  // The `lfs.url` of the repository that the command happens to run in is not for any other.
  const config = name === undefined ? loadConfig({ overrides: context.overrides }) : context.config
  return {
    optionsForUrl: (url) => remoteOptions(context, url, remote),
    lfsSettings: { config, name },
  }
}
