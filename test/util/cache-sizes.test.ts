import test from 'tape'
import { initDfsRepository, memoryStore, openDfsRepository } from '../../dfs.js'
import { setCacheSizes } from '../../index.js'
import { CachedFile } from '../../lib/pack/read/cached-file.js'
import { loadConfig } from '../../lib/store/config/load.js'
import { cacheSizesInConfig } from '../../lib/store/config/settings.js'
import { asOtherProcess, importRepository } from '../support/blob-stores.js'
import { cli, git, sampleRepository } from '../support/git.js'
import { openForTest } from '../support/history.js'
import { packToBuffer } from '../support/packing.js'
import { scratch } from '../support/sandbox.js'

const defaults = setCacheSizes({})
const zeros = Object.fromEntries(Object.keys(defaults).map((name) => [name, 0]))
const source = sampleRepository()
git(source, 'gc')
const want = [git(source, 'rev-parse', 'main')]

test('a new size applies at once, to files that are open too', async (t) => {
  t.teardown(() => setCacheSizes(defaults))
  let reads = 0
  const read = async (_, length) => (reads++, Buffer.alloc(length))
  const file = new CachedFile({ name: 'a', size: 8192, blockSize: 4096, readAhead: 0, read })
  async function readsOfThree() {
    reads = 0
    for (let round = 0; round < 3; round++) await file.read(0, 10)
    return reads
  }
  t.equal(await readsOfThree(), 1)
  t.equal(setCacheSizes({ packBlocks: 0 }).packBlocks, 0)
  t.equal(await readsOfThree(), 3)
  setCacheSizes(defaults)
  t.equal(await readsOfThree(), 1)
})

test('with every cache at 0, a pack from disk is the same', async (t) => {
  t.teardown(() => setCacheSizes(defaults))
  const pack = async () => packToBuffer(await openForTest(t, source), { want, reuseDeltas: false })
  const expected = await pack()
  setCacheSizes(zeros)
  t.same([await pack(), await pack()], [expected, expected])
})

test("a blob store's files are read again once their caches are 0", async (t) => {
  t.teardown(() => setCacheSizes(defaults))
  const [store, keys] = [memoryStore(), []]
  await importRepository(await initDfsRepository(store, 'r'), source)
  const counted = asOtherProcess(store, ({ key }, send) => (keys.push(key), send()))
  async function filesRead() {
    keys.length = 0
    await packToBuffer(await openDfsRepository(counted, 'r'), { want })
    return [...new Set(keys.flatMap((key) => /\.(idx|pack)$/.exec(key)?.[1] ?? []))].sort()
  }
  t.same([await filesRead(), await filesRead()], [['idx', 'pack'], []])
  setCacheSizes({ storeBlocks: 0 })
  t.same(await filesRead(), ['pack'])
  setCacheSizes({ storeFiles: 0 })
  t.same(await filesRead(), ['idx', 'pack'])
})

test('a bad size changes nothing', async (t) => {
  for (const bad of [
    { pakBlocks: 1 },
    { selections: -1 },
    { selections: '1m' },
    { selections: 0.5 },
  ])
    t.throws(() => setCacheSizes({ deltaBases: 1, ...bad }), /is not a cache size; give a whole/)
  t.same(setCacheSizes({}), defaults)
})

test("the command reads git's two settings, and duplex.cache.* for every cache", async (t) => {
  const read = (...overrides) => cacheSizesInConfig(loadConfig({ overrides }))
  t.same(
    read('core.packedGitLimit=1m', 'core.deltaBaseCacheLimit=2k', 'duplex.cache.selections=3'),
    {
      packBlocks: 2 ** 20,
      deltaBases: 2048,
      selections: 3,
    },
  )
  t.equal(read('duplex.cache.deltaBases=1', 'core.deltaBaseCacheLimit=2').deltaBases, 1)
  for (const [setting, message] of [
    ['duplex.cache.other=1', /is no cache; use one of packBlocks, /],
    ['core.packedGitLimit=-1', /core\.packedGitLimit must be 0 or more/],
  ])
    t.match((await cli(['-c', setting, 'ls-remote', source])).stderr, message)
})

test('only so many small repositories keep their packs cached', async (t) => {
  t.teardown(() => setCacheSizes(defaults))
  setCacheSizes({ packIndexes: 16 << 20 })
  const dirs = [source, scratch(), scratch()]
  for (const dir of dirs.slice(1)) git('.', 'clone', '--mirror', source, dir)
  const packOf = async (dir) => (await (await openForTest(t, dir)).objects.packs())[0]
  const first = await packOf(dirs[0])
  await packOf(dirs[1])
  t.ok(first === (await packOf(dirs[0])), 'two fit')
  for (const dir of dirs.slice(1)) await packOf(dir)
  t.ok(first !== (await packOf(dirs[0])), 'three do not')
})
