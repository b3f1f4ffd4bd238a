// Starts automatic upkeep in the background. See git-maintenance(1), `--auto`.
import { LRUCache } from 'lru-cache'
import { type GitError, toGitError } from '../errors.js'
import type { Maintainer, UpkeepOptions } from '../store/maintenance.js'
import type { Repository } from '../store/repository.js'
import { attempt } from '../util/callbacks.js'
import { maintainerOf } from './maintainer.js'

/** After a failure, upkeep pauses this many times as long as the failed run took. */
const BACKOFF_FACTOR = 20

interface UpkeepRequest {
  threads?: number
  /** Set by a long-running server, which can afford to renew the bitmap and the commit-graph. */
  mayRepackAll?: boolean
}

/** By `Maintainer.key`: the running upkeep's latest request, and whether it came during a run. */
const running = new Map<unknown, { request: UpkeepRequest; isRepeated: boolean }>()
const pausedUntil = new LRUCache<object | string, number>({ max: 1000 })

/** Starts upkeep if it is due. It never throws, even if `isEnabled` does. `close` waits for it. */
export function startUpkeep(
  repo: Repository,
  request: UpkeepRequest,
  isEnabled = () => true,
): void {
  const options = repo.upkeep?.options
  if (!options || options.signal?.aborted) return
  const run = async (): Promise<void> =>
    isEnabled() ? runIfDue(repo, options, request) : undefined
  const work = run().catch(async (cause: unknown) => {
    if (options.signal?.aborted) return
    const { onError = warn } = options
    await attempt('onError', () => onError(toGitError(cause, 'IO_ERROR'))).catch(warn)
  })
  repo.upkeep.add(work)
}

function warn(error: unknown): void {
  const { message, code } = error as GitError
  process.emitWarning(`automatic upkeep failed: ${message}`, { code })
}

async function runIfDue(
  repo: Repository,
  { signal, detach }: UpkeepOptions,
  request: UpkeepRequest,
): Promise<void> {
  const maintainer = await maintainerOf(repo)
  if (!maintainer) return
  const { key } = maintainer
  const other = running.get(key)
  if (other) {
    other.request = { ...other.request, ...request }
    other.isRepeated = true
    return
  }
  if (performance.now() < (pausedUntil.get(key) ?? 0) || !maintainer.isUpkeepDue()) return
  if (repo.path !== undefined && detach?.(repo.path)) return

  const run = { request, isRepeated: true }
  running.set(key, run)
  try {
    while (run.isRepeated && maintainer.isUpkeepDue()) {
      run.isRepeated = false
      await runOnce(maintainer, { ...run.request, signal })
    }
  } finally {
    running.delete(key)
  }
}

async function runOnce(
  maintainer: Maintainer,
  options: UpkeepRequest & { signal?: AbortSignal },
): Promise<void> {
  const started = performance.now()
  try {
    await maintainer.runUpkeep(options)
  } catch (error) {
    const now = performance.now()
    const pause = options.signal?.aborted ? 0 : (now - started) * BACKOFF_FACTOR
    pausedUntil.set(maintainer.key, now + pause)
    throw error
  }
}
