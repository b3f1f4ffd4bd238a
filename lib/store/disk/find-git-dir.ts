// Finds a git directory. See gitrepository-layout(5). The command line loads this file at every
// start, so it imports little.
import { lstatSync } from 'node:fs'
import { delimiter, dirname, isAbsolute, join, resolve } from 'node:path'
import { GitError } from '../../errors.js'
import { afterLastEmptyValue, parseBoolean } from '../config/config.js'
import { commonDirOf, loadConfig } from '../config/load.js'
import { parsePath } from '../config/path.js'
import { ifPresent, readLines, realPath, statOf } from '../files.js'

/** A `.git` file is one line with a path, so a larger file is not read. */
const MAX_GIT_FILE_BYTES = 8192

/** The git directory of a work tree or a bare repository, or the one that a `.git` file names. */
export function gitDirAt(dir: string): string | null {
  return resolveGitDir(resolve(dir, '.git')) ?? resolveGitDir(resolve(dir))
}

/** Like `gitDirAt`, but also tries `dir.git`, as git's servers do. */
export function findGitDir(dir: string): string | null {
  return gitDirAt(dir) ?? gitDirAt(`${resolve(dir)}.git`)
}

/** The git directory that a command run in `cwd` acts on: GIT_DIR, or the nearest at or above it. */
export function discoverGitDir(cwd = '.', overrides: readonly string[] = []): string | null {
  const { GIT_DIR, GIT_CEILING_DIRECTORIES = '', GIT_DISCOVERY_ACROSS_FILESYSTEM } = process.env
  if (GIT_DIR) return resolveGitDir(resolve(realPath(cwd), GIT_DIR))
  const ceilings = GIT_CEILING_DIRECTORIES.split(delimiter).filter(isAbsolute).map(realPath)
  const crossesDevices = parseBoolean(
    'GIT_DISCOVERY_ACROSS_FILESYSTEM',
    GIT_DISCOVERY_ACROSS_FILESYSTEM ?? '',
  )
  for (let dir = realPath(cwd); ; dir = dirname(dir)) {
    const gitDir = gitDirAt(dir)
    if (gitDir) {
      if (dir === gitDir) checkImplicitlyBare(dir, overrides)
      checkSafeDirectory(gitDir, overrides, dir)
      return gitDir
    }
    const parent = dirname(dir)
    if (parent === dir || ceilings.includes(parent)) return null
    if (!crossesDevices && statOf(parent)?.dev !== statOf(dir)?.dev) return null
  }
}

function resolveGitDir(path: string): string | null {
  const stats = statOf(path)
  if (!stats?.isFile()) return stats && isGitDir(path) ? path : null
  const line = stats.size <= MAX_GIT_FILE_BYTES ? readLines(path).at(0) : undefined
  const target = /^gitdir: (.+)/s.exec(line ?? '')?.[1]
  if (target === undefined) {
    // A malformed `.git` file is an error: continuing the search would find the wrong repository.
    if (!/[\\/]\.git$/.test(path)) return null
    throw new GitError('CORRUPT_REPOSITORY', `'${path}' should be one line, 'gitdir: <path>'`)
  }
  const gitDir = resolve(realPath(dirname(path)), target)
  if (isGitDir(gitDir)) return realPath(gitDir)
  throw new GitError('NOT_FOUND', `'${path}' leads to '${gitDir}', which is not a git repository`)
}

function isGitDir(dir: string): boolean {
  // HEAD may be a symbolic link to a branch that has no file.
  const head = ifPresent(join(dir, 'HEAD'), (path) => lstatSync(path, { throwIfNoEntry: false }))
  if (!head || head.isDirectory()) return false
  const common = commonDirOf(dir)
  return ['objects', 'refs'].every((name) => statOf(join(common, name))?.isDirectory())
}

function checkImplicitlyBare(dir: string, overrides: readonly string[]): void {
  if (/[\\/]\.git(?:$|[\\/](?:worktrees|modules)[\\/])/.test(dir)) return
  if (loadConfig({ overrides }).get('safe.bareRepository') !== 'explicit') return
  const advice = 'name it with GIT_DIR, since safe.bareRepository is explicit'
  throw new GitError('REJECTED', `'${dir}' is a bare repository; ${advice}`)
}

/**
 * A repository's config and hooks can run programs, so git refuses one that another user owns,
 * unless `safe.directory` lists `dir`: its work tree, or else the git directory.
 */
export function checkSafeDirectory(
  gitDir: string,
  overrides: readonly string[] = [],
  dir = realPath(gitDir),
): void {
  const user = process.geteuid?.()
  const users = user === 0 ? [0, Number(process.env.SUDO_UID)] : [user]
  const owners = [dir, join(dir, '.git'), gitDir].flatMap((path) => statOf(path)?.uid ?? [])
  if (user === undefined || owners.every((owner) => users.includes(owner))) return

  const listed = loadConfig({ overrides }).getAll('safe.directory')
  const covers = (safe: string): boolean =>
    safe === '*' ||
    (safe.endsWith('/*')
      ? dir.startsWith(join(realPath(safe.slice(0, -2)), '/'))
      : (safe === '.' || isAbsolute(safe)) && realPath(safe) === dir)
  const paths = afterLastEmptyValue(listed).flatMap((value) => parsePath(value) ?? [])
  if (paths.some(covers)) return
  const advice = 'if you trust it, add that path to safe.directory in your global git config'
  throw new GitError('REJECTED', `the repository at '${dir}' belongs to another user; ${advice}`)
}
