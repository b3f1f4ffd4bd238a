// A repository in a blob store still spools its packs to the local disk, which may be full.
import { watchingDisk } from './disk.js'
import { readdirSync } from 'node:fs'
import test from 'tape'
import { scratch } from '../support/sandbox.js'

// These load the library, so disk.ts must have wrapped `fs` before them.
const { compact, initDfsRepository, memoryStore } = await import('../../dfs.js')
const { GitError } = await import('../../index.js')
const { pushFile, verifiedRefs } = await import('../support/blob-stores.js')

const temporary = (process.env.TMPDIR = scratch())

for (const [name, work] of Object.entries({
  push: (repo, tip) => pushFile(repo, 'main', 'third', tip),
  compaction: (repo) => compact(repo),
})) {
  test(`a ${name} that fills the local disk at any step says so, and changes nothing`, async (t) => {
    const store = memoryStore()
    const repo = await initDfsRepository(store, 'r')
    const { id } = await pushFile(
      repo,
      'main',
      'second',
      (await pushFile(repo, 'main', 'first')).id,
    )
    const before = await verifiedRefs(store)
    let step = 0
    for (; ; step++) {
      let count = 0
      const isFull = (needsSpace) => needsSpace && count++ >= step
      const outcome = await watchingDisk(isFull, () => work(repo, id)).catch((error) => error)
      if (!(outcome instanceof Error)) break
      t.ok(outcome instanceof GitError && /no space left/.test(outcome.message), outcome.message)
      t.same([await verifiedRefs(store), readdirSync(temporary)], [before, []])
    }
    t.ok(step > 1, `it works once there is room, after ${step} steps`)
    await repo.close()
  })
}
