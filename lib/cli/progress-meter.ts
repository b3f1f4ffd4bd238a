import { isatty } from 'node:tty'
import type { Progress } from '../util/progress.js'

/** The files that `export` has written. */
export interface FileProgress {
  phase: 'files'
  done: number
  total: number
  bytes?: undefined
}

type Count = Exclude<Progress, { phase: 'remote' }> | FileProgress

const STDERR = 2
const REDRAW_MS = 100
const MAX_PARTIAL_LINE = 4096
const titles = {
  counting: 'Counting objects',
  compressing: 'Compressing objects',
  writing: 'Writing objects',
  receiving: 'Receiving objects',
  resolving: 'Resolving deltas',
  lfs: 'Copying LFS objects',
  files: 'Writing files',
}

/** Whether to draw progress. By default, only on a terminal. */
export function showsProgress({
  quiet,
  progress,
}: {
  quiet?: boolean
  progress?: boolean
}): boolean {
  return progress ?? (!quiet && isatty(STDERR))
}

/** Draws progress on standard error as git does. Without `counts`, shows only remote messages. */
export function progressMeter(counts = true): (progress: Progress | FileProgress) => void {
  let partialLine = ''
  let drawn = { phase: '', at: 0, since: 0, width: 0, isDone: false }

  const draw = (text: string, ending: string): void => {
    process.stderr.write(text.padEnd(drawn.width) + ending)
    drawn.width = ending === '\r' ? text.length : 0
  }
  const showRemote = (message: string): void => {
    const pieces = (partialLine + message).split(/(\r\n?|\n)/)
    partialLine = pieces.pop() ?? ''
    if (partialLine.length > MAX_PARTIAL_LINE) {
      pieces.push(partialLine, '\n')
      partialLine = ''
    }
    for (let at = 0; at < pieces.length; at += 2)
      draw(`remote: ${pieces[at]}`, pieces[at + 1].slice(-1))
  }
  const showCount = (count: Count): void => {
    const now = performance.now()
    const isDone = count.done === count.total
    // A command that fetches several packs goes through a phase several times.
    if (drawn.phase !== count.phase || (drawn.isDone && !isDone))
      drawn = { ...drawn, phase: count.phase, at: -Infinity, since: now, isDone: false }
    if (count.total === 0 || (isDone ? drawn.isDone : now - drawn.at < REDRAW_MS)) return
    drawn = { ...drawn, at: now, isDone }
    draw(
      formatCount(count, (now - drawn.since) / 1000) + (isDone ? ', done.' : ''),
      isDone ? '\n' : '\r',
    )
  }

  process.once('exit', () => {
    if (partialLine) showRemote('\n')
  })
  return (progress) => {
    if (progress.phase === 'remote') showRemote(progress.message)
    else if (counts) showCount(progress)
  }
}

function formatCount({ phase, done, total, bytes }: Count, seconds: number): string {
  const count = total
    ? `${String(Math.floor((done / total) * 100)).padStart(3)}% (${done}/${total})`
    : done
  const volume =
    bytes === undefined
      ? ''
      : `, ${formatBytes(bytes)}${seconds > 0 ? ` | ${formatBytes(bytes / seconds)}/s` : ''}`
  return `${titles[phase]}: ${count}${volume}`
}

function formatBytes(bytes: number): string {
  const power = Math.min(3, Math.floor(Math.log2(Math.max(bytes, 1)) / 10))
  return power === 0
    ? `${Math.round(bytes)} bytes`
    : `${(bytes / 1024 ** power).toFixed(2)} ${'KMG'[power - 1]}iB`
}
