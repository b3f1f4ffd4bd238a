import { rmSync } from 'node:fs'
import { rm } from 'node:fs/promises'
import { encodePath } from '../util/text.js'

const RM_OPTIONS = { recursive: true, force: true, maxRetries: 2 }

/** The locks, temporary files and folders that this process must not leave behind. */
const temporaries = new Set<string>()

/** Has `path` removed when the process exits, unless it is kept or removed before. */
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

/** Does nothing the second time, when a lock of that name may be another writer's. */
export function removeTemporary(path: string): void {
  if (!temporaries.has(path)) return
  keepTemporary(path)
  try {
    rmSync(encodePath(path), RM_OPTIONS)
  } catch {
    // The failure that led here is the one to report.
  }
}

/** The same without blocking, since deleting gigabytes takes a while. Not for locks. */
export async function removeTemporaryAsync(path: string): Promise<void> {
  if (temporaries.has(path)) await rm(encodePath(path), RM_OPTIONS).catch(() => undefined)
  removeTemporary(path)
}

function removeTemporaries(): void {
  for (const path of temporaries) removeTemporary(path)
}
