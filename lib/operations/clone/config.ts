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

/** Resolves the remote, and adds any settings that already exist under `remote.<origin>`. */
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

/** The settings that git writes for a bare clone, without any password in the URL. */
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
  const given = String(from)
  const isPath = remote.url === given && parseUrl(given).scheme === 'file' && !/^file:/i.test(given)
  const isRelative = isPath && (existsSync(given) || existsSync(`${given}.git`))
  const section = `remote.${origin}`
  const refspecs = localSettings(localConfig)[`${section}.fetch`] ?? []
  return {
    [`${section}.url`]: isRelative ? resolve(given) : redact(remote.name ? remote.url : given),
    ...(mirror && {
      [`${section}.fetch`]: [...refspecs, '+refs/*:refs/*'],
      [`${section}.mirror`]: 'true',
    }),
    ...(tags === false && { [`${section}.tagOpt`]: '--no-tags' }),
    ...(filter !== undefined && promisorSettings(origin, filter)),
  }
}
