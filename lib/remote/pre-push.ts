import { basename, dirname, join, resolve } from 'node:path'
import { GitError } from '../errors.js'
import { zeroId } from '../object/id.js'
import { findHook } from '../server/hook-list.js'
import { runHook } from '../server/hook-program.js'
import { readLines } from '../store/files.js'
import type { Repository } from '../store/repository.js'
import { redact } from '../transport/url.js'
import type { RefResult } from './ref-result.js'

export interface PrePushOptions {
  /** False skips the repository's `pre-push` hook. */
  verify?: boolean
  /** Takes what that hook prints. By default its last words go into the error if it refuses. */
  onHookOutput?: (data: Buffer) => void
  signal?: AbortSignal
}

const KEPT_BYTES = 2048

export async function runPrePush(
  repo: Repository,
  name: string | undefined,
  url: string,
  changes: readonly RefResult[],
  options: PrePushOptions,
): Promise<void> {
  if (!repo.path || options.verify === false) return
  const cwd = workTreeOf(repo.path) ?? repo.path
  const hook = findHook(repo, 'pre-push', cwd)
  if (!hook) return

  const zero = zeroId(repo.objectFormat)
  let said = Buffer.alloc(0)
  const {
    onHookOutput = (data) => void (said = Buffer.concat([said, data]).subarray(-KEPT_BYTES)),
  } = options
  const passed = await runHook(hook, {
    cwd,
    signal: options.signal,
    env: cwd === dirname(repo.path) ? {} : { GIT_DIR: repo.path },
    args: [name ?? redact(url), redact(url)],
    input: changes.map(
      ({ source, to, name, from }) =>
        `${source ?? '(delete)'} ${to ?? zero} ${name} ${from ?? zero}`,
    ),
    output(data) {
      onHookOutput(data)
    },
  })
  if (!passed)
    throw new GitError('REJECTED', `the pre-push hook refused the push\n${said.toString()}`.trim())
}

/** Git runs this hook at the top of the work tree, where there is one. */
function workTreeOf(gitDir: string): string | undefined {
  const linked = readLines(join(gitDir, 'gitdir')).at(0)
  if (linked) return dirname(resolve(gitDir, linked))
  return basename(gitDir) === '.git' ? dirname(gitDir) : undefined
}
