// Finds, reads and rewrites config files. See git-config(1), "FILES".
import { chmodSync, readFileSync } from 'node:fs'
import { basename, dirname, join, resolve } from 'node:path'
import { GitError, systemCode } from '../../errors.js'
import { type LimitOptions, limitsOf } from '../../limits.js'
import { homeFolder } from '../../util/account.js'
import { decodeText } from '../../util/text.js'
import { FileStamp, ifPresent, readLines, readText, realPath, statOf } from '../files.js'
import type { Config } from '../repository.js'
import { createConfig, parseBoolean } from './config.js'
import { type ConfigChanges, editConfig } from './edit.js'
import { type ConfigSource, expandIncludes } from './includes.js'
import { overridingEntries, parseOverride } from './overrides.js'
import { type ConfigEntry, parseConfig } from './parse.js'

interface ConfigOptions extends LimitOptions {
  /** Settings that override every file, each `key=value` as for `git -c`. */
  overrides?: readonly string[]
  /** Whether to apply the settings that `git -c` passes in the environment. By default true. */
  inheritsConfig?: boolean
  /** The settings of a repository that is yet to be made, each `key=value`. */
  localConfig?: readonly string[]
  /** The repository whose own files are read and written. */
  gitDir?: string
  /** The ref that HEAD points to, if it is not in the HEAD file (as with reftables). */
  head?: string | null
}

/**
 * Returns the settings that git would see. Each read costs a few `stat` calls, and reloads the
 * files if they have changed.
 */
export function loadConfig(options: ConfigOptions = {}): Config {
  const gitDir = options.gitDir === undefined ? undefined : resolve(options.gitDir)
  const localPath = gitDir && join(commonDirOf(gitDir), 'config')
  const inherited = options.inheritsConfig === false ? {} : process.env
  const overrides = overridingEntries(options.overrides ?? [], inherited)
  const userPaths = userConfigPaths(process.env)
  let current = load()

  function load(): { stamps: FileStamp[]; entries: ConfigEntry[] } {
    const stamps: FileStamp[] = []
    function read(path: string): ConfigSource {
      stamps.push(new FileStamp(path))
      return { path, entries: parseConfig(readText(path) ?? '', `'${path}'`) }
    }
    function branch(): string | undefined {
      if (!gitDir) return undefined
      const path = join(gitDir, 'HEAD')
      stamps.push(new FileStamp(path))
      return /^(?:ref:\s*)?refs\/heads\/([^\r\n]+)/.exec(options.head ?? readText(path) ?? '')?.[1]
    }
    const sources = userPaths.flatMap((path) => readIfPermitted(() => read(path)))
    if (options.localConfig) sources.push({ entries: options.localConfig.map(parseOverride) })
    if (gitDir && localPath) {
      const local = read(localPath)
      const split = local.entries.findLast(({ key }) => key === 'extensions.worktreeconfig')
      sources.push(local)
      if (split && parseBoolean(split.key, split.value)) {
        sources.push(read(join(gitDir, 'config.worktree')))
      }
    }
    const workTree = (): string | undefined => gitDir && workTreeOf(gitDir)
    const context = { limits: limitsOf(options), gitDir, workTree, branch, read }
    return { stamps, entries: expandIncludes([...sources, { entries: overrides }], context) }
  }

  return createConfig(
    () => {
      if (!current.stamps.every((stamp) => stamp.isCurrent)) current = load()
      return current.entries
    },
    async (changes) => {
      if (!localPath) throw new GitError('NOT_FOUND', 'there is no repository to store settings in')
      await rewrite(realPath(localPath), changes)
    },
  )
}

/** Returns the folder with the files that a linked work tree shares with its repository. */
export function commonDirOf(gitDir: string): string {
  const common = readLines(join(gitDir, 'commondir')).at(0)
  return common === undefined ? gitDir : resolve(realPath(gitDir), common)
}

function workTreeOf(gitDir: string): string | undefined {
  const gitFile = readLines(join(gitDir, 'gitdir')).at(0) ?? gitDir
  return basename(gitFile) === '.git' ? dirname(resolve(gitDir, gitFile)) : undefined
}

function userConfigPaths(env: NodeJS.ProcessEnv): string[] {
  const skipsSystem = parseBoolean('GIT_CONFIG_NOSYSTEM', env.GIT_CONFIG_NOSYSTEM ?? '')
  const system = skipsSystem ? [] : [env.GIT_CONFIG_SYSTEM ?? '/etc/gitconfig']
  if (env.GIT_CONFIG_GLOBAL !== undefined) return [...system, env.GIT_CONFIG_GLOBAL]
  const home = homeFolder()
  const xdg = env.XDG_CONFIG_HOME?.length ? env.XDG_CONFIG_HOME : home && join(home, '.config')
  const global = [xdg && join(xdg, 'git/config'), home && join(home, '.gitconfig')]
  return [...system, ...global.filter((path) => path !== undefined)]
}

/**
 * Skips a file that may not be read. A server that has dropped its privileges may still have
 * another user's HOME, and Node's permission model forbids every path that was not allowed.
 */
function readIfPermitted(read: () => ConfigSource): ConfigSource[] {
  try {
    return [read()]
  } catch (error) {
    const code = error instanceof GitError && systemCode(error.cause)
    if (code === 'EACCES' || code === 'ERR_ACCESS_DENIED') return []
    throw error
  }
}

async function rewrite(path: string, changes: ConfigChanges): Promise<void> {
  const { lockFile } = await import('../pending-file.js')
  const lock = await lockFile(path)
  try {
    // The file may be private, so its mode is copied before its content is.
    const mode = statOf(path)?.mode
    if (mode) ifPresent(lock.path, (name) => chmodSync(name, (mode & 0o7777) | 0o600))
    const old = ifPresent(path, (name) => decodeText(readFileSync(name))) ?? ''
    await lock.write(editConfig(old, changes, `'${path}'`))
    lock.commit()
  } finally {
    lock.discard()
  }
}
