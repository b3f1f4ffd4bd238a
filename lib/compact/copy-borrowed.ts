// A push or a fetch may rely on a stored object that no ref reaches. A compaction that started
// meanwhile may drop that object, so the writer stores a copy of its own.
import { pipeline } from 'node:stream/promises'
import { GitError } from '../errors.js'
import { indexPack } from '../index-pack/index-pack.js'
import type { Command } from '../object/ref.js'
import { packObjects } from '../pack-objects/pack-objects.js'
import { openHistory, refTips, type WalkOptions } from '../revwalk/history.js'
import { findShortPath } from '../revwalk/relevant-haves.js'
import { selectByWalk } from '../revwalk/select-objects.js'
import { ObjectSelection } from '../revwalk/selection.js'
import type { Quarantine } from '../store/repository.js'

interface BorrowedOptions extends WalkOptions {
  /** Commits that will be shallow once the quarantine commits. */
  shallow?: readonly string[]
}

/** Whether an object is stored where no running compaction can delete it. */
type IsSafe = (id: string) => boolean

/**
 * Returns the `copyBorrowed` option of a quarantine's `commit`. It copies into the quarantine each
 * object that the commands need, that no ref reaches, and that is not safe. It throws `LOCKED` if
 * one is gone already.
 */
export function borrowedCopier(
  quarantine: Quarantine,
  commands: readonly Command[],
  { signal, limits, shallow }: BorrowedOptions,
): (isSafe: IsSafe) => Promise<void> {
  return async (isSafe) => {
    try {
      const objects = await findBorrowed(quarantine, commands, isSafe, { signal, limits, shallow })
      if (objects.length === 0) return
      const indexer = indexPack(quarantine, { signal, limits, threads: 0 })
      await pipeline(packObjects(quarantine, { objects, signal, limits }), indexer)
    } catch (cause) {
      if (!(cause instanceof GitError && cause.code === 'MISSING_OBJECT')) throw cause
      const message = 'a compaction has just dropped objects that this needs; try again'
      throw new GitError('LOCKED', message, { cause })
    }
  }
}

async function findBorrowed(
  quarantine: Quarantine,
  commands: readonly Command[],
  isSafe: IsSafe,
  options: BorrowedOptions,
): Promise<string[]> {
  const history = await openHistory(quarantine, options, options.shallow)
  const { objects, slicer } = history
  // Objects are absent by design in a partial clone, and compaction drops none there.
  if (objects.packs.some(({ promisor }) => promisor)) return []
  const known = new Set<number>()
  for await (const id of refTips(quarantine)) known.add(objects.numberOf(id))
  const want = await history.numberAll(commands.flatMap(({ to }) => to ?? []))
  const have = (await findShortPath(history, want, known))?.ends ?? [...known]
  const selection = new ObjectSelection(objects)
  await selectByWalk(history, selection, { want, have })

  const borrowed: string[] = []
  for (const object of selection.toSend.objects) {
    const id = objects.id(object)
    if (!isSafe(id)) borrowed.push(id)
    if (slicer.due) await slicer.yield()
  }
  return borrowed
}
