// See git-config(1), "Includes" and "Conditional includes".
import { dirname, isAbsolute, resolve } from 'node:path'
import { GitError } from '../../errors.js'
import { checkLimit, type Limits } from '../../limits.js'
import { escapeGlob, globMatcher } from '../../object/glob.js'
import { currentAccount, homeFolder } from '../../util/account.js'
import { readLines, realPath } from '../files.js'
import type { ConfigEntry } from './parse.js'

/** Settings, and the file that they came from unless they are overrides. */
export interface ConfigSource {
  path?: string
  entries: readonly ConfigEntry[]
}

/** The inputs of include conditions. Each function is called only if a condition needs it. */
interface IncludeContext {
  limits: Limits
  gitDir: string | undefined
  workTree(): string | undefined
  branch(): string | undefined
  read(path: string): ConfigSource
}

const INCLUDE = /^include(?:if\.(.*))?\.path$/s
const REMOTE_URL = /^remote\..*\.url$/s

/** Flattens sources into one list, each included file's settings following its directive. */
export function expandIncludes(
  sources: readonly ConfigSource[],
  context: IncludeContext,
): ConfigEntry[] {
  let urls: string[] | undefined

  /**
   * With `isScan`, treats every condition on remote URLs as met, in order to collect those URLs.
   */
  function expand(
    source: ConfigSource,
    depth: number,
    isScan: boolean,
    forbidsUrls = false,
  ): ConfigEntry[] {
    checkLimit(context.limits, 'includeDepth', depth, `nested includes at '${source.path ?? ''}'`)
    return source.entries.flatMap((entry) => {
      if (forbidsUrls && REMOTE_URL.test(entry.key)) {
        const problem = 'is included on a condition about remote URLs, so it may not set one'
        throw new GitError('INVALID_CONFIG', `'${source.path ?? ''}' ${problem}`)
      }
      const directive = INCLUDE.exec(entry.key)
      if (!directive) return entry
      const condition = directive.at(1)
      const urlGlob = condition && /^hasconfig:remote\.\*\.url:(.*)/s.exec(condition)?.[1]
      const isMet = urlGlob
        ? isScan || remoteUrls().some(globMatcher(urlGlob, { isPath: true }))
        : condition === undefined || isConditionMet(condition, source, context)
      if (!isMet) return entry
      const included = context.read(includedPath(entry, source))
      return [entry, ...expand(included, depth + 1, isScan, forbidsUrls || Boolean(urlGlob))]
    })
  }

  function remoteUrls(): string[] {
    urls ??= sources
      .flatMap((source) => expand(source, 0, true))
      .flatMap(({ key, value }) => (REMOTE_URL.test(key) && value ? value : []))
    return urls
  }

  return sources.flatMap((source) => expand(source, 0, false))
}

function includedPath({ key, value }: ConfigEntry, { path }: ConfigSource): string {
  const included = expandHome(value ?? '')
  if (isAbsolute(included)) return included
  // Not `resolve`: only the file system can resolve `..` after a symbolic link.
  if (path && value !== null) return `${dirname(path)}/${included}`
  throw new GitError('INVALID_CONFIG', `${key} needs ${path ? 'a' : 'an absolute'} path`)
}

function isConditionMet(condition: string, source: ConfigSource, context: IncludeContext): boolean {
  const match = /^(?:(gitdir|worktree)(\/i)?|onbranch):(.*)/s.exec(condition)
  if (!match) return false
  const [, place, ignoreCase, pattern] = match
  const glob = pattern.endsWith('/') ? `${pattern}**` : pattern
  const subject = !place
    ? context.branch()
    : place === 'gitdir'
      ? context.gitDir
      : context.workTree()
  if (subject === undefined) return false
  if (!place) return globMatcher(glob, { isPath: true })(subject)
  return [realPath(subject), resolve(subject)].some(
    globMatcher(anchorGlob(glob, source), { isPath: true, ignoreCase: Boolean(ignoreCase) }),
  )
}

function anchorGlob(glob: string, { path }: ConfigSource): string {
  if (glob.startsWith('~/')) {
    const home = homeFolder()
    // As in git, a pattern that cannot be expanded is no error.
    return home ? escapeGlob(realPath(home)) + glob.slice(1) : `**/${glob}`
  }
  if (glob.startsWith('./') && path) return escapeGlob(dirname(realPath(path))) + glob.slice(1)
  return glob.startsWith('~') || isAbsolute(glob) ? expandHome(glob) : `**/${glob}`
}

/** Expands the `~` or `~user` that may start a setting that is a path. */
export function expandHome(path: string): string {
  return path.replace(/^~([^/]*)/, (_tilde, user: string) => {
    if (user === '') {
      const home = homeFolder()
      if (home) return home
      throw new GitError('INVALID_CONFIG', `cannot expand '${path}': set HOME, or give a full path`)
    }
    const account = readLines('/etc/passwd').find((line) => line.startsWith(`${user}:`))
    if (account) return account.split(':')[5]
    const current = currentAccount()
    if (user === current?.username) return current.homedir
    throw new GitError('INVALID_CONFIG', `cannot expand '${path}': there is no user '${user}'`)
  })
}
