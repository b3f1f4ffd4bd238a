// Computes a pack's reachability bitmaps. pack/bitmap.ts has the file format.
import { type Bitmap, bitmapTypes, formatBitmap } from '../pack/bitmap.js'
import { createBits, encodeEwah, setBit, xorEwah } from '../pack/ewah.js'
import { selectByBitmap } from '../revwalk/bitmap-walk.js'
import { commitRange } from '../revwalk/commit-range.js'
import { type CommitNode, History, type WalkOptions } from '../revwalk/history.js'
import { ObjectTable } from '../revwalk/object-table.js'
import { selectByWalk } from '../revwalk/select-objects.js'
import { ObjectSelection } from '../revwalk/selection.js'
import type { Repository, StoredPack } from '../store/repository.js'
import { each } from '../util/time-slicer.js'

/** This many of the newest tips get a bitmap each. */
const MAX_TIPS = 32
/** So do this many that have no child, however old. A full clone must walk the trees of the rest. */
const MAX_CHILDLESS_TIPS = 64
/** Other commits get one at intervals, which grow from `MIN_GAP` to `MAX_GAP` commits. */
const MIN_GAP = 16
const MAX_GAP = 4096

/**
 * Returns the `.bitmap` file for one of a repository's packs. Null if the repository is shallow, or
 * the pack lacks an object that the tips' commits reach, since the format cannot represent that.
 */
export async function buildBitmap(
  repo: Repository,
  pack: StoredPack,
  tips: Iterable<string>,
  options: WalkOptions = {},
): Promise<Buffer | null> {
  if ((await repo.shallow()).size > 0) return null
  const history = new History(new ObjectTable(repo, [pack]), [], options)
  const { slicer } = history
  const { reader } = pack
  const { count, format, packChecksum: checksum } = reader.index
  const { ranks, offsets } = await reader.reverseIndex()

  const types = bitmapTypes.map(() => createBits(count))
  for (let rank = 0; rank < count; rank++) {
    setBit(types[bitmapTypes.indexOf(await reader.type(offsets[rank]))], rank)
    if (slicer.due) await slicer.yield()
  }

  const commits = new Map<number, Buffer>()
  const names = new Int32Array(count)
  const partial: Bitmap = {
    types,
    nameHash: (position) => names[position],
    reachableFrom(position) {
      const encoded = commits.get(position)
      if (!encoded) return null
      const bits = createBits(count)
      xorEwah(bits, encoded)
      return bits
    },
  }
  // Oldest first, so that each walk ends at the bitmaps before it.
  for (const { object } of (await chooseCommits(history, await history.findAll(tips))).reverse()) {
    const selection = new ObjectSelection(history.objects)
    await selectByBitmap(history, selection, [object], partial)
    await selectByWalk(history, selection, { want: [object] })
    const { objects, nameHashes: found } = selection.toSend
    const bits = createBits(count)
    for (let at = 0; at < objects.length; at++) {
      const position = objects[at]
      if (position >= count) return null
      setBit(bits, ranks[position])
      names[position] = found[at]
      if (at % 16384 === 0 && slicer.due) await slicer.yield()
    }
    commits.set(object, encodeEwah(bits))
  }
  return formatBitmap({ types, commits, names }, { format, checksum, count })
}

async function chooseCommits(history: History, tips: CommitNode[]): Promise<CommitNode[]> {
  const byAge = tips.toSorted((a, b) => b.time - a.time)
  const { commits } = await commitRange(history, tips, [])
  const childless = new Set(byAge)
  await each(commits, history.slicer, ({ parents }) => {
    for (const parent of parents) childless.delete(parent)
  })
  const chosen = new Set([
    ...byAge.slice(0, MAX_TIPS),
    ...[...childless].slice(0, MAX_CHILDLESS_TIPS),
  ])
  let next = MIN_GAP
  return commits.filter((commit, at) => {
    if (at < next) return chosen.has(commit)
    next += Math.min(Math.max(MIN_GAP, at >> 2), MAX_GAP)
    return true
  })
}
