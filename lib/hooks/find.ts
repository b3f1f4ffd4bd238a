// Finds the programs that a repository on disk has for a hook. See githooks(5), and git-hook(1),
// "DESCRIPTION", for hooks that are defined in the config.
import { accessSync, constants } from 'node:fs'
import { join, resolve } from 'node:path'
import { GitError } from '../errors.js'
import { parsePath } from '../store/config/path.js'
import { statOf } from '../store/files.js'
import type { Config, Repository } from '../store/repository.js'
import { shellCommand } from '../util/child-process.js'

/** One function for each program, which returns its command line for the hook's arguments. */
export type HookPrograms = readonly ((args: readonly string[]) => string[])[]

interface FindOptions {
  /** Where the hook runs, and the base of a relative `core.hooksPath`. By default `repo.path`. */
  cwd?: string
  /** Called with a hint for the user if the hook's file is not executable. */
  onIgnored: (hint: string) => void
}

/** Returns the hook's programs: those in the config, then the hook's file. Undefined if none. */
export function findHook(
  repo: Repository,
  name: string,
  { cwd = repo.path, onIgnored }: FindOptions,
): HookPrograms | undefined {
  if (!repo.path || !cwd) return undefined
  const { config } = repo
  const directory =
    parsePath(config.get('core.hooksPath'), cwd) ?? join(repo.commonDir ?? repo.path, 'hooks')
  const path = resolve(cwd, `${directory}/${name}`)
  const programs = configuredCommands(config, name).map(
    (command) => (args: readonly string[]) => shellCommand(command, args).with(0, '/bin/sh'),
  )
  const exists = statOf(path) !== null
  if (exists && isExecutable(path)) programs.push((args) => [path, ...args])
  else if (exists && config.getBoolean('advice.ignoredHook') !== false) {
    onIgnored(`hint: The '${name}' hook was ignored because it's not set as executable.`)
  }
  return programs.length > 0 ? programs : undefined
}

/** The commands of the `hook.<name>` sections for an event, in the order of their `event` lines. */
function configuredCommands(config: Config, event: string): string[] {
  const sections = new Set<string>()
  for (const { key, value } of config.entries()) {
    const section = /^(hook\..+)\.event$/s.exec(key)?.[1]
    if (section === undefined || (value && value !== event)) continue
    sections.delete(section)
    if (value) sections.add(section)
  }
  const isEnabled = (section: string): boolean => config.getBoolean(`${section}.enabled`) !== false
  return [...sections]
    .filter((section) => isEnabled(`hook.${event}`) && isEnabled(section))
    .map((section) => {
      const command = config.get(`${section}.command`)
      if (command) return command
      throw new GitError('INVALID_CONFIG', `${section}.event is set, so set ${section}.command too`)
    })
}

function isExecutable(path: string): boolean {
  try {
    accessSync(path, constants.X_OK)
    return true
  } catch {
    return false
  }
}
