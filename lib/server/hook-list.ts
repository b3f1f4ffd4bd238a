// Which programs a repository on disk has for a hook.
import { accessSync, constants } from 'node:fs'
import { join, resolve } from 'node:path'
import { GitError } from '../errors.js'
import { parsePath } from '../store/config/path.js'
import { statOf } from '../store/files.js'
import type { Config, Repository } from '../store/repository.js'

/** Each is the start of a command line, to which a hook's own arguments are added. */
export type HookPrograms = readonly (readonly string[])[]

/** Those of the config, then the file of that name. A relative `core.hooksPath` starts at `cwd`. */
export function findHook(
  repo: Repository,
  name: string,
  cwd = repo.path,
): HookPrograms | undefined {
  if (!repo.path || !cwd) return undefined
  const folder =
    parsePath(repo.config.get('core.hooksPath'), cwd) ?? join(repo.commonDir ?? repo.path, 'hooks')
  const path = resolve(cwd, folder, name)
  const programs = configured(repo.config, name).map((command) => [
    '/bin/sh',
    '-c',
    `${command} "$@"`,
    command,
  ])
  if (isRunnable(path)) programs.push([path])
  return programs.length > 0 ? programs : undefined
}

/** The commands of the `hook.<name>` sections that take an event, in the order that they do so. */
function configured(config: Config, event: string): string[] {
  const sections = new Set<string>()
  for (const { key, value } of config.entries()) {
    const section = /^(hook\..+)\.event$/s.exec(key)?.[1]
    if (section === undefined || (value && value !== event)) continue
    sections.delete(section)
    if (value) sections.add(section)
  }
  const isOn = (section: string): boolean => config.getBoolean(`${section}.enabled`) !== false
  return [...sections]
    .filter((section) => isOn(`hook.${event}`) && isOn(section))
    .map((section) => {
      const command = config.get(`${section}.command`)
      if (command) return command
      throw new GitError('INVALID_CONFIG', `${section}.event is set, so set ${section}.command too`)
    })
}

function isRunnable(path: string): boolean {
  if (!statOf(path)?.isFile()) return false
  try {
    accessSync(path, constants.X_OK)
    return true
  } catch {
    return false
  }
}
