// The folder format-1 holds two repositories as the first release wrote them. They must open in every
// later release: never change them. A new format gets a new folder.
import { readdirSync, readFileSync } from 'node:fs'
import { join, relative } from 'node:path'
import fc from 'fast-check'
import test from 'tape'
import { compact, memoryStore, openDfsRepository } from '../../dfs.js'
import { GitError } from '../../lib/errors.js'
import { formatManifest, parseManifest } from '../../lib/dfs/manifest.js'
import { filesOf, manifestOf, pushFile, verifiedRefs } from '../support/blob-stores.js'
import { mutate, seededRandom } from '../support/history.js'
import { projectRoot } from '../support/sandbox.js'
import { collect, rejectionOf } from '../store/conformance.js'

const root = join(projectRoot, 'test/dfs/format-1')

async function load() {
  const store = memoryStore()
  for (const entry of readdirSync(root, { recursive: true, withFileTypes: true })) {
    const path = join(entry.parentPath, entry.name)
    if (entry.isFile()) await store.put(relative(root, path), [readFileSync(path)])
  }
  return store
}

test('a repository in format 1 opens, takes a push and is compacted', async (t) => {
  const store = await load()
  const repo = await openDfsRepository(store, 'full')
  const refs = await verifiedRefs(store, { name: 'full', checkWithGit: true })
  t.deepEqual(
    [refs.main, Object.keys(refs).length, refs['refs/tags/7']],
    ['1e5dc13bd75755199e3f47d7e3f45942f5f8a9d2', 401, undefined],
  )
  t.equal((await repo.refs.get('refs/tags/v1')).commit, '5948ccb0d7869d8d538537c779aa9550f74b76b8')
  t.equal(await repo.refs.target('HEAD'), 'refs/heads/main')
  t.equal(repo.config.get('user.name'), 'caf\udce9')

  const { id } = await pushFile(repo, 'main', 'new', refs.main)
  t.equal((await compact(repo)).dropped, 0, 'objects that wait for a ref are spared')
  t.equal((await compact(repo, { grace: 0 })).dropped, 4)
  t.equal((await filesOf(store, 'full')).length, 4, 'the files that it had condemned are gone')
  t.deepEqual(await verifiedRefs(store, { name: 'full', checkWithGit: true }), {
    ...refs,
    main: id,
  })
})

test('a shallow, partial repository in format 1 with SHA-256 ids opens', async (t) => {
  const repo = await openDfsRepository(await load(), 'partial')
  const tip = 'de32ffd232de940314ae311204ed57445fc48c304e1719d855a116bbee4c9d0a'
  t.deepEqual([repo.objectFormat, [...(await repo.shallow())]], ['sha256', [tip]])
  t.deepEqual(await collect(repo.refs.list()), [
    { name: 'refs/heads/trunk', hash: tip, commit: null },
  ])
  t.match((await repo.objects.read(tip)).data.toString(), /\n\ntip\n$/)
  t.deepEqual(
    (await repo.objects.packs()).map(({ promisor }) => promisor),
    [true],
  )
})

test('a manifest is written as it was read', async (t) => {
  for (const name of ['full', 'partial']) {
    const bytes = readFileSync(join(root, name, 'manifest'))
    t.deepEqual(JSON.parse(formatManifest(parseManifest(bytes, name))), JSON.parse(bytes))
  }
})

test('an unknown format is refused by name, and an unknown member is ignored', async (t) => {
  const store = await load()
  const manifest = await manifestOf(store, 'full')
  const open = async (content) => {
    await store.put('full/manifest', [Buffer.from(JSON.stringify(content))])
    return rejectionOf(openDfsRepository(store, 'full'))
  }
  const { code, message } = await open({ format: 2 })
  t.equal(code, 'UNSUPPORTED')
  t.match(message, /'memory:full\/manifest' is in storage format 2.*upgrade git-duplex/)
  t.match((await open({ ...manifest, objectFormat: 'md5' })).message, /unknown object format 'md5'/)
  const outside = [{ ...manifest.packs[0], name: '../../other/files/1-' }]
  for (const change of [
    { tables: [] },
    { packs: outside },
    { generation: -1 },
    { shallow: ['x'] },
  ]) {
    t.equal((await open({ ...manifest, ...change })).code, 'CORRUPT_REPOSITORY')
  }
  t.equal((await open({ ...manifest, hint: 1 })).code, 'no failure')
})

test('any manifest results in a repository that reads, or a GitError', async (t) => {
  const store = await load()
  const bytes = readFileSync(join(root, 'full/manifest'))
  const random = seededRandom(8)
  const values = fc.sample(fc.jsonValue({ maxDepth: 2 }), { seed: 8, numRuns: 200 })
  function withValue(value) {
    const manifest = JSON.parse(bytes)
    const parent = random.pick([manifest, ...manifest.packs, ...manifest.tables])
    parent[random.pick(Object.keys(parent))] = value
    return JSON.stringify(manifest)
  }
  const inputs = [
    ...values.map((value) => JSON.stringify(value)),
    ...[...values, ...Array(40).fill([0, 1, 30, 1e14, 1e300]).flat()].map(withValue),
    ...Array.from({ length: 600 }, () => mutate(bytes, random)),
    '['.repeat(100_000),
  ]
  const outcomes = new Set()
  for (const input of inputs) {
    await store.put('full/manifest', [Buffer.from(input)])
    const read = async () => {
      const repo = await openDfsRepository({ ...store }, 'full')
      repo.config.entries()
      const head = await repo.refs.get('HEAD')
      await repo.objects.read(head?.hash ?? '')
      return 'read'
    }
    outcomes.add(
      await read().catch((error) => (error instanceof GitError ? 'refused' : error.stack)),
    )
  }
  t.deepEqual([...outcomes].sort(), ['read', 'refused'])
})
