import { freshen } from '../../store/disk/objects/install.js'
import { statOf } from '../../store/files.js'
import { each } from '../../util/time-slicer.js'
import type { LooseFile, PackFile } from './object-files.js'
import type { ObjectFolder } from './object-folder.js'

/**
 * Replaces packs and loose objects by one pack, and drops nothing. The new pack is as old as the
 * newest of them. Either all of the packs are promisor packs, or none is.
 */
export async function mergeFiles(
  folder: ObjectFolder,
  listed: readonly PackFile[],
  loose: readonly LooseFile[] = [],
): Promise<void> {
  const open = await folder.packs()
  // Oldest first: a later pack may repeat an object whole, as the base that completed a thin pack.
  const packs = listed.filter(({ path }) => open.has(path)).sort((a, b) => a.modified - b.modified)
  if (packs.length < 2 && loose.length === 0) return
  const history = await folder.history(packs.flatMap(({ path }) => open.get(path) ?? []))
  const { objects: table, slicer } = history
  for (const { index } of table.packs.slice(1).map(({ reader }) => reader)) {
    await each(range(index.count), slicer, (at) => table.number(index.bytes, index.idAt(at)))
  }
  await history.numberAll(loose.map(({ id }) => id))

  const files = [...packs, ...loose]
  const merged = await folder.packAll(history, range(table.mainCount + table.others.size), {
    modified: files.reduce((newest, { modified }) => Math.max(newest, modified), 0),
    promisor: packs.some(({ promisor }) => promisor),
  })
  if (!merged) return
  await folder.prepareRemoval(files)
  await each(files, slicer, ({ path, modified }) => {
    if (path !== merged && (statOf(path)?.mtimeMs ?? 0) > modified) freshen(merged)
  })
  await folder.removeCopied(files)
}

export function* range(count: number): Iterable<number> {
  for (let number = 0; number < count; number++) yield number
}
