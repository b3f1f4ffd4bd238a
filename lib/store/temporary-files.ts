import { rmSync } from 'node:fs'
import { mkdtemp, rm } from 'node:fs/promises'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { toGitError } from '../errors.js'
import { encodePath } from '../util/text.js'

const RM_OPTIONS = { recursive: true, force: true, maxRetries: 2 }

/** The locks, temporary files and folders that this process must not leave behind. */
const temporaries = new Set<string>()

/** Schedules `path` for removal at process exit, unless it is kept or removed first. */
export function markTemporary(path: string): void {
  if (temporaries.size === 0) process.on('exit', removeTemporaries)
  temporaries.add(path)
}

export function isTemporary(path: string): boolean {
  return temporaries.has(path)
}

export function keepTemporary(path: string): void {
  temporaries.delete(path)
  if (temporaries.size === 0) process.off('exit', removeTemporaries)
}

/**
 * Removes a marked path. A second call does nothing: by then the name may be another writer's lock.
 */
export function removeTemporary(path: string): void {
  if (!temporaries.has(path)) return
  keepTemporary(path)
  try {
    rmSync(encodePath(path), RM_OPTIONS)
  } catch {
    // Do not hide the error that caused this cleanup.
  }
}

/** Like `removeTemporary`, but does not block, since deleting gigabytes is slow. Not for locks. */
export async function removeTemporaryAsync(path: string): Promise<void> {
  if (temporaries.has(path)) await rm(encodePath(path), RM_OPTIONS).catch(() => undefined)
  removeTemporary(path)
}

/** Calls `use` with a new folder in the system's temporary folder, and then removes it. */
export async function withTemporaryFolder<T>(use: (folder: string) => Promise<T>): Promise<T> {
  const folder = await mkdtemp(join(tmpdir(), 'git-duplex-')).catch((error: unknown) => {
    throw toGitError(error, 'IO_ERROR', 'cannot create a temporary folder')
  })
  markTemporary(folder)
  try {
    return await use(folder)
  } finally {
    await removeTemporaryAsync(folder)
  }
}

function removeTemporaries(): void {
  for (const path of temporaries) removeTemporary(path)
}
