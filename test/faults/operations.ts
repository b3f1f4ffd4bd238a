// The operations that are made to fail: each works on `dir`, and talks to `far` or is talked to by it.
import { clone, fetch, openRepository, push } from '../../index.js'

// A stale lock is not worth waiting for.
const config = ['core.filesRefLockTimeout=0', 'core.packedRefsTimeout=0']

async function using(dir, work) {
  const repo = await openRepository(dir, { config })
  return work(repo).finally(() => repo.close())
}

const fetching = (options) => (dir, far) =>
  using(dir, (repo) => fetch(repo, far, { refspecs: ['+refs/*:refs/*'], ...options }))

export const operations = {
  // Shallow and partial, it takes every step that a clone can.
  async clone(dir, far) {
    await (await clone(far, dir, { depth: 1, filter: 'blob:none' })).close()
    return []
  },
  fetch: fetching({ prune: true }),
  'deepening fetch': fetching({ depth: Infinity }),
  // A path is served in this process, by `receivePack`.
  receive: (dir, far) => using(far, (repo) => push(repo, dir, { mirror: true })),
}
