// See githooks(5), "pre-push".
import { basename, dirname, join, resolve } from 'node:path'
import { GitError } from '../../errors.js'
import { findHook } from '../../hooks/find.js'
import { runHook } from '../../hooks/run.js'
import { zeroId } from '../../object/id.js'
import { gitDirAt } from '../../store/disk/find-git-dir.js'
import { readLines, readText, realPath, statOf } from '../../store/files.js'
import type { Repository } from '../../store/repository.js'
import { redact } from '../../transport/url.js'
import { ignore } from '../../util/callbacks.js'
import type { RefResult } from '../ref-result.js'

/** How a push runs the repository's `pre-push` hook. */
export interface PrePushOptions {
  /** False skips the repository's `pre-push` hook. */
  verify?: boolean
  /**
   * Called with the output of the hook. Without this, the end of the output is added to the error
   * when the hook rejects the push.
   */
  onHookOutput?: (data: Buffer) => void
  /** @internal The hook shares this process's output streams and terminal instead. */
  hookInherits?: boolean
  /** @internal More variables for the hook. */
  hookEnv?: Readonly<Record<string, string>>
  /** Aborts the push, and ends the hook. */
  signal?: AbortSignal
}

const OUTPUT_TAIL_BYTES = 2048
/** Git omits refs rejected for these reasons from the hook's input, and lists all others. */
const OMITTED_REASONS = ['non-fast-forward', 'stale info']

export async function runPrePush(
  repo: Repository,
  name: string | undefined,
  url: string,
  results: readonly RefResult[],
  options: PrePushOptions,
): Promise<void> {
  if (!repo.path || options.verify === false) return
  let outputTail = Buffer.alloc(0)
  function keepTail(data: Buffer): void {
    outputTail = Buffer.concat([outputTail, data]).subarray(-OUTPUT_TAIL_BYTES)
  }
  const { onHookOutput = keepTail } = options
  const workTree = findWorkTree(repo, repo.path)
  const cwd = workTree ?? repo.path
  const onIgnored = (hint: string): void => onHookOutput(Buffer.from(`${hint}\n`))
  const hook = findHook(repo, 'pre-push', { cwd, onIgnored })
  if (!hook) return

  function relay(data: Buffer): undefined {
    onHookOutput(data)
  }
  const zero = zeroId(repo.objectFormat)
  const passed = await runHook(hook, {
    cwd,
    signal: options.signal,
    env: { ...options.hookEnv, ...environmentOf(repo.path, workTree) },
    args: [name ?? redact(url), redact(url)],
    input: results
      .filter(({ change, reason = '' }) => change !== 'none' && !OMITTED_REASONS.includes(reason))
      .map(
        ({ source, to, name, from }) =>
          `${source ?? '(delete)'} ${to ?? zero} ${name} ${from ?? zero}`,
      ),
    output: options.hookInherits ? 'inherit' : relay,
  })
  if (!passed)
    throw new GitError(
      'REJECTED',
      `the pre-push hook refused the push\n${outputTail.toString()}`.trim(),
    )
}

/** Whether the push runs git-lfs's own hook, which uploads LFS objects. */
export function runsGitLfsHook(repo: Repository, { verify }: PrePushOptions): boolean {
  if (!repo.path || verify === false) return false
  const hook = findHook(repo, 'pre-push', { cwd: findWorkTree(repo, repo.path), onIgnored: ignore })
  return (hook ?? []).some((program) => {
    const argv = program([])
    return /git[ -]lfs pre-push/.test(argv.length > 1 ? argv.join(' ') : (readText(argv[0]) ?? ''))
  })
}

/** Finds the top of the work tree, where git runs this hook. Undefined for a bare repository. */
export function findWorkTree({ config }: Repository, gitDir: string): string | undefined {
  const { GIT_DIR, GIT_WORK_TREE } = process.env
  const isThisGitDir = (dir: string | null): boolean =>
    dir !== null && realPath(dir) === realPath(gitDir)
  if (GIT_DIR && GIT_WORK_TREE && isThisGitDir(GIT_DIR)) return resolve(GIT_WORK_TREE)
  const linked = readLines(join(gitDir, 'gitdir')).at(0)
  if (linked) return dirname(resolve(gitDir, linked))
  if (config.getBoolean('core.bare')) return undefined
  const configured = config.get('core.worktree')
  if (configured) return resolve(gitDir, configured)
  if (basename(gitDir) === '.git') return dirname(gitDir)
  // After `--separate-git-dir`, only the work tree's `.git` file links the two.
  let dir = resolve()
  while (!statOf(join(dir, '.git')) && dir !== dirname(dir)) dir = dirname(dir)
  return isThisGitDir(gitDirAt(dir)) ? dir : undefined
}

/** The variables with which a git command in the hook finds the repository. */
function environmentOf(gitDir: string, workTree: string | undefined): NodeJS.ProcessEnv {
  if (workTree === undefined) return { GIT_DIR: gitDir }
  if (join(workTree, '.git') === gitDir) return {}
  return { GIT_DIR: gitDir, GIT_WORK_TREE: statOf(join(workTree, '.git')) ? undefined : workTree }
}
