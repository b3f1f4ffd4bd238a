import { join } from 'node:path'
import { listFolder, readLines, statOf } from '../../files.js'
import { resolveAndRelease } from '../../refs/resolve.js'
import { byName, mergeLayers } from '../../refs/sorted-batches.js'
import { isPerWorkTree, type RefStorage, type RefView, type StoredRef } from '../../refs/storage.js'
import type { DiskContext } from '../context.js'

const [OWN, SHARED] = [0, 1]

/**
 * The refs of a linked work tree: per-work-tree refs such as HEAD are in `own`, the rest in
 * `shared`.
 */
export function workTreeRefStorage(own: RefStorage, shared: RefStorage): RefStorage {
  async function openBoth<T extends RefView>(
    open: (storage: RefStorage) => Promise<T>,
  ): Promise<T[]> {
    const first = await open(own)
    try {
      return [first, await open(shared)]
    } catch (error) {
      await first.release()
      throw error
    }
  }
  const storageIndexOf = (name: string): number => (isPerWorkTree(name) ? OWN : SHARED)

  function combine(views: RefView[]): RefView {
    async function* scanOne(index: number, prefix: string): AsyncIterable<StoredRef[]> {
      for await (const batch of views[index].scan(prefix)) {
        yield batch.filter(({ name }) => storageIndexOf(name) === index)
      }
    }
    return {
      read: (name) => views[storageIndexOf(name)].read(name),
      scan: (prefix) => mergeLayers([scanOne(OWN, prefix), scanOne(SHARED, prefix)], byName),
      async release() {
        for (const view of views) await view.release()
      },
    }
  }

  return {
    view: async () => combine(await openBoth((storage) => storage.view())),
    async begin(count) {
      const transactions = await openBoth((storage) => storage.begin(storage === own ? 1 : count))
      return {
        ...combine(transactions),
        lock: (name) => transactions[storageIndexOf(name)].lock?.(name),
        async commit(changes, identity) {
          const failures = []
          for (const index of [SHARED, OWN]) {
            const selected = changes.filter(({ name }) => storageIndexOf(name) === index)
            const result = await transactions[index].commit(selected, identity)
            if (result === 'retry') return result
            failures.push(...result)
          }
          return new Map(failures)
        },
      }
    },
  }
}

/** The branches that work trees have checked out, or will return to after a rebase or a bisection. */
export async function checkedOutBranches(
  { commonDir, isBare, limits }: DiskContext,
  storageOf: (gitDir: string) => RefStorage,
): Promise<Set<string>> {
  const linked = listFolder(join(commonDir, 'worktrees'))
    .map((name) => join(commonDir, 'worktrees', name))
    .filter((dir) => statOf(join(dir, 'gitdir')))
  const branches = new Set<string>()
  for (const dir of isBare ? linked : [commonDir, ...linked]) {
    const head = await resolveAndRelease(await storageOf(dir).view(), 'HEAD', limits)
    const names = [
      head.name,
      ...readLines(join(dir, 'rebase-merge/head-name')),
      ...readLines(join(dir, 'rebase-merge/update-refs')),
      ...readLines(join(dir, 'rebase-apply/head-name')),
      ...readLines(join(dir, 'BISECT_START')).map((name) => `refs/heads/${name}`),
    ]
    for (const name of names) if (name.startsWith('refs/')) branches.add(name)
  }
  return branches
}
