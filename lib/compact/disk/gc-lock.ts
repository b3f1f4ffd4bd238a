// The file `gc.pid`, by which `git gc` excludes other runs. It holds a process id and a host name.
// Git ignores any words after those, so ours also name the task.
import { unlinkSync, utimesSync } from 'node:fs'
import { hostname } from 'node:os'
import { setTimeout as sleep } from 'node:timers/promises'
import { GitError, systemCode, throwIfAborted } from '../../errors.js'
import { type DiskContext, gcLockPath } from '../../store/disk/context.js'
import { ifPresent, readText, statOf } from '../../store/files.js'
import { markTemporary, removeTemporary } from '../../store/temporary-files.js'
import { encodePath } from '../../util/text.js'

const MINUTE = 60_000
/** Git's limit for a lock whose process cannot be checked. */
const GIT_STALE_MS = 12 * 60 * MINUTE
/** We renew our lock each minute, so one from a lost host is recognized sooner. */
const OWN_STALE_MS = 30 * MINUTE
const POLL_MS = 20

type Task = 'compact' | 'upkeep'

interface Holder {
  pid: number
  host: string
  /** Absent if the holder is git. */
  task?: string
}

/** The process that holds the lock, unless it has ended. */
export function gcLockHolder(disk: DiskContext): Holder | null {
  const path = gcLockPath(disk)
  const modified = statOf(path)?.mtimeMs
  const words = /^\s*(\d+)\s+(\S+)(?: git-duplex (\w+))?/.exec(readText(path) ?? '')
  if (!words || modified === undefined) return null
  const holder = { pid: Number(words[1]), host: words[2], task: words.at(3) }
  if (Date.now() - modified > (holder.task ? OWN_STALE_MS : GIT_STALE_MS)) return null
  return holder.host !== hostname() || isRunning(holder.pid, modified) ? holder : null
}

function isRunning(pid: number, lockedAt: number): boolean {
  // A restarted container reuses its process ids.
  if (pid === process.pid) return lockedAt >= Date.now() - process.uptime() * 1000 - 1000
  try {
    return pid > 0 && process.kill(pid, 0)
  } catch (error) {
    return systemCode(error) !== 'ESRCH'
  }
}

/** Runs `work` under the lock. Returns null, and runs nothing, if another process holds it. */
export async function tryWithGcLock<T>(
  disk: DiskContext,
  task: Task,
  work: () => Promise<T>,
): Promise<T | null> {
  const path = gcLockPath(disk)
  if (gcLockHolder(disk)) return null
  // This inner lock is held only for a moment, so an old one was left by a crash.
  const lockedAt = statOf(`${path}.lock`)?.mtimeMs ?? Infinity
  if (Date.now() - lockedAt > OWN_STALE_MS) ifPresent(`${path}.lock`, unlinkSync)
  const lock = await disk.files.lock(path)
  try {
    if (gcLockHolder(disk)) return null
    await lock.write(`${process.pid} ${hostname()} git-duplex ${task}`)
    lock.commit()
    markTemporary(path)
  } finally {
    lock.discard()
  }
  const timer = setInterval(() => renew(path), MINUTE).unref()
  try {
    return await work()
  } finally {
    clearInterval(timer)
    removeTemporary(path)
  }
}

function renew(path: string): void {
  try {
    utimesSync(encodePath(path), new Date(), new Date())
  } catch {
    // The lock then expires sooner, as it does if this process ends.
  }
}

/** Runs a compaction under the lock. Waits for automatic upkeep, and throws `LOCKED` for others. */
export async function withGcLock<T>(
  disk: DiskContext,
  signal: AbortSignal | undefined,
  work: () => Promise<T>,
): Promise<T> {
  for (;;) {
    throwIfAborted(signal)
    const result = await tryWithGcLock(disk, 'compact', work)
    if (result !== null) return result
    const holder = gcLockHolder(disk)
    if (holder && holder.task !== 'upkeep') {
      const other = holder.task ? 'another compaction' : 'git gc'
      const problem = `${other} is running on ${holder.host} as process ${holder.pid}, or crashed`
      const advice = 'if none is running, remove that file'
      throw new GitError('LOCKED', `'${gcLockPath(disk)}' exists: ${problem}; ${advice}`)
    }
    await sleep(POLL_MS)
  }
}
