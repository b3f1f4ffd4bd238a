// The lines that a client shows after "remote:", worded as git's are.
import type { PackStatistics } from '../../pack-objects/options.js'
import type { OnProgress } from '../../util/progress.js'

const REDRAW_MS = 500
const titles: Record<string, string | undefined> = {
  counting: 'Counting objects',
  compressing: 'Compressing objects',
}

/**
 * Returns a callback that writes progress lines. It skips the writing phase, which the client
 * measures itself.
 */
export function reportProgress(write: (text: string) => void): OnProgress {
  let nextRedraw = performance.now() + REDRAW_MS
  return (progress) => {
    const title = titles[progress.phase]
    if (!title || progress.phase === 'remote') return
    const { done, total } = progress
    if (total === 0 || (done !== total && performance.now() < nextRedraw)) return
    nextRedraw = performance.now() + REDRAW_MS
    const count = total ? `${Math.floor((done / total) * 100)}% (${done}/${total})` : done
    write(`${title}: ${count}${done === total ? ', done.\n' : '\r'}`)
  }
}

export function formatPackTotals({
  objects,
  deltas,
  reused,
  reusedDeltas,
  packReused,
}: PackStatistics): string {
  const copied = `reused ${reused} (delta ${reusedDeltas}), pack-reused ${packReused}`
  return `Total ${objects} (delta ${deltas}), ${copied}\n`
}
