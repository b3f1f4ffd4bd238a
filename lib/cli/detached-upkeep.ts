// A command that ends after one push or fetch leaves upkeep to a process of its own, as git does.
import { spawn } from 'node:child_process'
import { loadConfig } from '../store/config/load.js'
import { readText, statOf } from '../store/files.js'
import type { UpkeepOptions } from '../store/maintenance.js'
import { cleanEnvironment, overridesEnvironment } from '../util/child-process.js'
import { warn } from './output.js'

/** As in git, a failure that `gc.log` records stops automatic upkeep for a day. */
const LOG_EXPIRY_MS = 24 * 60 * 60 * 1000

const onError = ({ message }: Error): void => warn(`automatic upkeep failed: ${message}`)

/** The `upkeep` option of a command. `overrides` are its `-c` settings. */
export function detachedUpkeep(overrides: readonly string[]): UpkeepOptions {
  function detach(gitDir: string): boolean {
    const config = loadConfig({ gitDir, overrides })
    const detaches =
      config.getBoolean('maintenance.autoDetach') ?? config.getBoolean('gc.autoDetach')
    // Deno would need the flags that grant its permissions.
    if (detaches === false || 'deno' in process.versions) return false
    const log = `${gitDir}/gc.log`
    const failure = Date.now() - (statOf(log)?.mtimeMs ?? 0) < LOG_EXPIRY_MS && readText(log)
    if (failure) {
      warn(`automatic upkeep is paused until '${log}' is removed: ${failure.trim()}`)
      return true
    }
    const args = [process.argv[1], 'compact', '--auto', '--quiet', '--gc-log', '.']
    const env = { ...cleanEnvironment(/^GIT_PROTOCOL$/), ...overridesEnvironment(overrides) }
    spawn(process.execPath, args, {
      cwd: gitDir,
      env,
      detached: true,
      stdio: 'ignore',
      windowsHide: true,
    })
      .on('error', onError)
      .unref()
    return true
  }
  return { detach, onError }
}
