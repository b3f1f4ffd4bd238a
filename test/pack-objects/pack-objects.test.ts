import { once } from 'node:events'
import { chmodSync, readdirSync, readFileSync, writeFileSync } from 'node:fs'
import { setTimeout as sleep } from 'node:timers/promises'
import test from 'tape'
import { packObjects } from '../../lib/pack-objects/pack-objects.js'
import { addCommits, emptyRepository, fsck, git, gitBytes } from '../support/git.js'
import {
  commitOf,
  objectsOf,
  openForTest,
  randomHistory,
  treeOf,
  writeObject,
} from '../support/history.js'
import { typeCodesIn, entriesOf, idsIn, packToBuffer } from '../support/packing.js'
import { incompressibleBytes, packFiles } from '../support/packs.js'
import { indexWithGit, failureOf, packOf } from '../support/streams.js'

const packPath = (dir) => packFiles(dir, '.pack')[0]
const gitPack = (dir, flags, ...revisions) =>
  gitBytes(
    dir,
    ['pack-objects', '--revs', '--stdout', '--delta-base-offset', ...flags],
    revisions.join('\n') + '\n',
  )
const deepest = (pack) => Math.max(...entriesOf(pack).map(({ depth }) => depth))

function repacked(seed, options?) {
  const history = randomHistory(seed, options)
  git(history.dir, 'repack', '-adf', '--no-write-bitmap-index')
  return history
}

function looseCopy(source) {
  const dir = emptyRepository()
  gitBytes(dir, ['unpack-objects', '-q'], gitPack(source, ['--all']))
  return dir
}

test('a stored pack that equals the selection is streamed as it is', async (t) => {
  const { dir, tips } = repacked(1)
  const repo = await openForTest(t, dir)
  const whole = await packToBuffer(repo, { want: tips })
  t.ok(whole.pack.equals(readFileSync(packPath(dir))))
  t.equal(whole.packReused, whole.objects)
  t.equal(whole.checksum, whole.pack.subarray(-20).toString('hex'))
  t.equal(whole.bytes, whole.pack.length)
  t.equal(whole.commits, 80)
  t.equal(whole.commits + whole.trees + whole.blobs + whole.tags, whole.objects)

  const more = await packToBuffer(repo, { want: [...tips, addCommits(dir, 3)] })
  t.equal(more.packReused, whole.objects, 'even when newer objects follow it')
  t.deepEqual(idsIn(more.pack), objectsOf(dir, '--all'))
})

test('stored entries are copied, with ref deltas if offsets are not allowed', async (t) => {
  const { dir, tips } = repacked(2)
  const repo = await openForTest(t, dir)
  const stored = entriesOf(readFileSync(packPath(dir)))
  const { pack, reused, reusedDeltas } = await packToBuffer(repo, {
    want: tips,
    ofsDelta: false,
    depth: 50,
  })
  t.equal(reused, stored.length)
  t.equal(reusedDeltas, stored.filter(({ depth }) => depth > 0).length)
  t.deepEqual([...typeCodesIn(pack)].sort(), [1, 2, 3, 4, 7])
  t.ok(
    (await packToBuffer(repo, { want: tips, ofsDelta: false })).pack.equals(pack),
    'the same in bulk',
  )
})

test("packs are about as small as git's, from a pack and from loose objects", async (t) => {
  const { dir, tips } = repacked(3, { count: 200 })
  const [main, old] = [git(dir, 'rev-parse', 'main'), git(dir, 'rev-parse', 'main~20')]
  for (const [from, bound] of [
    [dir, 1.05],
    [looseCopy(dir), 1.2],
  ]) {
    const repo = await openForTest(t, from)
    for (const [options, fromGit] of [
      [{ want: tips }, gitPack(from, [], ...tips)],
      [{ want: [old] }, gitPack(from, [], old)],
      [{ want: [main], have: [old], thin: true }, gitPack(from, ['--thin'], main, `^${old}`)],
    ]) {
      const ratio = (await packToBuffer(repo, options)).bytes / fromGit.length
      t.ok(ratio <= bound, `${ratio.toFixed(3)} times git's size`)
    }
  }
})

test('a clone gets its blobs after a clone without them, and the other way round', async (t) => {
  const { dir, tips } = repacked(11, { count: 30 })
  const repo = await openForTest(t, dir)
  for (const filter of ['blob:none', 'blob:none', undefined, 'blob:none']) {
    const { pack } = await packToBuffer(repo, { want: tips, filter })
    t.deepEqual(idsIn(pack), idsIn(gitPack(dir, filter ? [`--filter=${filter}`] : [], ...tips)))
  }
})

test('window and depth bound the deltas, stored ones too', async (t) => {
  const { dir, tips } = repacked(4, { count: 150 })
  const [repo, loose] = [await openForTest(t, dir), await openForTest(t, looseCopy(dir))]
  t.ok(deepest(readFileSync(packPath(dir))) > 3)
  for (const depth of [0, 1, 3]) {
    t.equal(deepest((await packToBuffer(repo, { want: tips, depth })).pack), depth)
    t.equal(deepest((await packToBuffer(loose, { want: tips, depth })).pack), depth)
  }
  t.equal((await packToBuffer(loose, { want: tips, window: 0 })).deltas, 0)
  const recomputed = await packToBuffer(repo, { want: tips, reuseDeltas: false })
  t.ok(recomputed.reusedDeltas === 0 && recomputed.deltas > 100)
  t.deepEqual(idsIn(recomputed.pack), objectsOf(dir, '--all'))
})

test("a thin pack's bases are only what the haves reach, whatever the stored bases are", async (t) => {
  const { dir, commits, random } = repacked(5)
  const repo = await openForTest(t, dir)
  let thinCount = 0
  for (let round = 0; round < 8; round++) {
    const [want, have] = [random.pick(commits.slice(40)), random.pick(commits.slice(10, 60))]
    const { pack } = await packToBuffer(repo, { want: [want], have: [have], thin: true })
    const receiver = indexWithGit(pack, indexWithGit(packOf(dir, have)), ['--fix-thin', '--strict'])
    t.deepEqual(objectsOf(receiver, want), objectsOf(dir, want))
    try {
      idsIn(pack)
    } catch {
      thinCount++
    }
  }
  t.ok(thinCount > 4, `${thinCount} were thin`)
})

test('objects come from many packs, with duplicates and bases after their deltas', async (t) => {
  const { dir: source, commits, tips } = repacked(6)
  const dir = indexWithGit(packOf(source, commits[10]))
  const sent = [`^${commits[10]}`]
  for (const want of [[commits[30]], [commits[55]], tips]) {
    indexWithGit(gitPack(source, ['--thin'], ...want, ...sent), dir, ['--fix-thin'])
    sent.push(`^${want[0]}`)
  }
  const repo = await openForTest(t, dir)
  for (const ofsDelta of [true, false]) {
    for (const want of [tips, [commits[60]]]) {
      t.deepEqual(
        idsIn((await packToBuffer(repo, { want, ofsDelta })).pack),
        objectsOf(dir, ...want),
      )
    }
  }
})

test('a damaged stored entry is an error, never a pack', async (t) => {
  const { dir, tips } = repacked(7)
  const bytes = readFileSync(packPath(dir))
  bytes[entriesOf(bytes).find(({ type }) => type === 'blob').offset + 12] ^= 1
  chmodSync(packPath(dir), 0o644)
  writeFileSync(packPath(dir), bytes)
  const repo = await openForTest(t, dir)
  const most = tips.filter((tip) => tip !== git(dir, 'rev-parse', 'nested'))
  for (const options of [{ want: tips }, { want: most }, { want: tips, depth: 50 }]) {
    t.equal((await failureOf(packToBuffer(repo, options))).code, 'CORRUPT_PACK')
  }
})

function withLargeBlob(size) {
  const dir = emptyRepository()
  git(dir, 'config', 'core.compression', '0')
  const blob = writeObject(dir, 'blob', incompressibleBytes(size))
  const empty = writeObject(dir, 'blob', '')
  const tree = writeObject(
    dir,
    'tree',
    treeOf(['100644', 'empty', empty], ['100644', 'large', blob]),
  )
  const tip = writeObject(dir, 'commit', commitOf(tree))
  git(dir, 'update-ref', 'refs/heads/main', tip)
  return { dir, tip }
}

test('a large blob is streamed, loose or packed, only as fast as it is read', async (t) => {
  const { dir, tip } = withLargeBlob(6_000_000)
  for (const options of [{}, { ofsDelta: true }, { ofsDelta: false }, { depth: 50 }]) {
    if (options.ofsDelta) git(dir, 'repack', '-ad')
    // Holding the blob whole would exceed this limit.
    const repo = await openForTest(t, dir, { limits: { bufferedObjectBytes: 1_000_000 } })
    const stream = packObjects(repo, { want: [tip], ...options })
    await once(stream, 'readable')
    await sleep(100)
    t.ok(stream.readableLength < 2_500_000, `${stream.readableLength} bytes wait`)
    const clone = indexWithGit(Buffer.concat(await stream.toArray()))
    git(clone, 'update-ref', 'refs/heads/main', tip)
    t.doesNotThrow(() => fsck(clone))
  }
})

test('destroy() and a signal stop the work and close its files', async (t) => {
  const { dir, tip } = withLargeBlob(4_000_000)
  const repo = await openForTest(t, dir)
  const openFiles = () => readdirSync('/dev/fd').length
  const before = openFiles()
  const controller = new AbortController()
  const aborted = packObjects(repo, { want: [tip], signal: controller.signal })
  const destroyed = packObjects(repo, { want: [tip] })
  await Promise.all([once(aborted, 'readable'), once(destroyed, 'readable')])
  t.ok(openFiles() > before)
  controller.abort()
  destroyed.destroy()
  t.equal((await once(aborted, 'error'))[0].code, 'ABORTED')
  for (let wait = 0; wait < 500 && openFiles() > before; wait++) await sleep(10)
  t.equal(openFiles(), before)
  t.equal(aborted.statistics, undefined)
  t.equal(
    (await failureOf(packToBuffer(repo, { want: [tip], signal: controller.signal }))).code,
    'ABORTED',
  )
})

test('progress passes through its phases, and a callback that throws fails the stream', async (t) => {
  const { dir, tips } = randomHistory(8)
  const repo = await openForTest(t, looseCopy(dir))
  const last = {}
  const onProgress = (progress) => (last[progress.phase] = progress)
  const { objects, bytes } = await packToBuffer(repo, { want: tips, onProgress })
  t.deepEqual(Object.keys(last), ['counting', 'compressing', 'writing'])
  t.deepEqual(last.counting, { phase: 'counting', done: objects, total: objects })
  t.equal(last.compressing.done, last.compressing.total)
  t.deepEqual(last.writing, { phase: 'writing', done: objects, total: objects, bytes })
  const error = await failureOf(
    packToBuffer(repo, { want: tips, onProgress: () => JSON.parse('') }),
  )
  t.equal(error.code, 'CALLBACK_FAILED')
})

test('wanting nothing new gives the empty pack', async (t) => {
  const dir = emptyRepository()
  const tip = addCommits(dir, 2)
  const { pack } = await packToBuffer(await openForTest(t, dir), { want: [tip], have: [tip] })
  t.ok(pack.equals(packOf(dir, tip, `^${tip}`)))
})
