import { once } from 'node:events'
import { existsSync, readdirSync, readFileSync } from 'node:fs'
import { join } from 'node:path'
import { PassThrough } from 'node:stream'
import test from 'tape'
import { indexPack } from '../../lib/index-pack/index-pack.js'
import { openRepository } from '../../lib/store/disk/open.js'
import {
  addCommits,
  emptyRepository,
  fsck,
  git,
  gitBytes,
  sampleRepository,
} from '../support/git.js'
import { storePack } from '../support/indexing.js'
import {
  blob,
  buildPack,
  delta,
  extend,
  idOf,
  indexByGit,
  incompressibleBytes,
  packFiles,
} from '../support/packs.js'
import { requires } from '../support/sandbox.js'
import { indexWithGit, failureOf, packOf } from '../support/streams.js'

const corpus = join(process.env.GIT_DUPLEX_CORPUS ?? '/nonexistent', 'packs')
const numbers = (length) => Array.from({ length }, (_, number) => number)

/** An entry too large for the event loop, so that worker threads take the whole pack. */
const heavy = (at) => [blob(Buffer.alloc(2_000_000)), { base: at, data: delta(2_000_000, 'x') }]

/** Checks the index against git's, on this thread and on workers. */
async function indexesAsGit(t, entries) {
  const pack = buildPack([...entries, ...heavy(entries.length)])
  const expected = indexByGit(pack)
  for (const threads of [0, 2]) {
    t.ok((await storePack(pack, { threads })).index.equals(expected), `with ${threads} threads`)
  }
}

if (requires('the corpus of packs', existsSync(corpus))) {
  const read = (name) => readFileSync(join(corpus, name))
  const named = (start, suffix) =>
    readdirSync(corpus).filter((name) => name.startsWith(`pack-${start}`) && name.endsWith(suffix))

  test('every pack in the corpus produces its .idx, byte for byte', async (t) => {
    for (const name of named('', '.idx')) {
      const format = name.length > 60 ? 'sha256' : 'sha1'
      const { index } = await storePack(read(name.replace('.idx', '.pack')), {
        format,
        links: true,
      })
      t.ok(index.equals(read(name)), name)
    }
  })

  test("the corpus's thin pack is completed from the pack of its bases", async (t) => {
    const [bases, thin] = ['f2e0a888', 'ee4fef0e'].map((start) => read(named(start, '.pack')[0]))
    const { dir, checksum, index } = await storePack(thin, {
      dir: indexWithGit(bases, undefined, []),
    })
    t.ok(index.equals(indexByGit(readFileSync(packFiles(dir, `${checksum}.pack`)[0]))))
  })
}

for (const format of ['sha1', 'sha256']) {
  test(`git's packs are stored as they came, with git's index (${format})`, async (t) => {
    const source = sampleRepository({ format })
    for (const flags of [[], ['--delta-base-offset']]) {
      const pack = gitBytes(source, ['pack-objects', '--all', '--stdout', ...flags], '')
      const { dir, index, checksum, objects, bytes } = await storePack(pack, {
        format,
        chunk: 333,
        strict: true,
      })
      t.ok(index.equals(indexByGit(pack, `--object-format=${format}`)))
      t.ok(readFileSync(packFiles(dir, `pack-${checksum}.pack`)[0]).equals(pack))
      t.same([objects, bytes], [pack.readUInt32BE(8), pack.length])
    }
  })

  test(`a thin pack is completed, unless that is forbidden (${format})`, async (t) => {
    const source = sampleRepository({ format })
    const dir = indexWithGit(packOf(source, 'main'), emptyRepository({ format }))
    const tip = addCommits(source, 5)
    const thin = gitBytes(
      source,
      ['pack-objects', '--revs', '--thin', '--stdout'],
      'main\n^main~5\n',
    )
    t.match(
      (await failureOf(storePack(thin, { dir, fixThin: false }))).message,
      /unresolved.*fixThin/,
    )
    const hidden = await failureOf(storePack(thin, { dir, mayUseBase: () => false }))
    t.equal(
      hidden.message,
      (await failureOf(storePack(thin, { format }))).message,
      'a vetoed base is missing',
    )

    const { checksum, index } = await storePack(thin, { dir, strict: true })
    const completed = readFileSync(packFiles(dir, `${checksum}.pack`)[0])
    t.ok(completed.readUInt32BE(8) > thin.readUInt32BE(8))
    t.ok(index.equals(indexByGit(completed, `--object-format=${format}`)))
    git(dir, 'update-ref', 'refs/heads/main', tip)
    t.equal(fsck(dir), '')
  })
}

test('one byte at a time produces the same index', async (t) => {
  const pack = buildPack([
    blob(''),
    blob(incompressibleBytes(200)),
    extend(blob(incompressibleBytes(200)), 'more')[1],
  ])
  t.ok((await storePack(pack, { chunk: 1 })).index.equals(indexByGit(pack)))
})

test('a writer may reuse its buffer', async (t) => {
  const pack = packOf(sampleRepository(), 'main')
  const dir = emptyRepository()
  const repo = await openRepository(dir)
  const indexer = indexPack(repo)
  const reused = Buffer.alloc(500)
  for (let at = 0; at < pack.length; at += 500) {
    const length = pack.copy(reused, 0, at)
    await new Promise((resolve) => indexer.write(reused.subarray(0, length), resolve))
  }
  await indexer.end().result
  t.ok(readFileSync(packFiles(dir, '.pack')[0]).equals(pack))
  await repo.close()
})

test('deltas may come before their bases, and mix both kinds', async (t) => {
  const [two, toTwo] = extend(blob('one'), ' two')
  const [three, toThree] = extend(two, ' three')
  const [, toFive] = extend(extend(three, ' four')[0], ' five')
  const toEmpty = { base: idOf(two), data: delta(7, 'x') }
  await indexesAsGit(t, [
    toFive,
    toThree,
    { ...extend(three, ' four')[1], base: 1 },
    toEmpty,
    blob(''),
    toTwo,
    blob('one'),
  ])
})

test('chains are thousands deep, by offset or by id', async (t) => {
  const version = (number) => blob(String(number).padStart(6))
  const step = (number) => delta(6, version(number + 1).data)
  const byOffset = numbers(10_000).map((base) => ({ base, data: step(base) }))
  await indexesAsGit(t, [version(0), ...byOffset])
  const byId = numbers(5000).map((at) => ({ base: idOf(version(at)), data: step(at) }))
  await indexesAsGit(t, [...byId.reverse(), version(0)])
  const refusal = await failureOf(
    storePack(buildPack([version(0), ...byOffset]), { limits: { deltaDepth: 9999 } }),
  )
  t.match(refusal.message, /limits\.deltaDepth/)
})

test('bases that do not fit in memory are built again', async (t) => {
  // Each base has a leaf and a next base. As both are ref-deltas, their subtree sizes are unknown.
  let link = blob(Buffer.alloc(3_000_000, 'a'))
  const entries = [link]
  for (const number of numbers(24)) {
    const [[next, toNext], [, toLeaf]] = [extend(link, 'link'), extend(link, 'leaf')]
    entries.push(...(number < 12 ? [toLeaf, toNext] : [toNext, toLeaf]))
    link = next
  }
  await indexesAsGit(t, entries)
})

test('deltas are resolved in batches, on bases from earlier batches', async (t) => {
  const entries = [...heavy(0), ...numbers(5).map((seed) => blob(incompressibleBytes(4000, seed)))]
  for (const seed of numbers(400)) {
    entries.push({
      base: entries.length - 5,
      data: delta(4000, [2000, 2000], incompressibleBytes(2000, seed + 5)),
    })
  }
  await indexesAsGit(t, entries)
})

test('large blobs, deltas and trees pass', async (t) => {
  const entry = (number) =>
    Buffer.concat([Buffer.from(`100644 ${1e6 + number}\0`), incompressibleBytes(20)])
  const wide = { type: 'tree', data: Buffer.concat(numbers(40_000).map(entry)) }
  const large = blob(incompressibleBytes(5_000_000))
  await indexesAsGit(t, [
    large,
    extend(large, incompressibleBytes(1_200_000, 1))[1],
    wide,
    extend(wide, entry(1e5))[1],
  ])
})

test('a base that the thin pack itself produces is taken from there if it comes first', async (t) => {
  const [two, toTwo] = extend(blob('one'), ' two')
  const [three, toThree] = extend(two, ' three')
  for (const [entries, count] of [
    [[toTwo, toThree], 3],
    [[toThree, toTwo], 4],
  ]) {
    const dir = indexWithGit(buildPack([blob('one'), two]))
    const { checksum } = await storePack(buildPack(entries), { dir })
    t.equal(readFileSync(packFiles(dir, `${checksum}.pack`)[0]).readUInt32BE(8), count)
    t.equal(git(dir, 'cat-file', 'blob', idOf(three)), 'one two three')
  }
})

test('an object may be in a pack twice, unless strict', async (t) => {
  const pack = buildPack([blob('a'), blob('b'), blob('a')])
  t.ok((await storePack(pack)).index.equals(indexByGit(pack)))
  t.match((await failureOf(storePack(pack, { strict: true }))).message, /appears twice/)
})

test('no bytes, or no objects, store nothing', async (t) => {
  for (const pack of [Buffer.alloc(0), buildPack([])]) {
    const { checksum, objects, bytes, dir } = await storePack(pack)
    t.same([checksum, objects, bytes, packFiles(dir)], [null, 0, pack.length, []])
  }
})

test('keep and promisor files are written, and a pack may be stored again', async (t) => {
  const pack = buildPack([blob('a')])
  const { dir } = await storePack(pack, { keep: 'mine', promisor: true })
  const read = (suffix) => readFileSync(packFiles(dir, suffix)[0], 'utf8')
  t.same([read('.keep'), read('.promisor')], ['mine\n', ''])
  await storePack(pack, { dir })
  t.equal(packFiles(dir).length, 4)
})

test('each phase reports progress, and ends once with its total', async (t) => {
  const pack = buildPack([blob('one'), extend(blob('one'), '1')[1], extend(blob('one'), '2')[1]])
  const reports = []
  await storePack(pack, { chunk: 5, onProgress: (report) => reports.push(report) })
  t.same(
    reports.filter(({ done, total }) => done === total),
    [
      { phase: 'receiving', done: 3, total: 3, bytes: pack.length },
      { phase: 'resolving', done: 2, total: 2 },
    ],
  )
  const onProgress = () => JSON.parse('!')
  t.equal((await failureOf(storePack(pack, { onProgress }))).code, 'CALLBACK_FAILED')
})

test('stopAtEnd stores a pack from a socket that stays open', async (t) => {
  const dir = emptyRepository()
  const repo = await openRepository(dir)
  const socket = new PassThrough()
  const indexer = socket.pipe(indexPack(repo, { stopAtEnd: true }))
  const pack = buildPack([blob('a')])
  socket.write(Buffer.concat([pack, Buffer.from('0000')]))
  t.equal((await indexer.result).bytes, pack.length)
  t.ok(readFileSync(packFiles(dir, '.pack')[0]).equals(pack))
  await repo.close()
})

test('stopping midway removes the file and ends the threads', async (t) => {
  const pack = buildPack([...heavy(0), blob(incompressibleBytes(3_000_000))])
  const stops = {
    destroy: ({ indexer }) => indexer.destroy(),
    signal: ({ controller }) => controller.abort(),
    'a source that is destroyed': ({ source }) => source.destroy(),
  }
  for (const [name, stop] of Object.entries(stops)) {
    const [dir, source, controller] = [emptyRepository(), new PassThrough(), new AbortController()]
    const repo = await openRepository(dir)
    const indexer = source.pipe(indexPack(repo, { signal: controller.signal }))
    const spawned = once(process, 'worker')
    source.write(pack.subarray(0, 2_500_000))
    const [worker] = await spawned
    stop({ indexer, source, controller })
    t.equal((await failureOf(indexer.result)).code, 'ABORTED', name)
    t.same([worker.threadId, packFiles(dir)], [-1, []])
    await repo.close()
  }
})
