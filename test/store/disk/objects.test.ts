import * as fs from 'node:fs'
import { join } from 'node:path'
import { setTimeout as sleep } from 'node:timers/promises'
import { setFlagsFromString } from 'node:v8'
import { runInNewContext } from 'node:vm'
import { deflateSync } from 'node:zlib'
import test from 'tape'
import { clone, push } from '../../../index.js'
import { hashObject } from '../../../lib/object/hash.js'
import { PackIndex } from '../../../lib/pack/idx.js'
import { initRepository } from '../../../lib/store/disk/init.js'
import { openRepository } from '../../../lib/store/disk/open.js'
import {
  addCommits,
  emptyRepository,
  fsck,
  git,
  refsOf,
  run,
  sampleRepository,
} from '../../support/git.js'
import { packFiles } from '../../support/packs.js'
import { scratch } from '../../support/sandbox.js'
import { addSamplePack, collect, rejectionOf, samplePack, writeCommit } from '../conformance.js'

const idsIn = (dir) =>
  git(dir, 'cat-file', '--batch-all-objects', '--batch-check=%(objectname)').split('\n')

async function open(t, dir, options?) {
  const repo = await openRepository(dir, options)
  t.teardown(() => repo.close())
  return repo
}

async function readsAll(repo, ids) {
  for (const id of ids) {
    const object = await repo.objects.read(id)
    if (!object || hashObject(repo.objectFormat, object) !== id) return false
  }
  return true
}

test("git's loose and packed objects have the types and sizes that git reports", async (t) => {
  const dir = sampleRepository()
  git(dir, 'gc', '-q')
  addCommits(dir, 2)
  const repo = await open(t, dir)
  const infos = await Promise.all(idsIn(dir).map(async (id) => [id, await repo.objects.info(id)]))
  const lines = infos.map(([id, { type, size }]) => `${id} ${type} ${size}`)
  t.equal(lines.join('\n'), git(dir, 'cat-file', '--batch-all-objects', '--batch-check'))
  t.ok(await readsAll(repo, idsIn(dir)))
})

test('every object stays readable while git gc runs, and a pruned one is gone', async (t) => {
  const dir = sampleRepository()
  const kept = await open(t, dir)
  for (let round = 0; round < 4; round++) {
    addCommits(dir, 3)
    const ids = idsIn(dir)
    let isRunning = true
    const gc = run('git', ['gc', '-q', '--prune=now'], { cwd: dir }).finally(
      () => (isRunning = false),
    )
    let isWhole = true
    while (isRunning) {
      const fresh = await openRepository(dir)
      isWhole &&= (await readsAll(fresh, ids)) && (await readsAll(kept, ids))
      await fresh.close()
      await sleep(1)
    }
    t.deepEqual([(await gc).status, isWhole], [0, true])
  }
  const topic = git(dir, 'rev-parse', 'topic')
  t.ok(await kept.objects.has(topic))
  git(dir, 'branch', '-D', 'topic')
  git(dir, 'gc', '-q', '--prune=now')
  t.notOk((await kept.refs.update([{ name: 'refs/heads/back', to: topic }]))[0].ok)
})

test('a deleted pack stays open just as long as its reader is held', async (t) => {
  const dir = sampleRepository()
  git(dir, 'repack', '-adq')
  const openFiles = () => fs.readdirSync('/dev/fd').length
  const before = openFiles()
  const repo = await openRepository(dir)
  const held = [...(await repo.objects.packs())]
  addCommits(dir, 1)
  git(dir, 'repack', '-adq')
  t.notEqual((await repo.objects.packs())[0], held[0])
  await held[0].reader.verify()
  t.equal(openFiles(), before + 2)
  held.length = 0
  setFlagsFromString('--expose-gc')
  for (let turn = 0; turn < 200 && openFiles() > before + 1; turn++)
    await sleep(10, runInNewContext('gc')())
  t.equal(openFiles(), before + 1)
  await repo.close()
  t.equal(openFiles(), before)
})

test('handles share their packs, with bitmaps and the commit-graph', async (t) => {
  const dir = sampleRepository()
  git(dir, 'repack', '-adbq')
  const [one, two] = [await open(t, dir), await open(t, dir)]
  const [[pack], [same]] = [await one.objects.packs(), await two.objects.packs()]
  t.equal(pack, same)
  await one.close()
  pack.reader.release()
  t.ok(await readsAll(two, idsIn(dir)))
  t.equal((await pack.bitmap()).toString('latin1', 0, 4), 'BITM')
  t.deepEqual(await two.objects.commitGraph(), [])
  for (const layers of [1, 2]) {
    addCommits(dir, 1)
    git(dir, 'commit-graph', 'write', '--reachable', '--split=no-merge')
    const files = await two.objects.commitGraph()
    t.deepEqual(
      files.map((file) => file[7]),
      [0, 1].slice(0, layers),
      'each counts its bases',
    )
  }
})

test('a repository is served and pushed to beside each kind of file that git keeps with packs', async (t) => {
  const repackings = {
    'a version 1 index': ['-c', 'pack.indexVersion=1', 'repack', '-adq'],
    'a lookup table': ['-c', 'pack.writeBitmapLookupTable=true', 'repack', '-adbq'],
    'a cruft pack': ['-c', 'pack.writeReverseIndex=true', 'repack', '--cruft', '-dq'],
    'a multi-pack index': ['repack', '--write-midx', '-adbq'],
  }
  for (const [name, args] of Object.entries(repackings)) {
    const [dir, copy] = [sampleRepository(), scratch()]
    git(dir, 'branch', '-D', 'topic')
    git(dir, ...args)
    t.ok(await readsAll(await open(t, dir), idsIn(dir)), name)
    const repo = await clone(dir, copy, { mirror: true })
    addCommits(copy, 2)
    await push(repo, dir, { mirror: true }).finally(() => repo.close())
    git(dir, 'gc', '-q')
    t.deepEqual([refsOf(dir), fsck(dir), fsck(copy)], [refsOf(copy), '', ''], name)
  }
})

test('an old unreachable object that is written again outlives the next git gc', async (t) => {
  for (const flags of [['-ad'], ['--cruft', '-d']]) {
    const dir = emptyRepository()
    const { objects } = await open(t, dir)
    const blob = { type: 'blob', data: Buffer.from('old') }
    const id = await objects.write(blob)
    if (flags[0] === '-ad') git(dir, 'tag', 'brief', id)
    fs.utimesSync(join(dir, 'objects', id.slice(0, 2), id.slice(2)), 1e9, 1e9)
    git(dir, 'repack', '-q', ...flags)
    git(dir, 'update-ref', '-d', 'refs/tags/brief')
    for (const pack of packFiles(dir, '.pack')) fs.utimesSync(pack, 1e9, 1e9)
    await objects.write(blob)
    git(dir, 'gc', '-q', '--cruft')
    t.deepEqual(idsIn(dir), [id], flags[0])
  }
})

test('a commit of the empty tree, which git need not store, is cloned whole', async (t) => {
  for (const format of ['sha1', 'sha256']) {
    const [dir, copy] = [emptyRepository({ format }), scratch()]
    const tree = { type: 'tree', data: Buffer.alloc(0) }
    const id = hashObject(format, tree)
    git(dir, 'update-ref', 'HEAD', git(dir, 'commit-tree', '-m', 'nothing', id))
    t.notOk(idsIn(dir).includes(id))
    await (await clone(dir, copy)).close()
    t.deepEqual([refsOf(copy), fsck(copy)], [refsOf(dir), ''])
    await (await open(t, dir)).objects.write(tree)
    t.ok(idsIn(dir).includes(id), 'writing it stores it')
  }
})

test('alternates may be relative, quoted, nested, circular, missing or added later', async (t) => {
  const root = scratch()
  const indirect = sampleRepository({ dir: join(root, 'f"ar é') })
  const [middle, near] = ['middle', 'near'].map((name) =>
    emptyRepository({ dir: join(root, name) }),
  )
  const borrow = (dir, text) => fs.writeFileSync(join(dir, 'objects/info/alternates'), text)
  const repo = await open(t, near)
  const tip = git(indirect, 'rev-parse', 'main')
  t.notOk(await repo.objects.has(tip))
  borrow(middle, `"${root}/f\\"ar \\303\\251/objects"\n${near}/objects\n`)
  borrow(near, '# note\n/no/such/folder\n../../middle/objects')
  t.equal(git(near, 'cat-file', '-t', tip), 'commit')
  t.ok(await readsAll(repo, idsIn(indirect)))
  git(indirect, 'gc', '-q')
  t.ok(await readsAll(repo, idsIn(indirect)))
  const strict = await open(t, near, { limits: { alternateDepth: 0 } })
  t.match((await rejectionOf(strict.objects.has(tip))).message, /limits\.alternateDepth/)
  borrow(near, Buffer.from(`\ufeff${indirect}/objects`, 'utf16le'))
  t.match((await rejectionOf(repo.objects.has('1'.repeat(40)))).message, /alternates' .* UTF-8/)
})

test('git reads a quarantine through its environment, and a commit leaves a sound repository', async (t) => {
  const dir = emptyRepository({ dir: join(scratch(), 'with:colon') })
  const repo = await open(t, dir)
  const outside = await writeCommit(repo, 'outside')
  const quarantine = await repo.quarantine()
  const { tip, checksum } = samplePack()
  await addSamplePack(quarantine, samplePack())
  const inside = await writeCommit(quarantine, 'inside')
  const env = quarantine.environment
  t.equal((await run('git', ['rev-list', tip, inside, outside], { cwd: dir, env })).status, 0)
  t.notEqual((await run('git', ['rev-list', tip], { cwd: dir })).status, 0)
  await quarantine.commit([tip, inside].map((to) => ({ name: `refs/heads/${to}`, to })))
  await quarantine.close()
  t.equal((await rejectionOf(writeCommit(quarantine, 'late'))).code, 'IO_ERROR')
  fsck(dir)
  t.deepEqual(fs.readdirSync(join(dir, 'objects/pack')), [
    `pack-${checksum}.idx`,
    `pack-${checksum}.pack`,
  ])
  t.deepEqual(
    fs.readdirSync(join(dir, 'objects')).filter((name) => name.length > 4),
    [],
  )
  t.deepEqual(await addSamplePack(repo, samplePack(), { keep: 'mine\n' }), { kept: true })
  t.deepEqual(await addSamplePack(repo, samplePack(), { keep: 'yours\n' }), { kept: false })
})

test('a stale shallow.lock stops a commit before anything is stored', async (t) => {
  const dir = emptyRepository()
  fs.writeFileSync(join(dir, 'shallow.lock'), '')
  const quarantine = await (await open(t, dir)).quarantine()
  const to = await writeCommit(quarantine, 'new')
  const [status] = await quarantine.commit([{ name: 'refs/heads/main', to }], { shallow: [to] })
  await quarantine.close()
  t.match(status.reason, /shallow\.lock' exists/)
  t.deepEqual([idsIn(dir), git(dir, 'for-each-ref')], [[''], ''])
})

test('the objects of a new pack that are already loose are found', async (t) => {
  const dir = emptyRepository()
  addCommits(dir, 70)
  const name = fs.readdirSync(join(dir, 'objects/pack')).find((file) => file.endsWith('.idx'))
  const large = fs.readFileSync(join(dir, 'objects/pack', name))
  for (const [source, bytes] of [
    [dir, large],
    [samplePack().dir, samplePack().index],
  ]) {
    const [from, repo] = [await open(t, source), await open(t, emptyRepository())]
    const id = await repo.objects.write(await from.objects.read(git(source, 'rev-parse', 'main')))
    await writeCommit(repo, 'not in the pack')
    t.deepEqual(
      await (await repo.objects.createPack()).existingIds(new PackIndex(bytes, 'sha1', '')),
      [id],
    )
  }
})

test('a damaged loose object is an error that names its file', async (t) => {
  const dir = emptyRepository()
  const { objects } = await open(t, dir)
  const id = 'ab'.repeat(20)
  fs.mkdirSync(join(dir, 'objects/ab'))
  const large = deflateSync(
    Buffer.concat([Buffer.from('blob 2000000\0'), Buffer.alloc(2e6, 'xyz')]),
  )
  const texts = ['blob 5\0abc', 'blob 1\0abc', 'blub 3\0abc', 'blob 2000000\0abc']
  for (const bytes of [
    '',
    'junk',
    large.subarray(0, -9),
    ...texts.map((text) => deflateSync(text)),
  ]) {
    fs.writeFileSync(join(dir, 'objects/ab', id.slice(2)), bytes)
    for (const reading of [() => objects.read(id), () => objects.stream(id).then(collect)]) {
      t.match((await rejectionOf(reading())).message, /objects\/ab\/(ab)+' is damaged/)
    }
  }
})

test('core.sharedRepository gives files the modes that git gives them', async (t) => {
  const umask = process.umask(0o077)
  t.teardown(() => process.umask(umask))
  for (const value of ['group', 'all', '0640', 'false']) {
    const [ours, theirs] = [join(scratch(), 'r'), join(scratch(), 'r')]
    const repo = await initRepository(ours, { config: [`core.sharedRepository=${value}`] })
    const id = await repo.objects.write({ type: 'blob', data: Buffer.alloc(0) })
    await repo.refs.update([{ name: 'refs/tags/a/b', to: id }])
    git('.', 'init', '--bare', `--shared=${value}`, theirs)
    git(theirs, 'update-ref', 'refs/tags/a/b', git(theirs, 'hash-object', '-w', '/dev/null'))
    const paths = [
      'HEAD',
      'objects',
      'objects/e6',
      `objects/e6/${id.slice(2)}`,
      'refs/tags/a',
      'refs/tags/a/b',
    ]
    const modes = (dir) => paths.map((path) => fs.statSync(join(dir, path)).mode.toString(8))
    t.deepEqual(modes(ours), modes(theirs), value)
  }
})
