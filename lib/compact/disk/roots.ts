// The objects from which a compaction finds all that it must keep. See git-gc(1), "NOTES".
import { setTimeout as sleep } from 'node:timers/promises'
import { GitError, throwIfAborted } from '../../errors.js'
import { idLength, isZeroId } from '../../object/id.js'
import type { DiskStorage } from '../../store/disk/context.js'
import { openStack } from '../../store/disk/refs/reftable-files.js'
import { listFolder, readFileIfPresent, statOf } from '../../store/files.js'
import { logsOf } from '../../store/reftable/stack.js'
import { each, TimeSlicer } from '../../util/time-slicer.js'
import { addIndexIds } from './index-file.js'

const STATE_FILES = ['rebase-apply', 'rebase-merge'].flatMap((folder) => [
  `${folder}/autostash`,
  `${folder}/orig-head`,
])
const LOCK_WAIT_MS = 2000
const LOCK_POLL_MS = 5
/** An older lock on a ref is taken to have been left by a crash. */
const STALE_LOCK_MS = 60 * 60 * 1000

/** The folder of the main work tree, then those of the linked ones, even if they were moved. */
export function gitDirsOf({ context: { commonDir } }: DiskStorage): string[] {
  const linked = listFolder(`${commonDir}/worktrees`).map(
    (name) => `${commonDir}/worktrees/${name}`,
  )
  return [commonDir, ...linked]
}

/** The ids that the repository's refs and HEAD hold. Throws if a ref cannot be read. */
export async function readRefIds(
  disk: DiskStorage,
  gitDir = disk.context.commonDir,
): Promise<Set<string>> {
  const ids = new Set<string>()
  const slicer = new TimeSlicer()
  const view = await disk.refsIn(gitDir).view()
  try {
    const head = await view.read('HEAD')
    if (head && 'hash' in head) ids.add(head.hash)
    for await (const batch of view.scan('refs/')) {
      for (const { name, value } of batch) {
        if (value && 'hash' in value) ids.add(value.hash)
        // In a reftable, no value marks a deletion.
        if (value || disk.refStorage === 'reftable') continue
        const message = `'${gitDir}/${name}' holds no id; mend or remove that file`
        throw new GitError('CORRUPT_REPOSITORY', message)
      }
      if (slicer.due) await slicer.yield()
    }
  } finally {
    await view.release()
  }
  return ids
}

/**
 * The other ids that git spares: those in reflogs and grafts, and in each work tree's refs, index
 * and rebase state. Their objects may be missing.
 */
export async function readSparedIds(disk: DiskStorage): Promise<Set<string>> {
  const { commonDir, objectFormat } = disk.context
  const ids = new Set<string>()
  const slicer = new TimeSlicer()
  const id = `[0-9a-f]{${idLength(objectFormat) * 2}}`
  const leadingIds = new RegExp(`^[ \t]*${id}(?:[ \t]${id})*`, 'gim')

  async function addIdsIn(path: string): Promise<void> {
    const text = (await readFileIfPresent(path))?.toString('latin1') ?? ''
    await each(text.matchAll(leadingIds), slicer, ([words]) => {
      for (const word of words.trim().split(/\s/)) ids.add(word.toLowerCase())
    })
  }

  await addIdsIn(`${commonDir}/info/grafts`)
  for (const dir of gitDirsOf(disk)) {
    if (dir !== commonDir) for (const tip of await readRefIds(disk, dir)) ids.add(tip)
    // Reading `refs` as files also finds refs with invalid names, and those being written.
    for (const path of await filesUnder(`${dir}/refs`)) await addIdsIn(path)
    for (const path of await filesUnder(`${dir}/logs`)) await addIdsIn(path)
    for (const name of STATE_FILES) await addIdsIn(`${dir}/${name}`)
    if (disk.refStorage === 'reftable') await addReftableLogIds(ids, disk, dir)
    await addIndexIds(ids, dir, objectFormat)
  }
  for (const found of ids) if (isZeroId(found)) ids.delete(found)
  return ids
}

async function addReftableLogIds(ids: Set<string>, disk: DiskStorage, dir: string): Promise<void> {
  const { tables, release } = await openStack(`${dir}/reftable`, disk.context.objectFormat)
  try {
    for await (const logs of logsOf(tables)) {
      for (const { entry } of logs) if (entry) ids.add(entry.from).add(entry.to)
    }
  } finally {
    await release()
  }
}

/** The files in a folder and its subfolders. Like git, it follows symbolic links. */
export async function filesUnder(root: string): Promise<string[]> {
  const slicer = new TimeSlicer()
  const files: string[] = []
  const folders = [root]
  for (const folder of folders) {
    for (const path of listFolder(folder).map((name) => `${folder}/${name}`)) {
      const stats = statOf(path)
      if (stats?.isDirectory()) folders.push(path)
      else if (stats?.isFile()) files.push(path)
      if (slicer.due) await slicer.yield()
    }
  }
  return files
}

/** Waits for the ref updates that are under way. Returns false if one takes too long. */
export async function awaitRefUpdates(disk: DiskStorage, signal?: AbortSignal): Promise<boolean> {
  let locks: string[] = []
  for (const dir of gitDirsOf(disk)) {
    const others = ['HEAD', 'packed-refs', 'reftable/tables.list'].map(
      (name) => `${dir}/${name}.lock`,
    )
    const files = await filesUnder(`${dir}/refs`)
    locks = locks.concat(
      others,
      files.filter((path) => path.endsWith('.lock')),
    )
  }
  const isHeld = (path: string): boolean =>
    Date.now() - (statOf(path)?.mtimeMs ?? -Infinity) < STALE_LOCK_MS
  const deadline = performance.now() + LOCK_WAIT_MS
  for (;;) {
    throwIfAborted(signal)
    locks = locks.filter(isHeld)
    if (locks.length === 0 || performance.now() > deadline) return locks.length === 0
    await sleep(LOCK_POLL_MS)
  }
}
