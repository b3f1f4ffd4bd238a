import { writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { pipeline } from 'node:stream/promises'
import test from 'tape'
import { compact, initDfsRepository, memoryStore, openDfsRepository } from '../../dfs.js'
import { indexPack } from '../../index.js'
import { packObjects } from '../../lib/pack-objects/pack-objects.js'
import { findDisconnected } from '../../lib/revwalk/connectivity.js'
import { addSamplePack, collect, rejectionOf, samplePack } from '../store/conformance.js'
import {
  beforeRequest,
  commitFile,
  asOtherProcess,
  filesOf,
  importRepository,
} from '../support/blob-stores.js'
import { isManifestWrite, manifestOf, pushFile, verifiedRefs } from '../support/blob-stores.js'
import { emptyRepository, git, gitBytes } from '../support/git.js'
import { objectsOf, randomHistory, seededRandom } from '../support/history.js'

const HOUR = 3_600_000
const grace = HOUR

/** A store whose clock is far from ours, and advances only when the test sets it. */
function storeWithClock() {
  const store = memoryStore()
  const times = new Map()
  const timed = {
    ...store,
    now: 5 * HOUR,
    put: (key, content) => (times.set(key, timed.now), store.put(key, content)),
    list: (prefix) => store.list(prefix).map(({ key }) => ({ key, time: times.get(key) ?? 0 })),
  }
  return timed
}

/** `main`, and the commit of a branch that has been deleted. */
async function start() {
  const store = storeWithClock()
  const repo = await initDfsRepository(store, 'r', { initialBranch: 'main', maxAge: 0 })
  const { id: main } = await pushFile(repo, 'main', 'main')
  const { id: dead } = await pushFile(repo, 'dead', 'dead', main)
  await repo.refs.update([{ name: 'refs/heads/dead', to: null }])
  const open = (around?) =>
    openDfsRepository(asOtherProcess(store, around), 'r', { maxAge: Infinity })
  const has = async (id) => (await open()).objects.has(id)
  return { store, repo, main, dead, open, has }
}

for (const format of ['sha1', 'sha256']) {
  test(`compaction leaves one ${format} pack of just what refs reach, with a bitmap that git accepts`, async (t) => {
    const { dir } = randomHistory(3, { format })
    const store = memoryStore()
    const repo = await initDfsRepository(store, 'r', { objectFormat: format })
    await importRepository(repo, dir)
    const all = objectsOf(dir, '--all')
    const { id } = await pushFile(repo, 'gone', 'gone')
    await repo.refs.update(Array.from({ length: 400 }, (_, n) => ({ name: `refs/x/${n}`, to: id })))
    await repo.refs.update([{ name: 'refs/heads/gone', to: null }])
    await repo.refs.update(
      Array.from({ length: 400 }, (_, n) => ({ name: `refs/x/${n}`, to: null })),
    )
    const refs = await verifiedRefs(store)

    const { packs, dropped } = await compact(repo, { grace: 0 })
    const manifest = await manifestOf(store)
    t.deepEqual(
      [packs, dropped, manifest.tables.length, manifest.packs[0].source],
      [1, 3, 1, 'compact'],
    )
    t.deepEqual(await verifiedRefs(store, { checkWithGit: true }), refs)
    const copy = emptyRepository({ format })
    for (const file of await filesOf(store)) {
      writeFileSync(
        join(copy, 'objects/pack', `pack-${file}`),
        (await store.get(`r/files/${file}`)).data,
      )
    }
    t.deepEqual(
      git(copy, 'cat-file', '--batch-all-objects', '--batch-check=%(objectname)').split('\n'),
      all,
    )
    t.doesNotThrow(() => gitBytes(copy, ['rev-list', '--test-bitmap', refs.main]))

    const watched = asOtherProcess(store)
    const pack = packObjects(await openDfsRepository(watched, 'r'), { want: Object.values(refs) })
    await collect(pack)
    t.ok(
      watched.requests.some(({ key }) => key.endsWith('.bitmap')),
      'a clone reads the bitmap',
    )
    t.equal(pack.statistics.packReused, all.length, 'and is sent the pack as it is')
  })
}

test('a compaction with nothing to do changes nothing', async (t) => {
  const { store, repo } = await start()
  await compact(repo, { grace: 0 })
  const manifest = await manifestOf(store)
  t.deepEqual(await compact(repo, { grace: 0 }), { packs: 1, dropped: 0, deleted: 0 })
  t.deepEqual(await manifestOf(store), manifest)
  await repo.refs.update([{ name: 'refs/heads/main', to: null }])
  t.deepEqual(await compact(repo, { grace: 0 }), { packs: 0, dropped: 3, deleted: 3 })
  t.deepEqual(await compact(repo), { packs: 0, dropped: 0, deleted: 0 })
})

test("replaced files stay for the grace period by the store's clock, however old they are", async (t) => {
  const { store, repo, dead, open } = await start()
  store.now += 100 * HOUR
  const reader = await open()
  t.deepEqual(await compact(repo, { grace }), { packs: 1, dropped: 3, deleted: 0 })
  store.now += grace - 1
  t.equal((await compact(repo, { grace })).deleted, 0)
  t.equal((await reader.objects.read(dead)).type, 'commit', 'a running clone reads on')
  store.now += 1
  t.equal((await compact(repo, { grace })).deleted, 4)
  t.equal((await filesOf(store)).length, 3)
})

test('abandoned files are deleted after two grace periods, and unknown files are kept', async (t) => {
  const { store, repo, main } = await start()
  await compact(repo, { grace: 0 })
  const inner = await initDfsRepository(store, 'r/files')
  const { id } = await pushFile(inner, 'main', 'inner')
  await store.put('r/files/notes.pack', [Buffer.from('mine')])
  t.notOk((await pushFile(repo, 'main/below', 'refused')).ok)
  const deleted = []
  for (let round = 0; round < 4; round++, store.now += grace) {
    deleted.push((await compact(repo, { grace })).deleted)
  }
  t.deepEqual(deleted, [0, 0, 2, 0])
  t.ok(await store.get('r/files/notes.pack'))
  t.deepEqual(
    [await verifiedRefs(store), await verifiedRefs(store, { name: 'r/files' })],
    [{ main }, { main: id }],
  )
})

test('objects stored with no ref, and what they reach, are kept for the grace period only', async (t) => {
  const { store, repo, dead, has } = await start()
  const early = await commitFile(repo, 'early', dead)
  t.equal((await compact(repo, { grace })).dropped, 0)
  store.now += grace / 2
  const late = await commitFile(repo, 'late')
  t.equal((await compact(repo, { grace })).dropped, 0)
  store.now += grace / 2
  t.equal((await compact(repo, { grace })).dropped, 6)
  t.deepEqual(await Promise.all([early, dead, late].map(has)), [false, false, true])
  await repo.refs.update([{ name: 'refs/heads/late', to: late }])
  t.equal((await verifiedRefs(store)).late, late)
})

test('an object that names a missing one does not stop a compaction', async (t) => {
  const { repo, has } = await start()
  const id = await commitFile(repo, 'broken', '1'.repeat(40))
  await compact(repo, { grace })
  t.ok(await has(id))
  await compact(repo, { grace: 0 })
  t.notOk(await has(id))
})

test('a write during a compaction keeps the garbage that it needs, and only then', async (t) => {
  const writes = {
    'a push on top of garbage': [0, ({ repo, dead }) => pushFile(repo, 'new', 'new', dead)],
    'a ref to garbage': [
      0,
      ({ repo, dead }) => repo.refs.update([{ name: 'refs/tags/t', to: dead }]),
    ],
    'a detached HEAD': [0, ({ repo, dead }) => repo.refs.detachHead(dead)],
    'a commit with no ref yet': [0, ({ repo, dead }) => commitFile(repo, 'new', dead)],
    'a push on top of main': [3, ({ repo, main }) => pushFile(repo, 'main', 'new', main)],
  }
  for (const [name, [expected, write]] of Object.entries(writes)) {
    const made = await start()
    const compactor = await made.open(beforeRequest(isManifestWrite, () => write(made)))
    const { dropped } = await compact(compactor, { grace })
    t.deepEqual([dropped, await made.has(made.dead)], [expected, expected === 0], name)
    await verifiedRefs(made.store)
  }
})

test('a compaction ends even if it loses every race while it checks', async (t) => {
  const { store, repo, open } = await start()
  let races = 0
  const compactor = await open(async (request, send) => {
    if (isManifestWrite(request) && races++ < 10) await repo.config.set({ 'a.b': String(races) })
    return send()
  })
  t.deepEqual(await compact(compactor, { grace }), { packs: 2, dropped: 0, deleted: 0 })
  t.equal((await compact(repo, { grace })).dropped, 3)
  await verifiedRefs(store)
})

test('a push is refused if a compaction has just dropped what it needs, and only then', async (t) => {
  for (const parent of ['dead', 'main']) {
    const made = await start()
    const pusher = await made.open(
      beforeRequest(isManifestWrite, () => compact(made.repo, { grace })),
    )
    const { id, reason } = await pushFile(pusher, 'new', 'new', made[parent])
    if (parent === 'dead') t.match(reason, /compaction has just dropped.*try again/)
    t.equal((await verifiedRefs(made.store)).new, parent === 'dead' ? undefined : id)
  }
})

test('a ref is not set to an object that a compaction has just dropped', async (t) => {
  const { store, repo, main, dead, open } = await start()
  const writer = await open(beforeRequest(isManifestWrite, () => compact(repo, { grace })))
  t.notOk((await writer.refs.update([{ name: 'refs/heads/back', to: dead }]))[0].ok)
  t.deepEqual(await verifiedRefs(store), { main })
})

test('a push whose files were swept before it could commit uploads them again', async (t) => {
  const { store, repo, main, open } = await start()
  const pusher = await open(beforeRequest(isManifestWrite, () => compact(repo, { grace: 0 })))
  const { id } = await pushFile(pusher, 'main', 'slow', main)
  t.deepEqual(await verifiedRefs(store), { main: id })
})

test('of two compactions at once, the later one fails', async (t) => {
  const { store, repo, main, open } = await start()
  const slow = await open(beforeRequest(isManifestWrite, () => compact(repo, { grace })))
  t.equal((await rejectionOf(compact(slow, { grace }))).code, 'LOCKED')
  t.deepEqual([await verifiedRefs(store), (await manifestOf(store)).packs.length], [{ main }, 1])
})

test('shallow and partial repositories are merged, and lose no object', async (t) => {
  const shallow = await start()
  const quarantine = await shallow.repo.quarantine()
  await quarantine.commit([], { shallow: [shallow.main] })
  t.deepEqual(await compact(shallow.repo, { grace: 0 }), { packs: 1, dropped: 0, deleted: 4 })
  const partial = await start()
  await addSamplePack(partial.repo, samplePack(), { promisor: '' })
  await compact(partial.repo, { grace: 0 })
  t.deepEqual(
    (await manifestOf(partial.store)).packs.map(({ promisor }) => promisor),
    [true, undefined],
  )
  t.ok((await shallow.has(shallow.dead)) && (await partial.has(partial.dead)))
})

test('a damaged pack stops a compaction before it changes anything', async (t) => {
  const { store, open } = await start()
  const manifest = await manifestOf(store)
  const key = `r/files/${manifest.packs[0].name}.pack`
  await store.put(key, [(await store.get(key)).data.fill(0xff, 16, 18)])
  t.equal((await rejectionOf(compact(await open(), { grace: 0 }))).code, 'CORRUPT_PACK')
  t.deepEqual(await manifestOf(store), manifest)
})

test('a damaged pack is replaced if another has an intact copy of the object', async (t) => {
  const { store, open, main } = await start()
  await compact(await open(), { grace: 0 })
  const repo = await open()
  const [{ reader }] = await repo.objects.packs()
  const offset = reader.index.offset(reader.index.findHex(main))
  await pipeline(packObjects(repo, { objects: [main] }), indexPack(repo))
  const [damaged, ...others] = (await manifestOf(store)).packs
  const key = `r/files/${damaged.name}.pack`
  await store.put(key, [(await store.get(key)).data.fill(0xff, offset + 10, offset + 14)])
  await compact(await open(), { grace: 0 })
  const { packs } = await manifestOf(store)
  t.same([others.length, packs.map(({ checksum }) => checksum)], [1, [damaged.checksum]])
  t.equal((await (await open()).objects.read(main)).type, 'commit')
})

test('pushes, deletions and compactions in any order keep every acknowledged ref whole', async (t) => {
  for (let seed = 0; seed < 4; seed++) {
    const random = seededRandom(seed)
    const { store, main } = await start()
    const jitter = async (request, send) => {
      for (let turns = random(30) * random(3); turns > 0; turns--) await new Promise(setImmediate)
      return send()
    }
    const [commits, expected] = [[main], { main }]
    const tolerated = (error) => {
      if (!/is gone|compaction/.test(error.message)) throw error
      return {}
    }
    async function pusher(branch) {
      const own = asOtherProcess(store, jitter)
      for (let n = 0; n < 20; n++) {
        const repo = await openDfsRepository(own, 'r', { maxAge: Infinity })
        // Like a server, this needs the parent's whole history: an unreachable commit may lack it.
        const isWhole = async (id) => (await findDisconnected(repo, [id])).size === 0
        const push = async (parent = random.pick(commits)) =>
          pushFile(repo, branch, `${branch} ${n}`, (await isWhole(parent)) ? parent : main)
        const { ok, id } = await push().catch(tolerated)
        if (ok) commits.push((expected[branch] = id))
        await repo.close()
      }
    }
    let isOver = false
    async function compactor() {
      const repo = await openDfsRepository(asOtherProcess(store, jitter), 'r')
      let dropped = 0
      while (!isOver) dropped += (await compact(repo, { grace: 0 }).catch(tolerated)).dropped ?? 0
      return dropped
    }
    const compacting = compactor()
    await Promise.all(['a', 'b', 'c'].map(pusher)).finally(() => (isOver = true))
    await compacting
    t.deepEqual(
      await verifiedRefs(store, { checkWithGit: true }),
      expected,
      `${commits.length} commits`,
    )
  }
})
