import { createConfig } from '../store/config/config.js'
import { editConfig } from '../store/config/edit.js'
import { loadConfig } from '../store/config/load.js'
import { overridingEntries } from '../store/config/overrides.js'
import { type ConfigEntry, parseConfig } from '../store/config/parse.js'
import type { Config } from '../store/repository.js'
import type { ManifestView } from './manifest-view.js'

/**
 * The config in the manifest. Like a repository's own file, it outranks the system and global files,
 * and overrides outrank it. Its includes are not followed, since they would name local files.
 */
export function storedConfig(view: ManifestView, overrides: readonly string[]): Config {
  const origin = `the config of '${view.blobs.location}'`
  let cached: { text: string; entries: ConfigEntry[] } | undefined

  function entries(): ConfigEntry[] {
    const text = view.snapshot.manifest.config
    if (cached?.text === text) return cached.entries
    const outer = loadConfig({ overrides, limits: view.limits }).entries()
    const at = outer.length - overridingEntries(overrides, process.env).length
    cached = { text, entries: outer.toSpliced(at, 0, ...parseConfig(text, origin)) }
    return cached.entries
  }

  return createConfig(entries, async (values) => {
    await view.manifests.update(
      ({ config }) => ({ config: editConfig(config, values, origin) }),
      view.signal,
    )
    view.snapshot = view.latest
  })
}
