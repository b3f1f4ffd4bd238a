// Removes what crashed processes, git's or ours, have left behind.
import { lstatSync, unlinkSync } from 'node:fs'
import { isId } from '../../object/id.js'
import { readShallow, shallowPath } from '../../store/disk/shallow.js'
import { ifPresent, listFolder, readText, statOf } from '../../store/files.js'
import { isTemporary } from '../../store/temporary-files.js'
import { TimeSlicer } from '../../util/time-slicer.js'
import { fanOutFolders, TRANSIENT_KEEP } from './object-files.js'
import type { ObjectFolder } from './object-folder.js'
import { filesUnder } from './roots.js'

const HOUR = 60 * 60 * 1000

/**
 * Removes temporary files that are older than `grace`. Any older than a day go, and any newer than
 * an hour stay, since a running push may own them.
 */
export async function removeStaleFiles(folder: ObjectFolder, grace: number): Promise<void> {
  const { commonDir } = folder.disk.context
  const expiry = Date.now() - Math.min(Math.max(grace, HOUR), 24 * HOUR)
  const slicer = new TimeSlicer(folder.options.signal)
  const isOld = (path: string): boolean =>
    (ifPresent(path, (name) => lstatSync(name))?.mtimeMs ?? Infinity) < expiry

  async function clear(dir: string, isLeftOver: (name: string) => boolean): Promise<void> {
    for (const path of listFolder(dir).flatMap((name) =>
      isLeftOver(name) ? `${dir}/${name}` : [],
    )) {
      if (!isOld(path) || isTemporary(path)) continue
      if ((await filesUnder(path)).every(isOld)) folder.remove(path)
    }
    if (slicer.due) await slicer.yield()
  }

  const packs = `${folder.path}/pack`
  for (const name of ['.', 'info', 'pack', ...fanOutFolders(folder.path)]) {
    const dir = name === '.' ? folder.path : `${folder.path}/${name}`
    await clear(dir, (file) => /^(?:tmp_|\.tmp-)/.test(file))
  }
  await clear(packs, (name) => isOrphan(packs, name))
  await clear(packs, (name) => isLeftKeepFile(packs, name))
  await clear(commonDir, (name) => name.startsWith('packed-refs.new-'))
  await clear(`${commonDir}/reftable`, (name) => name.endsWith('.ref.temp'))
}

/** Whether a file describes a pack that is gone. */
function isOrphan(dir: string, name: string): boolean {
  const [, checksum] = /^pack-(\w+)\.(?:idx|bitmap|rev|mtimes|promisor)$/.exec(name) ?? ['', '']
  return isId(checksum) && !statOf(`${dir}/pack-${checksum}.pack`)
}

/** Whether a file is the `.keep` of one of our pushes. Git's own are left, as `git gc` leaves them. */
function isLeftKeepFile(dir: string, name: string): boolean {
  const text = name.endsWith('.keep') ? readText(`${dir}/${name}`) : null
  return text !== null && text.startsWith('git-duplex ') && TRANSIENT_KEEP.test(text)
}

/** Removes the commits that were dropped from the list of shallow commits. */
export async function pruneShallow({ disk: { context }, repo }: ObjectFolder): Promise<void> {
  const path = shallowPath(context)
  const lock = statOf(path) && context.files.tryLock(path)
  if (!lock) return
  try {
    const ids = readShallow(context)
    const present = []
    for (const id of ids) if (await repo.objects.has(id)) present.push(`${id}\n`)
    if (present.length === ids.size) return
    if (present.length === 0) ifPresent(path, unlinkSync)
    else {
      await lock.write(present.join(''))
      lock.commit()
    }
  } finally {
    lock.discard()
  }
}
