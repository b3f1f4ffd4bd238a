import { isatty } from 'node:tty'
import type { OnProgress, Progress } from '../util/progress.js'

type Count = Exclude<Progress, { phase: 'remote' }>

const REDRAW_MS = 100
const titles = {
  counting: 'Counting objects',
  compressing: 'Compressing objects',
  writing: 'Writing objects',
  receiving: 'Receiving objects',
  resolving: 'Resolving deltas',
}

/** Whether to draw progress: on a terminal, unless the flags say otherwise. */
export function showsProgress({
  quiet,
  progress,
}: {
  quiet?: boolean
  progress?: boolean
}): boolean {
  return progress ?? (!quiet && isatty(2))
}

/** Draws progress on standard error as git does. Without `counts`, it shows only the remote's words. */
export function progressMeter(counts = true): OnProgress {
  let partLine = ''
  let drawn = { phase: '', at: 0, since: 0, width: 0, isDone: false }

  const draw = (text: string, ending: string): void => {
    process.stderr.write(text.padEnd(drawn.width) + ending)
    drawn.width = ending === '\r' ? text.length : 0
  }
  const showRemote = (message: string): void => {
    const pieces = (partLine + message).split(/(\r\n?|\n)/)
    partLine = pieces.pop() ?? ''
    if (partLine.length > 4096) pieces.push(partLine, '\n')
    if (partLine.length > 4096) partLine = ''
    for (let at = 0; at < pieces.length; at += 2)
      draw(`remote: ${pieces[at]}`, pieces[at + 1].slice(-1))
  }
  const showCount = (count: Count): void => {
    const now = performance.now()
    const isDone = count.done === count.total
    if (drawn.phase !== count.phase)
      drawn = { ...drawn, phase: count.phase, at: -Infinity, since: now, isDone: false }
    if (count.total === 0 || (isDone ? drawn.isDone : now - drawn.at < REDRAW_MS)) return
    drawn = { ...drawn, at: now, isDone }
    draw(
      describe(count, (now - drawn.since) / 1000) + (isDone ? ', done.' : ''),
      isDone ? '\n' : '\r',
    )
  }

  process.once('exit', () => {
    if (partLine) showRemote('\n')
  })
  return (progress) => {
    if (progress.phase === 'remote') showRemote(progress.message)
    else if (counts) showCount(progress)
  }
}

function describe({ phase, done, total, bytes }: Count, seconds: number): string {
  const count = total
    ? `${String(Math.floor((done / total) * 100)).padStart(3)}% (${done}/${total})`
    : done
  const volume =
    bytes === undefined
      ? ''
      : `, ${size(bytes)}${seconds > 0 ? ` | ${size(bytes / seconds)}/s` : ''}`
  return `${titles[phase]}: ${count}${volume}`
}

function size(bytes: number): string {
  const power = Math.min(3, Math.floor(Math.log2(Math.max(bytes, 1)) / 10))
  return power === 0
    ? `${Math.round(bytes)} bytes`
    : `${(bytes / 1024 ** power).toFixed(2)} ${'KMG'[power - 1]}iB`
}
