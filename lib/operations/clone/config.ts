// The settings that a clone reads and writes. See git-clone(1), "--config".
import { existsSync } from 'node:fs'
import { resolve } from 'node:path'
import { GitError } from '../../errors.js'
import { isWellFormedName } from '../../object/ref.js'
import type { ConfigChanges } from '../../store/config/edit.js'
import { parseOverride } from '../../store/config/overrides.js'
import type { Config } from '../../store/repository.js'
import { type Address, isStream } from '../../transport/options.js'
import { parseUrl, redact } from '../../transport/url.js'
import { promisorSettings, type Remote, remoteSettings, resolveRemote } from '../remote-config.js'

interface CloneSettings {
  origin?: string
  mirror?: boolean
  tags?: boolean
  filter?: string
  localConfig?: readonly string[]
}

/** The remote as the new repository will know it: with any settings under `remote.<origin>`. */
export function remoteToClone(config: Config, from: Address, origin = 'origin'): Remote {
  const remote = resolveRemote(config, from)
  const own = remoteSettings(config, origin)
  const setting = (key: string): string[] => [...own.setting(key), ...remote.setting(key)]
  return { ...remote, setting, refspecs: own.refspecs }
}

/** Groups `key=value` settings by key. A key may repeat, and one with no value is true. */
export function localSettings(localConfig: readonly string[] = []): Record<string, string[]> {
  const settings = new Map<string, string[]>()
  for (const { key, value } of localConfig.map(parseOverride))
    settings.set(key, [...(settings.get(key) ?? []), value ?? 'true'])
  return Object.fromEntries(settings)
}

/** What git writes for a bare clone, less any password. */
export function originSettings(
  from: Address,
  remote: Remote,
  { origin = 'origin', mirror, tags, filter, localConfig }: CloneSettings,
): ConfigChanges {
  if (!isWellFormedName(`refs/remotes/${origin}/x`))
    throw new GitError(
      'INVALID_ARGUMENT',
      `'${origin}' cannot name a remote; choose a name that a branch could have`,
    )
  if (isStream(from)) return {}
  const typed = String(from)
  const isPath = remote.url === typed && parseUrl(typed).scheme === 'file' && !/^file:/i.test(typed)
  const isRelative = isPath && (existsSync(typed) || existsSync(`${typed}.git`))
  const section = `remote.${origin}`
  const refspecs = localSettings(localConfig)[`${section}.fetch`] ?? []
  return {
    [`${section}.url`]: isRelative ? resolve(typed) : redact(remote.name ? remote.url : typed),
    ...(mirror && {
      [`${section}.fetch`]: [...refspecs, '+refs/*:refs/*'],
      [`${section}.mirror`]: 'true',
    }),
    ...(tags === false && { [`${section}.tagOpt`]: '--no-tags' }),
    ...(filter !== undefined && promisorSettings(origin, filter)),
  }
}
