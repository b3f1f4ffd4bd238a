// Settings from `-c` and the environment. See git-config(1), "ENVIRONMENT".
import { GitError } from '../../errors.js'
import { checkArgument } from '../../util/check-options.js'
import { canonicalKey, type ConfigEntry, splitKey } from './parse.js'

const QUOTED = String.raw`'[^']*'(?:\\['!]'[^']*')*`
const PARAMETER = new RegExp(String.raw`(${QUOTED})(?:(=)(${QUOTED})?)?(?:\s+|$)`, 'gy')

/** The settings that override every file: the environment's, then `key=value` as for `-c`. */
export function overridingEntries(
  overrides: readonly string[],
  env: NodeJS.ProcessEnv,
): ConfigEntry[] {
  checkArgument("'config'", overrides, 'list')
  return [
    ...numberedEntries(env),
    ...inheritedEntries(env.GIT_CONFIG_PARAMETERS ?? ''),
    ...overrides.map(parseOverride),
  ]
}

function entryOf(key: string, value: string | null): ConfigEntry {
  splitKey(key)
  return { key: canonicalKey(key), value }
}

export function parseOverride(text: string): ConfigEntry {
  const at = text.indexOf('=')
  return at < 0 ? entryOf(text, null) : entryOf(text.slice(0, at), text.slice(at + 1))
}

function numberedEntries(env: NodeJS.ProcessEnv): ConfigEntry[] {
  const count = env.GIT_CONFIG_COUNT ?? ''
  if (!/^\d*$/.test(count)) throw new GitError('INVALID_CONFIG', 'GIT_CONFIG_COUNT is not a number')
  const requireVariable = (name: string): string => {
    const value = env[name]
    if (value !== undefined) return value
    throw new GitError('INVALID_CONFIG', `GIT_CONFIG_COUNT is ${count}, but ${name} is not set`)
  }
  const entries = []
  for (let index = 0; index < Number(count); index++) {
    entries.push(
      entryOf(
        requireVariable(`GIT_CONFIG_KEY_${index}`),
        requireVariable(`GIT_CONFIG_VALUE_${index}`),
      ),
    )
  }
  return entries
}

/** Parses GIT_CONFIG_PARAMETERS, in which `git -c` passes shell-quoted settings to a subcommand. */
function inheritedEntries(parameters: string): ConfigEntry[] {
  const unquote = (text: string): string => text.slice(1, -1).replace(/'\\(['!])'/g, '$1')
  if (parameters.trim().replace(PARAMETER, '') !== '') {
    throw new GitError('INVALID_CONFIG', 'GIT_CONFIG_PARAMETERS is malformed; unset it')
  }
  return Array.from(parameters.trim().matchAll(PARAMETER), ([, key, equals, value]) =>
    equals ? entryOf(unquote(key), value ? unquote(value) : null) : parseOverride(unquote(key)),
  )
}
