// The files that only make reading faster: the commit-graph, the bitmap and the reverse index.
import { buildBitmap } from '../../pack-objects/build-bitmap.js'
import type { History } from '../../revwalk/history.js'
import { readLines } from '../../store/files.js'
import { syncPath } from '../../store/pending-file.js'
import { buildCommitGraph } from '../build-commit-graph.js'
import { siblingOf } from './object-files.js'
import type { ObjectFolder } from './object-folder.js'
import { formatPackTable } from './pack-tables.js'

/**
 * Replaces the commit-graph and any chain of them, or removes them if there is to be none. Git takes
 * a listed commit to exist, so this must precede the dropping of objects.
 */
export async function writeCommitGraph(
  folder: ObjectFolder,
  history: History,
  tips: Iterable<string>,
): Promise<void> {
  const { config, commonDir } = folder.disk.context
  const path = `${folder.path}/info/commit-graph`
  const isWanted =
    config.getBoolean('gc.writeCommitGraph') !== false &&
    config.getBoolean('core.commitGraph') !== false &&
    readLines(`${commonDir}/info/grafts`).length === 0
  const graph = isWanted ? await buildCommitGraph(history, tips) : null
  if (graph) await folder.write(path, graph)
  else folder.remove(path)
  folder.remove(`${path}s/commit-graph-chain`)
  folder.remove(`${path}s`)
  await syncPath(`${folder.path}/info`)
}

/** Writes a pack's reverse index, and its bitmap if the pack has all that the tips reach. */
export async function writeBitmap(
  folder: ObjectFolder,
  path: string,
  tips: Iterable<string>,
): Promise<void> {
  const { repo, options } = folder
  const pack = (await folder.packs()).get(path)
  if (!pack) return
  const { reader } = pack
  const isWanted = repo.config.getBoolean('repack.writeBitmaps') !== false
  const bitmap = isWanted ? await buildBitmap(repo, pack, tips, options) : null
  if (bitmap) await folder.write(siblingOf(path, 'bitmap'), bitmap)
  const { positions } = await reader.reverseIndex()
  await folder.write(siblingOf(path, 'rev'), formatPackTable('rev', reader.index, positions))
}
