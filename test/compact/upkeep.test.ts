import { existsSync, readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { setImmediate as nextTurn } from 'node:timers/promises'
import test from 'tape'
import { compact, initDfsRepository, memoryStore, openDfsRepository } from '../../dfs.js'
import { commit, log } from '../../entries/content.js'
import { clone, fetch, initRepository, openRepository, push } from '../../index.js'
import { addCommits, cli, emptyRepository, fsck, git, refsOf } from '../support/git.js'
import { objectsOf, openForTest, writeObject } from '../support/history.js'
import { gitAsync, ourHttp, ourProgram, tryGit, until } from '../support/our-servers.js'
import { scratch } from '../support/sandbox.js'
import {
  ageObjects,
  allObjects,
  compactDir,
  has,
  looseFiles,
  packFiles,
  packOf,
  verifyWithGit,
} from './support.js'

const source = emptyRepository()
addCommits(source, 130)
const refspecs = ['+refs/heads/*:refs/heads/*']

/** A repository with eleven packs of garbage, for which upkeep is due. */
async function withManyPacks() {
  const dir = emptyRepository()
  const repo = await openRepository(dir)
  for (let count = 0; count < 11; count++)
    packOf(dir, [await repo.objects.write({ type: 'blob', data: Buffer.from(`${count}`) })])
  await repo.close()
  git(dir, 'prune-packed')
  ageObjects(dir, 30)
  return dir
}

async function fetchInto(dir, options?) {
  const repo = await openRepository(dir, options)
  await fetch(repo, source, { refspecs }).finally(() => repo.close())
  return packFiles(dir).length
}

/** Pushes 94 commits at once and then 36 singly, each to a new branch. Waits for the server. */
async function pushMany(t, open) {
  const server = await ourHttp({ open })
  const repo = await openForTest(t, source)
  for (let back = 36; back >= 0; back--) {
    await push(repo, server.url('/r'), { refspecs: [`main~${back}:refs/heads/b${back}`] })
    await until(() => server.outcomes.length === 2 * (37 - back))
  }
  return server
}

test('a server on disk merges packs, packs refs, and writes a bitmap and a commit-graph', async (t) => {
  const dir = emptyRepository()
  const garbage = writeObject(dir, 'blob', 'garbage')
  ageObjects(dir, 30)
  const upkeep = { onError: t.error }
  await pushMany(t, () => openRepository(dir, { upkeep }))
  t.ok(packFiles(dir).length <= 12, `${packFiles(dir).length} packs`)
  t.ok(readdirSync(join(dir, 'refs/heads')).length < 10)
  t.same(objectsOf(dir, '--all'), objectsOf(source, 'main'))
  t.ok(has(dir, garbage), 'it drops nothing')
  t.equal(packFiles(dir, 'bitmap').length, 1)
  t.equal((await tryGit(dir, 'rev-list', '--use-bitmap-index', '--count', 'b0')).stdout, '130\n')
  verifyWithGit(dir)
  const repo = await openForTest(t, dir)
  t.equal((await compact(repo)).dropped, 1, 'and renews no age')
})

test('a server on a blob store writes a bitmap and a commit-graph, which compact later deletes', async (t) => {
  const store = memoryStore()
  const repo = await initDfsRepository(store, 'r')
  const garbage = await repo.objects.write({ type: 'blob', data: Buffer.from('garbage') })
  const upkeep = { onError: t.error }
  const server = await pushMany(t, () => openDfsRepository(store, 'r', { upkeep }))
  const fresh = await openDfsRepository(store, 'r')
  const { packs, compactions } = fresh.view.snapshot.manifest
  t.same([packs.filter(({ bitmap, graph }) => bitmap && graph).length, compactions], [1, 0])
  t.ok(packs.length <= 12 && (await fresh.objects.has(garbage)))
  t.equal((await fresh.objects.commitGraph()).length, 1)
  t.equal((await log(fresh, 'b0').toArray()).length, 130)
  const copy = scratch()
  await (await clone(server.url('/r'), copy)).close()
  t.same(objectsOf(copy, '--all'), objectsOf(source, 'main'))

  await compact(fresh, { grace: 0 })
  const keys = []
  for await (const { key } of store.list('r/files/')) keys.push(key)
  t.equal(keys.filter((key) => key.endsWith('.graph')).length, 1)
})

test('after a fetch, close waits for the merge, unless a setting, the option or its signal stops it', async (t) => {
  const dir = await withManyPacks()
  const settings = [
    'gc.auto=0',
    'maintenance.auto=false',
    'gc.autoPackLimit=0',
    'extensions.preciousObjects=true',
  ]
  for (const setting of settings) t.equal(await fetchInto(dir, { config: [setting] }), 12, setting)
  t.equal(await fetchInto(dir, { upkeep: false }), 12)

  const controller = new AbortController()
  const repo = await openRepository(dir, {
    upkeep: { signal: controller.signal, onError: t.error },
  })
  const fetching = fetch(repo, source, { refspecs })
  while (!existsSync(join(dir, 'gc.pid'))) await nextTurn()
  controller.abort()
  await fetching.finally(() => repo.close())
  t.same([packFiles(dir).length, existsSync(join(dir, 'gc.pid'))], [12, false])

  const objects = allObjects(dir)
  t.equal(await fetchInto(dir), 2)
  t.same(allObjects(dir), objects)
  fsck(dir)
})

test('receive.autoGc=false stops upkeep after a push', async (t) => {
  const dir = await withManyPacks()
  git(dir, 'config', 'receive.autoGc', 'false')
  await push(await openForTest(t, source), dir, { refspecs })
  t.equal(packFiles(dir).length, 12)
  git(dir, 'config', 'receive.autoGc', 'true')
  await push(await openForTest(t, source), dir, { refspecs: ['main:refs/heads/second'] })
  t.same([packFiles(dir).length, existsSync(join(dir, 'gc.pid'))], [2, false], 'a local push waits')
})

test('a pack that git wrote with a reverse index gets a bitmap, unless none is possible', async (t) => {
  const dir = await withManyPacks()
  git(dir, '-c', 'pack.writeReverseIndex=true', '-c', 'gc.auto=0', 'fetch', source, ...refspecs)
  const bitmapsAfter = async (options?) => {
    await compactDir(dir, { auto: true }, options)
    return packFiles(dir, 'bitmap').length
  }
  const config = ['repack.writeBitmaps=false']
  t.same([await bitmapsAfter({ config }), packFiles(dir, 'mtimes')], [0, []], 'only a merge')
  packOf(dir, [writeObject(dir, 'blob', 'one more')])
  packOf(dir, [writeObject(dir, 'blob', 'and another')])
  t.equal(await bitmapsAfter({ config: ['gc.autoPackLimit=1'] }), 1)
})

test('many loose objects are packed', async (t) => {
  const dir = scratch()
  const repo = await initRepository(dir, { config: ['gc.auto=1'] })
  const author = { name: 'A', email: 'a@example.com' }
  // These two blobs have ids that start with 17, the folder that is sampled.
  await commit(repo, { branch: 'loose', message: '.', author, files: { a: '32', b: '119' } })
  await fetch(repo, source, { refspecs })
  await repo.close()
  t.same(looseFiles(dir), [])
  fsck(dir)
})

async function withDamagedPack() {
  const dir = await withManyPacks()
  const [path] = packFiles(dir)
  const bytes = readFileSync(path)
  bytes[16] ^= 0xff
  rmSync(path)
  writeFileSync(path, bytes)
  return dir
}

test('a failure goes to onError, and neither fails the fetch nor deletes a pack', async (t) => {
  const codes = []
  const upkeep = { onError: ({ code }) => codes.push(code) }
  t.equal(await fetchInto(await withDamagedPack(), { upkeep }), 12)
  t.same(codes, ['CORRUPT_PACK'])
})

test('the fetch and receive-pack commands leave upkeep to a detached process', async (t) => {
  const [fetched, pushed] = [await withManyPacks(), await withManyPacks()]
  t.equal((await cli(['-C', fetched, 'fetch', source, ...refspecs])).status, 0)
  await gitAsync(source, 'push', `--receive-pack=${ourProgram('receive-pack')}`, pushed, 'main')
  for (const dir of [fetched, pushed]) {
    await until(() => packFiles(dir).length <= 2 && !existsSync(join(dir, 'gc.pid')))
    t.equal(refsOf(dir), refsOf(source))
    fsck(dir)
  }
})

test('a detached failure is recorded in gc.log, and the next command shows it', async (t) => {
  const dir = await withDamagedPack()
  const fetching = () => cli(['-C', dir, 'fetch', '-q', source, ...refspecs])
  await fetching()
  await until(() => existsSync(join(dir, 'gc.log')))
  const { status, stderr } = await fetching()
  t.equal(status, 0)
  t.match(stderr, /automatic upkeep is paused.*gc\.log.*corrupt/)
})
