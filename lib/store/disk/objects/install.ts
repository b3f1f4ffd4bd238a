// Moves packs and loose objects into place, in an order that is safe for a concurrent git.
import { renameSync, unlinkSync, utimesSync, writeFileSync } from 'node:fs'
import { systemCode, toGitError } from '../../../errors.js'
import { ignore } from '../../../util/callbacks.js'
import { encodePath, encodeText } from '../../../util/text.js'
import { TimeSlicer } from '../../../util/time-slicer.js'
import { ifPresent, listFolder, statOf } from '../../files.js'
import { syncPath } from '../../pending-file.js'
import type { NewPack } from '../../repository.js'
import {
  keepTemporary,
  markTemporary,
  removeTemporary,
  removeTemporaryAsync,
} from '../../temporary-files.js'
import { type FileWriter, READ_ONLY } from '../file-writer.js'

/**
 * Moves the pack at `temporary` into `folder`. The index goes last, as it makes the pack visible.
 */
export async function installPack(
  files: FileWriter,
  temporary: string,
  folder: string,
  { checksum, index, keep, promisor }: NewPack,
): Promise<{ kept: boolean }> {
  const base = `${folder}/pack-${checksum}`
  const indexPath = `${temporary}_idx`
  files.applySharedMode(temporary)
  markTemporary(indexPath)
  try {
    const synced = syncPath(temporary)
    synced.catch(ignore)
    await files.write(indexPath, [index], 'tmp_idx_', READ_ONLY)
    await synced
    const kept = keep !== undefined && createMarker(files, `${base}.keep`, keep)
    if (promisor !== undefined) createMarker(files, `${base}.promisor`, promisor)
    moveIntoPlace(files, temporary, `${base}.pack`)
    moveIntoPlace(files, indexPath, `${base}.idx`)
    await syncPath(folder)
    return { kept }
  } finally {
    removeTemporary(indexPath)
    await removeTemporaryAsync(temporary)
  }
}

/**
 * Moves all objects from one object folder to another. No ref reaches a moved pack yet, so it gets
 * a `.keep` file to stop `git repack` from dropping it. The paths of those files are added to
 * `keepFiles`, for the caller to remove.
 */
export async function migrateObjects(
  files: FileWriter,
  from: string,
  to: string,
  keepFiles: string[],
): Promise<void> {
  const slicer = new TimeSlicer()
  const rank = (name: string): number =>
    name.endsWith('.idx') ? 2 : name.endsWith('.keep') ? 0 : 1
  for (const folder of listFolder(from).filter((name) => /^(?:pack|[0-9a-f]{2})$/.test(name))) {
    const names = listFolder(`${from}/${folder}`).filter((name) => !name.startsWith('tmp_'))
    for (const name of names.sort((a, b) => rank(a) - rank(b))) {
      const target = `${to}/${folder}/${name}`
      const keepFile = target.replace(/\.pack$/, '.keep')
      if (keepFile !== target && createMarker(files, keepFile, `git-duplex ${process.pid}\n`)) {
        markTemporary(keepFile)
        keepFiles.push(keepFile)
      }
      moveIntoPlace(files, `${from}/${folder}/${name}`, target)
      if (slicer.due) await slicer.yield()
    }
    if (names.length > 0) await syncPath(`${to}/${folder}`)
  }
}

/**
 * Sets a file's modification time to now, so that `git prune` keeps it. Returns false if the file
 * is missing or another user's.
 */
export function freshen(path: string): boolean {
  if (!statOf(path)) return false
  try {
    utimesSync(encodePath(path), new Date(), new Date())
    return true
  } catch {
    return false
  }
}

/** Files are named by their hash, so an existing `to` is kept if it can be freshened. */
function moveIntoPlace(files: FileWriter, from: string, to: string): void {
  if (freshen(to)) return
  try {
    files.withParentFolder(to, () => renameSync(encodePath(from), encodePath(to)))
  } catch (error) {
    throw toGitError(error, 'IO_ERROR')
  }
  keepTemporary(from)
}

/** Creates a `.keep` or `.promisor` file. Returns false if it already exists. */
function createMarker(files: FileWriter, path: string, text: string): boolean {
  try {
    files.withParentFolder(path, () =>
      writeFileSync(encodePath(path), encodeText(text), { flag: 'wx' }),
    )
  } catch (error) {
    if (systemCode(error) === 'EEXIST') return false
    // A full disk may allow the file but not its text, and a stray `.keep` keeps a pack for ever.
    ifPresent(path, unlinkSync)
    throw toGitError(error, 'IO_ERROR')
  }
  files.applySharedMode(path)
  return true
}
