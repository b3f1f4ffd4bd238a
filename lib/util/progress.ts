import { toGitError } from '../errors.js'

/** One step of long work. */
export type Progress =
  | {
      /** What the library is doing. */
      phase: 'counting' | 'compressing' | 'writing' | 'receiving' | 'resolving' | 'lfs'
      /** Objects handled so far in this phase. */
      done: number
      /** Absent while it is unknown. Equal to `done` in a phase's last report. */
      total?: number
      /** Bytes so far, while writing or receiving a pack, and while copying LFS objects. */
      bytes?: number
    }
  | {
      /** The report is the remote's own. */
      phase: 'remote'
      /** Its text, made harmless for a terminal. It may end in the middle of a line. */
      message: string
    }

/** Called with each progress report. */
export type OnProgress = (progress: Progress) => void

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
