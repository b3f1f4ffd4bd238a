import { readdirSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import test from 'tape'
import { compact, initDfsRepository, memoryStore, openDfsRepository } from '../../dfs.js'
import { clone, fetch, indexPack, push } from '../../index.js'
import {
  beforeRequest,
  commitFile,
  asOtherProcess,
  filesOf,
  importRepository,
} from '../support/blob-stores.js'
import { isManifestWrite, manifestOf, pushFile, verifiedRefs } from '../support/blob-stores.js'
import { addCommits, emptyRepository, fsck, git, refsOf, sampleRepository } from '../support/git.js'
import { gitAsync, ourHttp } from '../support/our-servers.js'
import { blob, buildPack, incompressibleBytes } from '../support/packs.js'
import { scratch } from '../support/sandbox.js'
import { collect, rejectionOf, namesOf } from '../store/conformance.js'

async function start(options?) {
  const store = memoryStore()
  const watched = asOtherProcess(store)
  const repo = await initDfsRepository(watched, 'r', { initialBranch: 'main', ...options })
  watched.requests.length = 0
  return { store, watched, repo, rival: await openDfsRepository(store, 'r', { maxAge: 0 }) }
}

test('a repository is made once, even in a race, and the error for a missing one names it', async (t) => {
  const store = memoryStore()
  const missing = await rejectionOf(openDfsRepository(store, 'a/b.git'))
  t.deepEqual(
    [missing.code, missing.message],
    ['NOT_FOUND', "there is no repository at 'memory:a/b.git'"],
  )
  const racers = [1, 2, 3].map(() =>
    rejectionOf(initDfsRepository(asOtherProcess(store), 'a/b.git')),
  )
  t.deepEqual((await Promise.all(racers)).map(({ code }) => code).sort(), [
    'EXISTS',
    'EXISTS',
    'no failure',
  ])
  for (const name of [
    '/a',
    'a/',
    'a//b',
    'a/../b',
    '.',
    'a\nb',
    '\udc80',
    'x'.repeat(1000),
    undefined,
  ]) {
    t.equal(
      (await rejectionOf(initDfsRepository(store, name))).code,
      'INVALID_ARGUMENT',
      JSON.stringify(name)?.slice(0, 9),
    )
  }
})

test('clone, fetch, push and the server work on it as on disk', async (t) => {
  const [source, pushed, cloned] = [sampleRepository(), emptyRepository(), scratch()]
  const { store, repo } = await start()
  await clone(source, repo, { mirror: true, depth: 2 })
  t.ok((await manifestOf(store)).shallow.length > 0)
  addCommits(source, 2)
  await fetch(repo, 'origin', { unshallow: true })
  t.deepEqual((await manifestOf(store)).shallow, [])
  await compact(repo, { grace: 0 })
  await push(repo, pushed, { mirror: true })
  const { url } = await ourHttp({ open: () => openDfsRepository(store, 'r') })
  await gitAsync('.', 'clone', '--mirror', url('/r'), cloned)
  for (const dir of [pushed, cloned]) t.deepEqual([refsOf(dir), fsck(dir)], [refsOf(source), ''])
})

test('a store that ignores a condition is refused before anything is written', async (t) => {
  for (const ignores of [(version) => version === null, (version) => version !== null]) {
    const store = memoryStore()
    const careless = {
      ...store,
      swap: async (key, data, version) =>
        store.swap(
          key,
          data,
          ignores(version) ? ((await store.get(key))?.version ?? null) : version,
        ),
    }
    const { code, message } = await rejectionOf(initDfsRepository(careless, 'r'))
    t.equal(code, 'UNSUPPORTED')
    t.match(message, /overwrites a blob.*conditional writes/)
    t.deepEqual(await collect(store.list('')), [])

    await initDfsRepository(store, 'r')
    const pushing = pushFile(await openDfsRepository(careless, 'r'), 'main', 'a')
    t.equal((await rejectionOf(pushing)).code, 'UNSUPPORTED')
    t.deepEqual([await filesOf(store), await verifiedRefs(store)], [[], {}])
  }
})

test("a process's first push tries the conditions on its own pack, at three more requests", async (t) => {
  const { store } = await start()
  const watched = asOtherProcess(store)
  const repo = await openDfsRepository(watched, 'r', { maxAge: Infinity })
  const [tips, counts] = [{}, []]
  for (const name of ['first', 'second']) {
    watched.requests.length = 0
    tips[name] = (await pushFile(repo, name, name)).id
    counts.push(watched.requests.length)
  }
  t.deepEqual([counts, (await filesOf(store)).length], [[6, 3], 4])
  t.deepEqual(await verifiedRefs(store, { checkWithGit: true }), tips)
})

test('the inserter reads back what it holds, and commits it as one pack that git indexes alike', async (t) => {
  for (const objectFormat of ['sha1', 'sha256']) {
    const { store, watched, repo } = await start({ objectFormat })
    const quarantine = await repo.quarantine()
    const blobs = [
      incompressibleBytes(700_000),
      ...Array.from({ length: 50 }, (_, n) => Buffer.from('x'.repeat(n % 40))),
    ]
    const ids = await Promise.all(
      blobs.map((data) => quarantine.objects.write({ type: 'blob', data })),
    )
    const read = await Promise.all(ids.map((id) => quarantine.objects.read(id)))
    t.ok(read.every(({ data }, n) => data.equals(blobs[n])))
    t.ok(Buffer.concat(await collect(await quarantine.objects.stream(ids[0]))).equals(blobs[0]))
    t.deepEqual(watched.requests, [], 'nothing is sent before the commit')
    await quarantine.commit()
    await quarantine.close()
    t.equal((await rejectionOf(quarantine.commit())).code, 'INVALID_ARGUMENT')

    const [pack, ...others] = (await manifestOf(store)).packs
    t.deepEqual([pack.source, pack.objects, others], ['insert', 41, []])
    const dir = emptyRepository({ format: objectFormat })
    writeFileSync(join(dir, 'p.pack'), (await store.get(`r/files/${pack.name}.pack`)).data)
    writeFileSync(join(dir, 'p.idx'), (await store.get(`r/files/${pack.name}.idx`)).data)
    t.doesNotThrow(() => git(dir, 'index-pack', '--verify', '--strict', 'p.pack'))
  }
})

test('a quarantine leaves no temporary file, and stores nothing twice', async (t) => {
  const { store, repo } = await start()
  const temporary = scratch()
  const { TMPDIR = '/tmp' } = process.env
  process.env.TMPDIR = temporary
  t.teardown(() => {
    process.env.TMPDIR = TMPDIR
  })
  const quarantine = await repo.quarantine()
  for (const text of ['one', 'two']) {
    await quarantine.commit([{ name: 'HEAD', to: await commitFile(quarantine, text) }])
  }
  await commitFile(quarantine, 'never stored')
  t.equal(readdirSync(temporary).length, 1)
  await quarantine.close()
  t.deepEqual([readdirSync(temporary), (await filesOf(store)).length], [[], 4])
})

test('a shallow commit that is no id is refused, and the repository still opens', async (t) => {
  const { store, repo } = await start()
  const quarantine = await repo.quarantine()
  t.equal(
    (await rejectionOf(quarantine.commit([], { shallow: ['main'] }))).code,
    'INVALID_ARGUMENT',
  )
  t.deepEqual(await verifiedRefs(store), {})
})

test('the loser of a race checks again, and does not upload again', async (t) => {
  const { store, watched, repo, rival } = await start()
  let theirs
  watched.around = beforeRequest(isManifestWrite, async () => {
    theirs = await pushFile(rival, 'theirs', 'b')
  })
  const ours = await pushFile(repo, 'ours', 'a')
  t.deepEqual(await verifiedRefs(store), { ours: ours.id, theirs: theirs.id })
  t.deepEqual(
    watched.requests.map(({ method }) => method),
    ['put', 'put', 'swap', 'get', 'swap'],
  )

  watched.around = beforeRequest(isManifestWrite, () => pushFile(rival, 'both/below', 'c'))
  t.match((await pushFile(repo, 'both', 'd')).reason, /'refs\/heads\/both\/below' exists/)
})

test('a write whose reply is lost is recognised, whatever was written after it', async (t) => {
  const outcomes = {
    'an error': () => Promise.reject(new Error('socket hang up')),
    'the refusal of a repeat': () => null,
  }
  for (const [name, reply] of Object.entries(outcomes)) {
    const { store, watched, repo, rival } = await start()
    watched.around = async (request, send) => {
      const result = await send()
      if (!isManifestWrite(request)) return result
      // If the update were repeated, it would succeed again and undo this.
      await rival.refs.update([{ name: 'refs/heads/main', to: null }])
      await pushFile(rival, 'later', 'b')
      return reply()
    }
    t.ok((await pushFile(repo, 'main', 'a')).ok, name)
    t.deepEqual(Object.keys(await verifiedRefs(store)), ['later'])
  }
})

test('a write that arrives after its request failed is applied only once', async (t) => {
  const { store, watched, repo } = await start()
  let late
  watched.around = async (request, send) => {
    if (!isManifestWrite(request)) return send()
    if (late) return late().then(send)
    late = send
    throw new Error('timed out')
  }
  const { ok, id } = await pushFile(repo, 'main', 'a')
  t.deepEqual(
    [ok, await verifiedRefs(store), (await manifestOf(store)).generation],
    [true, { main: id }, 2],
  )
})

test('after many other writes a refused write is retried, and an uncertain one reports an unknown outcome', async (t) => {
  const { store, watched, repo, rival } = await start()
  async function manyWrites() {
    for (let n = 0; n < 130; n++) await rival.config.set({ 'a.b': String(n) })
  }
  watched.around = beforeRequest(isManifestWrite, manyWrites)
  const { id } = await pushFile(repo, 'main', 'a')
  t.deepEqual(await verifiedRefs(store), { main: id })

  watched.around = async (request, send) => {
    const result = await send()
    return isManifestWrite(request)
      ? manyWrites().then(() => Promise.reject(new Error('cut')))
      : result
  }
  t.equal((await rejectionOf(pushFile(repo, 'main', 'b'))).code, 'OUTCOME_UNKNOWN')
})

test('a push to a repository that has been deleted does not bring it back', async (t) => {
  const { store, repo } = await start()
  await store.delete('r/manifest')
  t.equal((await rejectionOf(pushFile(repo, 'main', 'a'))).code, 'NOT_FOUND')
  t.equal(await store.get('r/manifest'), null)
})

test('a manifest never repeats, so neither does a version that is its hash', async (t) => {
  const seen = new Set()
  for (let life = 0; life < 2; life++) {
    const { store, repo } = await start()
    for (const value of ['on', [], 'on']) {
      await repo.config.set({ 'a.b': value })
      seen.add((await store.get('r/manifest')).data.toString())
    }
  }
  t.equal(seen.size, 6)
})

test('a process follows a manifest that is restored from a backup', async (t) => {
  const { store, watched, repo } = await start()
  const { id } = await pushFile(repo, 'old', 'a')
  const backup = (await store.get('r/manifest')).data
  for (const text of 'bcd') await pushFile(repo, 'new', text)
  await store.put('r/manifest', [backup])
  const next = await pushFile(await openDfsRepository(watched, 'r'), 'next', 'e')
  t.deepEqual(await verifiedRefs(store), { next: next.id, old: id })
})

test('a handle reuses its manifest for maxAge, but not once its files are gone', async (t) => {
  const { store, rival } = await start()
  await pushFile(rival, 'main', 'a')
  const watched = asOtherProcess(store)
  const repo = await openDfsRepository(watched, 'r', { maxAge: Infinity })
  const { id } = await pushFile(rival, 'other', 'b')
  t.deepEqual(
    [await namesOf(repo), await repo.shallow(), watched.requests.length],
    [['refs/heads/main'], new Set(), 1],
  )
  await compact(rival, { grace: 0 })
  t.ok(await repo.objects.has(id))
})

test('readers that miss the cache together make one request', async (t) => {
  const { store, repo } = await start()
  const dir = sampleRepository()
  await importRepository(repo, dir)
  const watched = asOtherProcess(store)
  const ids = git(dir, 'rev-list', '--all').split('\n')
  const handles = await Promise.all(ids.map(() => openDfsRepository(watched, 'r')))
  watched.requests.length = 0
  const objects = await Promise.all(handles.map(({ objects }, n) => objects.read(ids[n])))
  t.ok(objects.every(({ type }) => type === 'commit'))
  t.deepEqual(
    watched.requests.map(({ key }) => key.split('.')[1]),
    ['idx', 'pack'],
  )
})

test('one ref among many is found, and moved, without reading the whole table', async (t) => {
  const { store, repo } = await start()
  const { id } = await pushFile(repo, 'main', 'a')
  const names = Array.from({ length: 100_000 }, (_, n) => `refs/changes/${n}/${'x'.repeat(30)}`)
  await repo.refs.update(names.map((name) => ({ name, to: id })))
  const watched = asOtherProcess(store)
  const cold = await openDfsRepository(watched, 'r')
  t.ok((await cold.refs.update([{ name: names[54_321], from: id, to: null }]))[0].ok)
  const read = watched.requests.filter(({ key }) => key.endsWith('.ref'))
  const [{ size }] = (await manifestOf(store)).tables
  t.ok(read.reduce((sum, { range }) => sum + range.length, 0) < size / 4)
})

test('a thousand pushes leave few packs, few tables and a small manifest', async (t) => {
  const { store, repo } = await start()
  const tips = []
  for (let n = 0; n < 1000; n++)
    tips.push((await pushFile(repo, `b${n}`, `text ${n}`, ...tips.slice(-1))).id)
  await repo.close()
  const manifest = await manifestOf(store)
  t.ok(manifest.packs.length <= 10 && manifest.tables.length <= 4)
  t.ok(JSON.stringify(manifest).length < 16_000)
  t.deepEqual(Object.values(await verifiedRefs(store, { checkWithGit: true })).sort(), tips.sort())
})

test('merges and compactions use no worker if the push or the config has turned threads off', async (t) => {
  let workers = 0
  const count = () => workers++
  process.on('worker', count)
  t.teardown(() => process.off('worker', count))

  /** Merging these packs makes deltas of large blobs, which a worker resolves if one is allowed. */
  async function workersStarted(config, threads) {
    const { store, repo } = await start({ config })
    const before = workers
    for (let n = 0; n < 11; n++) {
      const indexer = indexPack(repo, { threads })
      indexer.end(buildPack([blob(Buffer.alloc(1_100_000 + n))]))
      await indexer.result
    }
    await repo.close()
    t.ok((await manifestOf(store)).packs.length < 11)
    const afterMerge = workers
    await compact(await openDfsRepository(store, 'r', { config }), { threads })
    return { inPushes: afterMerge - before, inCompact: workers - afterMerge }
  }
  // One worker for each of the eleven packs, and one for their merge.
  t.same(await workersStarted([], 1), { inPushes: 12, inCompact: 1 })
  t.same(await workersStarted([], 0), { inPushes: 0, inCompact: 0 })
  t.same(await workersStarted(['pack.threads=1'], undefined), { inPushes: 0, inCompact: 0 })
})

test("stored settings rank above the machine's and below the overrides, and include no file", async (t) => {
  const { store, repo } = await start()
  const included = join(scratch(), 'included')
  writeFileSync(included, '[a]\nb = included\n')
  git('.', 'config', '--global', 'a.b', 'machine')
  await repo.config.set({ 'a.b': 'stored \udcff', 'include.path': included })
  const { config } = await openDfsRepository(asOtherProcess(store), 'r', {
    config: ['a.b=override'],
  })
  t.deepEqual(config.getAll('a.b'), ['machine', 'stored \udcff', 'override'])
})
