// The settings that govern new packs and loose objects, when serving and when pushing.
import { readFileSync } from 'node:fs'
import { join } from 'node:path'
import { deflateSync } from 'node:zlib'
import test from 'tape'
import { initDfsRepository, memoryStore } from '../../dfs.js'
import { push } from '../../index.js'
import { addCommits, emptyRepository, fsck, git, refsOf } from '../support/git.js'
import { openForTest } from '../support/history.js'
import { gitAsync, ourHttp } from '../support/our-servers.js'
import { packToBuffer } from '../support/packing.js'
import { packFiles } from '../support/packs.js'
import { scratch } from '../support/sandbox.js'
import { gitDaemon } from '../support/servers.js'
import { failureOf } from '../support/streams.js'

// Its objects are loose, so that every delta and every deflated byte of a pack is new.
const source = emptyRepository()
git(source, 'config', 'fastimport.unpackLimit', '10000')
addCommits(source, 20)
const daemon = await gitDaemon()

/** The size of a repository's only pack, and its longest chain of deltas as git counts it. */
function describePack(dir) {
  const [path] = packFiles(dir, '.pack')
  const chains = git(dir, 'verify-pack', '-s', path).match(/(?<=chain length = )\d+/g) ?? [0]
  return { bytes: readFileSync(path).length, depth: Math.max(...chains) }
}

async function served(t, config, pack?) {
  const [repo, dir] = [await openForTest(t, source, { config }), scratch()]
  const server = await ourHttp({ open: () => repo, uploadPack: { pack } })
  await gitAsync('.', 'clone', '--bare', server.url(source), dir)
  return describePack(dir)
}

async function pushed(t, config) {
  const [repo, dir] = [await openForTest(t, source, { config }), emptyRepository()]
  git(dir, 'config', 'receive.unpackLimit', '1')
  await push(repo, daemon.url(dir), { refspecs: ['main'] })
  return describePack(dir)
}

for (const [how, send] of Object.entries({ served, pushed })) {
  test(`a pack that is ${how} follows pack.window, pack.depth and the compression`, async (t) => {
    const usual = await send(t, [])
    t.ok(usual.depth > 1)
    t.equal((await send(t, ['pack.window=0'])).depth, 0)
    t.equal((await send(t, ['pack.depth=1'])).depth, 1)
    const stored = await send(t, ['core.compression=0'])
    t.ok(stored.bytes > usual.bytes * 1.2)
    t.same(await send(t, ['pack.compression=0', 'core.compression=9']), stored)
    t.same(await send(t, ['pack.compression=-1', 'core.compression=0']), usual)
  })
}

test("a server's options outrank the settings", async (t) => {
  const config = ['pack.window=0', 'pack.depth=1', 'pack.compression=0']
  t.same(await served(t, config, { window: 10, depth: 50, compression: -1 }), await served(t, []))
})

test('a bad value is named, and a push with one changes nothing', async (t) => {
  const target = emptyRepository()
  for (const setting of [
    'pack.window=-1',
    'pack.depth=deep',
    'pack.compression=10',
    'core.compression=-2',
  ]) {
    const repo = await openForTest(t, source, { config: [setting] })
    const { code, message } = await failureOf(push(repo, daemon.url(target), { mirror: true }))
    t.same([code, message.includes(setting.split('=')[0])], ['INVALID_CONFIG', true], message)
  }
  t.equal(refsOf(target), '')
  const packing = packToBuffer(await openForTest(t, source), { want: [], compression: 10 })
  t.match((await failureOf(packing)).message, /compression must be from -1 to 9/)
})

const data = Buffer.from(Array.from({ length: 2000 }, (_, n) => n * n).join())

test('a loose object follows core.looseCompression, or else core.compression', async (t) => {
  const whole = Buffer.concat([Buffer.from(`blob ${data.length}\0`), data])
  for (const [level, ...config] of [
    [1, 'pack.compression=9'],
    [9, 'core.compression=9'],
    [4, 'core.looseCompression=4', 'core.compression=9'],
  ]) {
    const dir = emptyRepository()
    const id = await (await openForTest(t, dir, { config })).objects.write({ type: 'blob', data })
    const file = readFileSync(join(dir, 'objects', id.slice(0, 2), id.slice(2)))
    t.ok(file.equals(deflateSync(whole, { level })), config.join(' '))
    t.equal(fsck(dir), '')
  }
})

test('an object that is written to a blob store follows pack.compression', async (t) => {
  for (const level of [0, 9]) {
    const config = [`pack.compression=${level}`]
    const repo = await initDfsRepository(memoryStore(), 'r', { config })
    await repo.objects.write({ type: 'blob', data })
    const [{ reader }] = await repo.objects.packs()
    t.equal(reader.trailerOffset > data.length, level === 0)
    await repo.close()
  }
})
