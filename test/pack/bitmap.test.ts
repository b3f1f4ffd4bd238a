import { createHash } from 'node:crypto'
import { rmSync, writeFileSync } from 'node:fs'
import test from 'tape'
import { GitError } from '../../lib/errors.js'
import { parseBitmap } from '../../lib/pack/bitmap.js'
import { createBits, encodeEwah, hasBit, setBit, xorEwah } from '../../lib/pack/ewah.js'
import { packObjects } from '../../lib/pack-objects/pack-objects.js'
import { buildBitmap } from '../../lib/pack-objects/build-bitmap.js'
import { addCommits, emptyRepository, git, run } from '../support/git.js'
import { mutate, objectsOf, openForTest, randomHistory, seededRandom } from '../support/history.js'

async function onlyPack(t, dir) {
  const repo = await openForTest(t, dir)
  const [pack] = await repo.objects.packs()
  const { format, packChecksum: checksum, count } = pack.reader.index
  const path = `${dir}/objects/pack/pack-${checksum}.bitmap`
  return { repo, pack, path, about: { format, checksum, count } }
}

test('EWAH decodes to the runs and literals that were encoded', (t) => {
  const random = seededRandom(1)
  let wrong = 0
  for (let round = 0; round < 500; round++) {
    const count = random(2000)
    const bits = createBits(count)
    for (let bit = 0; bit < count;) {
      const density = random(3)
      const end = Math.min(count, bit + random(400))
      for (; bit < end; bit++) if (random(2) < density) setBit(bits, bit)
    }
    const decoded = createBits(count)
    xorEwah(decoded, encodeEwah(bits))
    if (decoded.join() !== bits.join()) wrong++
  }
  t.equal(wrong, 0)
  t.end()
})

test("git's bitmaps list the same objects as git's walk", async (t) => {
  const { dir, commits } = randomHistory(1, { count: 150 })
  git(dir, '-c', 'pack.writeBitmapLookupTable=true', 'repack', '-adb')
  const { pack, about } = await onlyPack(t, dir)
  const bitmap = parseBitmap(await pack.bitmap(), about)
  const { index } = pack.reader
  const { positions } = await pack.reader.reverseIndex()
  for (const commit of commits.filter((id) => bitmap.reachableFrom(index.findHex(id))).slice(-15)) {
    const bits = bitmap.reachableFrom(index.findHex(commit))
    const ids = [...positions].filter((_, rank) => hasBit(bits, rank)).map((at) => index.hex(at))
    t.deepEqual(ids.sort(), objectsOf(dir, commit))
  }
})

test('git accepts the bitmaps that we write, and our name hashes match its own', async (t) => {
  for (const format of ['sha1', 'sha256']) {
    const { dir, tips } = randomHistory(2, { count: 200, skew: true, format })
    git(dir, 'repack', '-adb')
    const { repo, pack, path, about } = await onlyPack(t, dir)
    const theirs = parseBitmap(await pack.bitmap(), about)
    const file = await buildBitmap(repo, pack, tips)
    rmSync(path)
    writeFileSync(path, file)
    for (const branch of ['main', 'a', 'b', 'c']) {
      const { stderr } = await run('git', ['rev-list', '--test-bitmap', branch], { cwd: dir })
      t.match(stderr, /OK!/)
    }
    t.deepEqual(objectsOf(dir, '--use-bitmap-index', '--all'), objectsOf(dir, '--all'))
    const blob = /blob (\w+)/.exec(git(dir, 'ls-tree', 'main', 'src/deep/'))[1]
    const position = pack.reader.index.findHex(blob)
    t.equal(parseBitmap(file, about).nameHash(position), theirs.nameHash(position))
  }
})

test('an old branch that was never merged gets a bitmap, however many tips are newer', async (t) => {
  const dir = emptyRepository()
  const old = addCommits(dir, 2, { branch: 'old', from: addCommits(dir, 1) })
  addCommits(dir, 40)
  git(dir, 'repack', '-ad')
  const { repo, pack, about } = await onlyPack(t, dir)
  const file = await buildBitmap(repo, pack, [old, ...git(dir, 'rev-list', 'main').split('\n')])
  t.ok(parseBitmap(file, about).reachableFrom(pack.reader.index.findHex(old)))
})

test('a pack that lacks part of the history gets no bitmap', async (t) => {
  const { dir } = randomHistory(3, { count: 30 })
  git(dir, 'repack', '-ad')
  const { repo, pack } = await onlyPack(t, dir)
  t.equal(await buildBitmap(repo, pack, [addCommits(dir, 1)]), null)
})

test('a damaged bitmap is ignored', async (t) => {
  const { dir, tips } = randomHistory(4)
  git(dir, 'repack', '-adb')
  const { repo, pack, path } = await onlyPack(t, dir)
  const file = Buffer.from(await pack.bitmap()).fill(0x55, 60, 70)
  rmSync(path)
  writeFileSync(path, file)
  const stream = packObjects(repo, { want: tips })
  await stream.toArray()
  t.equal(stream.statistics.objects, objectsOf(dir, '--all').length)
})

test('a forged bitmap is either read or refused with a GitError', async (t) => {
  const { dir, random } = randomHistory(5, { count: 30 })
  git(dir, 'repack', '-adb')
  const { pack, about } = await onlyPack(t, dir)
  const body = (await pack.bitmap()).subarray(0, -20)
  const outcomes = new Set()
  for (let round = 0; round < 3000; round++) {
    const forged = mutate(body, random, round % 2 ? 300 : body.length)
    try {
      const file = Buffer.concat([forged, createHash('sha1').update(forged).digest()])
      const bitmap = parseBitmap(file, about)
      for (let position = 0; position < about.count; position++) {
        bitmap.reachableFrom(position)
        bitmap.nameHash(position)
      }
      outcomes.add('bitmap')
    } catch (error) {
      outcomes.add(error instanceof GitError ? 'refusal' : error)
    }
  }
  t.deepEqual([...outcomes].sort(), ['bitmap', 'refusal'])
})
