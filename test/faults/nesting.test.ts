// No check of one pack can bound how deep trees nest, so deeper trees that get stored must do no
// harm.
import test from 'tape'
import { compact, initDfsRepository, memoryStore } from '../../dfs.js'
import { receivePack, uploadPack } from '../../index.js'
import { defaultLimits } from '../../lib/limits.js'
import { emptyRepository } from '../support/git.js'
import { openForTest } from '../support/history.js'
import { storePack } from '../support/indexing.js'
import { blob, idOf, tree } from '../support/packs.js'
import { failureOf, fetchPackFrom, objectCount, sendPackTo } from '../support/streams.js'
import { nestedTrees, packOfTrees } from './nesting.js'

test('trees pass that are nested just as deep as a walk allows', async (t) => {
  const storeNested = (depth) => storePack(packOfTrees(nestedTrees(depth))[0], { links: true })
  t.ok(await storeNested(defaultLimits.treeDepth + 1))
  t.match((await failureOf(storeNested(defaultLimits.treeDepth + 2))).message, /limits\.treeDepth/)
})

const limits = { treeDepth: 20 }
const trees = nestedTrees(36)
const flatTree = tree(...trees.map((each, at) => ['40000', `${100 + at}`, idOf(each)]))
const lower = packOfTrees(trees.slice(0, 18))
const methods = {
  'one flat tree that lists every tree': [packOfTrees(trees, { more: [flatTree] })],
  'one push on top of another': [lower, packOfTrees(trees.slice(18), { parents: [lower[1]] })],
}

for (const [method, pushes] of Object.entries(methods)) {
  test(`trees that get too deep by ${method} stop no fetch, push or compaction`, async (t) => {
    const inBlobs = await initDfsRepository(memoryStore(), 'r', { limits })
    for (const repo of [await openForTest(t, emptyRepository(), { limits }), inBlobs]) {
      // With a ref hidden, every id from a client is looked for by a walk.
      const options = { limits, hideRefs: ['refs/hidden'], allowWants: 'reachable' }
      const push = async (name, [pack, to]) =>
        (await sendPackTo(receivePack(repo, options), { commands: [{ name, to }] }, pack))
          .statuses[0]
      const count = async (want, depth?) =>
        objectCount((await fetchPackFrom(uploadPack(repo, options), { want: [want], depth })).pack)

      for (const each of pushes) await push('refs/heads/deep', each)
      t.equal(await count('deep', 1), trees.length + 2)
      t.equal(await count(idOf(blob(''))), 1)
      const next = packOfTrees([tree(['40000', 'b', idOf(trees[0])])])
      t.ok((await push('refs/heads/next', next))?.ok)
    }
    t.equal((await compact(inBlobs, { grace: 0 })).packs, 1)
  })
}
