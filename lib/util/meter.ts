import { toGitError } from '../errors.js'
import type { OnProgress, Progress } from './progress.js'

export const PROGRESS_INTERVAL_MS = 50

/** Reports one phase's progress: at its start, at its end, and now and then between. */
export function meter(
  phase: Exclude<Progress['phase'], 'remote'>,
  total: number | undefined,
  onProgress?: OnProgress,
): (done: number, bytes?: number) => void {
  let due = 0
  let isOver = false
  return (done, bytes) => {
    if (!onProgress || isOver || (done !== total && performance.now() < due)) return
    due = performance.now() + PROGRESS_INTERVAL_MS
    isOver = done === total
    try {
      onProgress({
        phase,
        done,
        ...(total !== undefined && { total }),
        ...(bytes !== undefined && { bytes }),
      })
    } catch (error) {
      throw toGitError(error, 'CALLBACK_FAILED', 'onProgress failed')
    }
  }
}
