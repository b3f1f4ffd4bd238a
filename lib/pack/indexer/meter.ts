import { toGitError } from '../../errors.js'
import type { OnProgress } from '../../stream/progress.js'

const INTERVAL_MS = 50

/** Reports one phase's progress: at its start, at its end, and now and then between. */
export function meter(
  phase: 'receiving' | 'resolving',
  total: number,
  onProgress?: OnProgress,
): (done: number, bytes?: number) => void {
  let due = 0
  let isOver = false
  return (done, bytes) => {
    if (!onProgress || isOver || (done < total && performance.now() < due)) return
    due = performance.now() + INTERVAL_MS
    isOver = done === total
    try {
      onProgress(bytes === undefined ? { phase, done, total } : { phase, done, total, bytes })
    } catch (error) {
      throw toGitError(error, 'CALLBACK_FAILED', 'onProgress failed')
    }
  }
}
