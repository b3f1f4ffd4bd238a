// The operations that are made to fail. Each works on the repository that `dir` holds as `storage`:
// files, reftable or blobs. The other end of the transfer is `remote`.
import { once } from 'node:events'
import { compact, openDfsRepository } from '../../dfs.js'
import { clone, daemon, fetch, openRepository, push } from '../../index.js'
import { folderStore } from './folder-store.js'

// A stale lock is not worth waiting for.
const config = ['core.filesRefLockTimeout=0', 'core.packedRefsTimeout=0', 'reftable.lockTimeout=0']

export const open = (storage, dir) =>
  storage === 'blobs' ? openDfsRepository(folderStore(dir), 'r') : openRepository(dir, { config })

async function using(storage, dir, work) {
  const repo = await open(storage, dir)
  return work(repo).finally(() => repo.close())
}

const fetching =
  (options) =>
  ({ storage, dir, remote }) =>
    using(storage, dir, (repo) => fetch(repo, remote, { refspecs: ['+refs/*:refs/*'], ...options }))

const pushing = (remote, url) => using('files', remote, (repo) => push(repo, url, { mirror: true }))

export const operations = {
  // Shallow and partial, it takes every step that a clone can.
  async clone({ storage, dir, remote }) {
    const options = { depth: 1, filter: 'blob:none' }
    if (storage === 'blobs') await using(storage, dir, (repo) => clone(remote, repo, options))
    else await (await clone(remote, dir, { ...options, refStorage: storage })).close()
    return []
  },
  fetch: fetching({ prune: true }),
  'deepening fetch': fetching({ depth: Infinity }),
  // Unless there is a `url` that leads to `dir`, this process is the server too.
  async receive({ storage, dir, remote, url }) {
    if (url || storage !== 'blobs') return pushing(remote, url ?? dir)
    let log
    const served = new Promise((resolve) => (log = resolve))
    const server = daemon({ open: () => open(storage, dir), allowPush: true, log })
    await once(server.listen(0, '127.0.0.1'), 'listening')
    return pushing(remote, `git://127.0.0.1:${server.address().port}/r`).finally(
      () => (server.close(), served),
    )
  },
  async compact({ storage, dir }) {
    await using(storage, dir, (repo) => compact(repo, { grace: 0 }))
    return []
  },
  async merge({ storage, dir }) {
    await using(storage, dir, (repo) => compact(repo, { auto: true }))
    return []
  },
}
