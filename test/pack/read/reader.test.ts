import { buffer } from 'node:stream/consumers'
import { deflateSync } from 'node:zlib'
import fc from 'fast-check'
import test from 'tape'
import { GitError } from '../../../lib/errors.js'
import { hashObject } from '../../../lib/object/hash.js'
import { PackCache } from '../../../lib/pack/read/cache.js'
import { CachedFile } from '../../../lib/pack/read/cached-file.js'
import { encodePackIndex, PackIndex } from '../../../lib/pack/idx.js'
import { PackReader } from '../../../lib/pack/read/reader.js'
import { gitBytes, sampleRepository } from '../../support/git.js'
import {
  blob,
  buildPack,
  delta,
  extend,
  idOf,
  indexByGit,
  withBytesReplaced,
  incompressibleBytes,
} from '../../support/packs.js'
import { failureOf } from '../../support/streams.js'

function sourceOf(bytes, { blockSize = 4096, readAhead = 0 } = {}) {
  const requests = []
  const read = async (offset, length) => {
    requests.push([offset, length])
    return bytes.subarray(offset, offset + length)
  }
  return { name: 'a.pack', size: bytes.length, blockSize, readAhead, read, requests }
}

function readerOf(
  pack,
  { index = indexByGit(pack), format = 'sha1', cache, limits, ...source } = {},
) {
  const options = { cache: PackCache.ofSize(cache), limits }
  return new PackReader(sourceOf(pack, source), new PackIndex(index, format, 'a.idx'), options)
}

const offsetOf = (reader, object) => reader.index.offset(reader.index.findHex(idOf(object)))
const packAll = (dir, ...flags) =>
  gitBytes(dir, ['pack-objects', '--all', '--stdout', ...flags], '')

for (const [format, flags] of [
  ['sha1', ['--delta-base-offset']],
  ['sha256', []],
]) {
  test(`every object reads back, whatever the blocks and the cache (${format})`, async (t) => {
    const pack = packAll(sampleRepository({ format }), ...flags)
    const index = indexByGit(pack, `--object-format=${format}`)
    for (const setup of [
      {},
      { blockSize: 7, readAhead: 2 },
      { cache: { blockBytes: 1, baseBytes: 1 } },
    ]) {
      const reader = readerOf(pack, { index, format, ...setup })
      await reader.verify()
      const order = await reader.reverseIndex()
      const [wrong, stored] = [[], []]
      for (const [rank, position] of order.positions.entries()) {
        const offset = order.offsets[rank]
        const { type, size } = await reader.info(offset)
        const data = await buffer(reader.stream(offset))
        const isRight = hashObject(format, { type, data }) === reader.index.hex(position)
        if (!isRight || size !== data.length || order.rankAt(offset) !== rank) wrong.push(offset)
        stored.push(await reader.rawEntry(position, order))
      }
      t.same(wrong, [])
      t.ok(Buffer.concat(stored).equals(pack.subarray(12, reader.trailerOffset)), 'raw entries')
    }
  })
}

test('a cached object is returned synchronously, with no request', async (t) => {
  const [result, entry] = extend(blob('one'), ' two')
  const reader = readerOf(buildPack([blob('one'), entry]))
  await reader.header(12)
  t.same(reader.read(offsetOf(reader, result)), result)
  t.same(reader.info(12), { type: 'blob', size: 3 })
  t.equal(reader.file.source.requests.length, 1)
})

test('concurrent misses make one request, which reads ahead', async (t) => {
  const bytes = incompressibleBytes(1000)
  const source = sourceOf(bytes, { blockSize: 100, readAhead: 2 })
  const file = new CachedFile(source, PackCache.ofSize())
  const parts = await Promise.all([file.read(50, 100), file.read(120, 5), file.read(390, 10)])
  t.same(parts, [bytes.subarray(50, 150), bytes.subarray(120, 125), bytes.subarray(390, 400)])
  t.same(source.requests, [[0, 400]])
  t.same(await file.read(990, 50), bytes.subarray(990))
})

test('a failed request is not cached', async (t) => {
  const source = sourceOf(incompressibleBytes(1000), { blockSize: 100, readAhead: 3 })
  const { read } = source
  const file = new CachedFile(source, PackCache.ofSize())
  source.read = () => Promise.reject(new Error('offline'))
  t.equal((await failureOf(file.read(0, 250))).message, 'offline')
  await new Promise(setImmediate)
  source.read = read
  t.same(await file.read(0, 250), incompressibleBytes(250))
})

test('files share one bounded cache, and a long range bypasses it', async (t) => {
  const cache = PackCache.ofSize({ blockBytes: 10_000 })
  const bytes = incompressibleBytes(3_000_000)
  const [first, second] = [0, 1].map(() => new CachedFile(sourceOf(bytes), cache))
  await first.block(0)
  t.ok((await buffer(second.stream(5, 2_500_000))).equals(bytes.subarray(5, 2_500_000)))
  t.notOk(first.block(0) instanceof Promise)
  await second.read(0, 8192)
  t.ok(first.block(0) instanceof Promise)
})

test('a large blob streams in pieces, and is read whole only within the limit', async (t) => {
  const large = blob(incompressibleBytes(3_000_000))
  const pack = buildPack([
    large,
    { base: 0, data: delta(3_000_000, incompressibleBytes(1_500_000, 1)) },
  ])
  const reader = readerOf(pack, { blockSize: 65_536, limits: { bufferedObjectBytes: 2_000_000 } })
  const pieces = []
  for await (const piece of reader.stream(12)) pieces.push(piece)
  t.ok(pieces.length > 5 && Buffer.concat(pieces).equals(large.data))
  t.equal(
    (await reader.info(offsetOf(reader, blob(incompressibleBytes(1_500_000, 1))))).size,
    1_500_000,
  )
  t.match((await failureOf(reader.read(12))).message, /limits\.bufferedObjectBytes/)
  t.ok((await readerOf(pack).read(12)).data.equals(large.data))
})

test('an entry that is padded far beyond its size is still read', async (t) => {
  const plain = deflateSync('hello')
  const emptyBlocks = Buffer.alloc(5 * 2000, Buffer.of(0, 0, 0, 255, 255))
  const deflated = Buffer.concat([plain.subarray(0, 2), emptyBlocks, plain.subarray(2)])
  t.same(await readerOf(buildPack([{ ...blob('hello'), deflated }])).read(12), blob('hello'))
})

test('a chain 20,000 deep needs no recursion, and has a limit', async (t) => {
  const name = (number) => String(number).padStart(6)
  const links = Array.from({ length: 20_000 }, (_, base) => ({
    base,
    data: delta(6, name(base + 1)),
  }))
  const pack = buildPack([blob(name(0)), ...links])
  const reader = readerOf(pack)
  const offset = offsetOf(reader, blob(name(20_000)))
  t.same(await reader.read(offset), blob(name(20_000)))
  const limited = readerOf(pack, { index: reader.index.bytes, limits: { deltaDepth: 100 } })
  t.match((await failureOf(limited.read(offset))).message, /limits\.deltaDepth/)
})

test('a cycle of deltas is refused', async (t) => {
  const ids = incompressibleBytes(40)
  const entryOn = (at) => ({ base: ids.toString('hex', at, at + 20), data: delta(1, 'a') })
  const pack = buildPack([entryOn(20), entryOn(0)])
  const entries = { count: 2, ids, offsets: [12, 12 + (pack.length - 32) / 2], crcs: [0, 0] }
  const reader = readerOf(pack, { index: await encodePackIndex(entries, '00'.repeat(20), 'sha1') })
  t.match((await failureOf(reader.read(12))).message, /cycle/)
  t.match((await failureOf(reader.verify())).message, /does not match its index/)
})

test('a damaged pack returns objects or throws a GitError, and fails its CRC checks', async (t) => {
  const pack = packAll(sampleRepository(), '--delta-base-offset')
  const index = indexByGit(pack)
  const damage = fc.integer({ min: 12, max: pack.length - 21 })
  const isNoticed = async (at, flip) => {
    const reader = readerOf(withBytesReplaced(pack, [[at, pack[at] ^ flip]]), { index })
    const order = await reader.reverseIndex()
    const failures = (work) => Promise.allSettled([...order.positions].map(async (at) => work(at)))
    const reads = await failures((position) => reader.read(reader.index.offset(position)))
    const copies = await failures((position) => reader.rawEntry(position, order))
    const isKnown = ({ reason }) => !reason || reason instanceof GitError
    return reads.every(isKnown) && copies.filter(({ reason }) => reason).length === 1
  }
  const property = fc.asyncProperty(damage, fc.integer({ min: 1, max: 255 }), isNoticed)
  const outcome = await fc.check(property, { seed: 3, numRuns: 200 })
  t.notOk(outcome.failed, fc.defaultReportMessage(outcome))
})
