import { mkdirSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { deflateSync } from 'node:zlib'
import fc from 'fast-check'
import test from 'tape'
import { GitError } from '../../lib/errors.js'
import { emptyRepository, git } from '../support/git.js'
import { storePack } from '../support/indexing.js'
import {
  blob,
  buildPack,
  commit,
  delta,
  extend,
  idOf,
  indexByGit,
  withBytesReplaced,
  incompressibleBytes,
  packFiles,
  withTrailer,
  tree,
} from '../support/packs.js'
import { indexWithGit, failureOf } from '../support/streams.js'

const MiB = 2 ** 20
const zeros = blob(Buffer.alloc(MiB))
const [ab, toAb] = extend(blob('a'), 'b')
const toA = { base: idOf(ab), data: delta(2, [0, 1]) }
const twoBlobs = buildPack([blob('a'), blob('b'), { base: 1, data: delta(1, 'c') }])

const refusals = {
  'claims four billion objects': [buildPack([], { count: 4e9 }), /limits\.packObjects/],
  'claims millions of objects that it lacks': [
    buildPack([blob('a')], { count: 9e7 }),
    /cut short|corrupt/,
  ],
  'has a small delta that expands to gigabytes': [
    buildPack([zeros, { base: 0, data: delta(MiB, ...Array(5000).fill([0, MiB])) }]),
    /limits\.bufferedObjectBytes/,
  ],
  'claims a huge tree': [buildPack([{ ...tree(), size: 2 ** 33 }]), /limits\.bufferedObjectBytes/],
  'claims a huge blob': [buildPack([{ ...blob(''), size: 2 ** 50 }]), /limits\.objectBytes/],
  'is over the size allowed': [
    buildPack([blob(incompressibleBytes(2000))]),
    /limits\.packBytes/,
    { packBytes: 1000 },
  ],
  'has a cycle of deltas': [buildPack([toA, toAb]), /2 unresolved deltas.*cycle/],
  'has an entry longer than it says': [buildPack([{ ...zeros, size: 5 }]), /size in its header/],
  'has an entry shorter than it says': [
    buildPack([{ ...zeros, size: MiB + 1 }]),
    /size in its header/,
  ],
  'has a large entry longer than it says': [
    buildPack([{ ...blob(Buffer.alloc(9 * MiB)), size: 2 * MiB }]),
    /size in its header/,
  ],
  'has a large entry that is not deflated': [
    buildPack([{ ...zeros, size: 2 * MiB, deflated: incompressibleBytes(100) }]),
    /cannot be inflated/,
  ],
  'ends within a large entry': [
    buildPack([blob(incompressibleBytes(2 * MiB))]).subarray(0, MiB),
    /cut short/,
  ],
  'has a base in the middle of an entry': [
    withTrailer(withBytesReplaced(twoBlobs.subarray(0, -20), [[33, 9]])),
    /no entry starts/,
  ],
  'has a bad delta that a worker meets': [
    buildPack([blob(Buffer.alloc(2 * MiB)), { base: 0, data: delta(2 * MiB, [2 * MiB, 1]) }]),
    /outside its base/,
  ],
  'has junk after its end': [Buffer.concat([twoBlobs, incompressibleBytes(1)]), /junk/],
}

for (const [name, [pack, reason, limits]] of Object.entries(refusals)) {
  test(`a pack that ${name} is refused, and leaves nothing`, async (t) => {
    const dir = emptyRepository()
    const error = await failureOf(storePack(pack, { dir, limits }))
    t.ok(error instanceof GitError)
    t.match(error.message, reason)
    t.same(packFiles(dir), [])
  })
}

test('an object that is a delta of itself is kept only if lookups find another copy', async (t) => {
  const refusal = await failureOf(storePack(buildPack([blob('a'), toAb, toA])))
  t.match(refusal.message, /cycle/)
  const { dir } = await storePack(buildPack([toAb, toA, blob('a')]))
  t.equal(git(dir, 'cat-file', 'blob', idOf(ab)), 'ab')
})

test('an object must have the bytes that the repository holds under its id', async (t) => {
  for (const size of [10, 2 * MiB]) {
    const incoming = blob(incompressibleBytes(size))
    const id = idOf(incoming)
    const dir = emptyRepository()
    // No colliding pair of git objects is known, so the stored one is filed under a false name.
    mkdirSync(join(dir, 'objects', id.slice(0, 2)))
    const impostor = Buffer.concat([Buffer.from(`blob ${size}\0`), incompressibleBytes(size, 1)])
    writeFileSync(join(dir, 'objects', id.slice(0, 2), id.slice(2)), deflateSync(impostor))
    t.match(
      (await failureOf(storePack(buildPack([incoming]), { dir }))).message,
      /two different objects/,
    )
    const thin = buildPack([extend(incoming, 'more')[1]])
    t.equal((await failureOf(storePack(thin, { dir }))).code, 'CORRUPT_REPOSITORY')
    t.same(packFiles(dir), [])
    t.ok(
      await storePack(buildPack([incoming, ab]), { dir: indexWithGit(buildPack([incoming])) }),
      'equal bytes pass',
    )
  }
})

test('a damaged pack is refused with a GitError, or indexed as git indexes it', async (t) => {
  const root = tree(['100644', 'a', idOf(blob('a'))])
  const entries = [
    blob('a'),
    toAb,
    root,
    { ...extend(root, tree(['100644', 'b', idOf(ab)]).data)[1], base: 2 },
    commit(idOf(root)),
  ]
  const edits = fc.array(fc.tuple(fc.nat(), fc.nat(255)), { maxLength: 2 })
  const dir = emptyRepository()
  const isHandled = async (victim, inData, inPack) => {
    const damaged = entries.with(victim, {
      ...entries[victim],
      data: withBytesReplaced(entries[victim].data, inData),
    })
    const pack = withTrailer(
      withBytesReplaced(buildPack(damaged).subarray(0, -20), inPack.slice(1)),
    )
    const { index, error } = await storePack(pack, { dir, links: true, fixThin: false }).catch(
      (error) => ({ error }),
    )
    return error
      ? error instanceof GitError && error.code !== 'IO_ERROR'
      : !index || index.equals(indexByGit(pack))
  }
  const outcome = await fc.check(fc.asyncProperty(fc.nat(4), edits, edits, isHandled), {
    seed: 5,
    numRuns: 150,
  })
  t.notOk(outcome.failed, fc.defaultReportMessage(outcome))
})
