// Putting packs and loose objects in place, in the order that lets git read at any moment.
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

/** Makes the pack at `temporary` one of those in `folder`. A pack counts once its index is there. */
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
 * Moves all that one object folder holds into another. No ref reaches a moved pack yet, so it gets
 * a `.keep` file lest `git repack` drop it; `keepFiles` collects those for the caller to remove.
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

/** Renews a file's age, which spares it from `git prune`. False if it is absent or another user's. */
export function freshen(path: string): boolean {
  if (!statOf(path)) return false
  try {
    utimesSync(encodePath(path), new Date(), new Date())
    return true
  } catch {
    return false
  }
}

/** A file that is there already will do, if it can be renewed: its name is the hash of what it holds. */
function moveIntoPlace(files: FileWriter, from: string, to: string): void {
  if (freshen(to)) return
  try {
    files.withParentFolder(to, () => renameSync(encodePath(from), encodePath(to)))
  } catch (error) {
    throw toGitError(error, 'IO_ERROR')
  }
  keepTemporary(from)
}

/** False if the file exists. */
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
