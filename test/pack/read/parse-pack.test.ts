import { once } from 'node:events'
import { PassThrough, Readable } from 'node:stream'
import { buffer } from 'node:stream/consumers'
import { pipeline } from 'node:stream/promises'
import { setTimeout as sleep } from 'node:timers/promises'
import test from 'tape'
import { parsePack } from '../../../lib/pack/read/parse-pack.js'
import { gitBytes, sampleRepository } from '../../support/git.js'
import {
  blob,
  buildPack,
  chunked,
  delta,
  idOf,
  indexByGit,
  withBytesReplaced,
  incompressibleBytes,
} from '../../support/packs.js'
import { failureOf, packOf } from '../../support/streams.js'

const parse = (bytes, { chunk = 65_536, ...options } = {}) =>
  pipeline(Readable.from(chunked(bytes, chunk)), parsePack(options), (entries) => entries.toArray())

const change = delta(3, [0, 3], '!')
const small = buildPack([
  blob('one'),
  blob(''),
  { base: 0, data: change },
  { base: idOf(blob('one')), data: change },
])

test('entries are emitted as stored, wherever the chunks end', async (t) => {
  const entries = await parse(small)
  t.same(entries, [
    { offset: 12, type: 'blob', size: 3, data: Buffer.from('one') },
    { offset: 24, type: 'blob', size: 0, data: Buffer.alloc(0) },
    { offset: 33, type: 'ofs-delta', size: change.length, data: change, baseOffset: 12 },
    {
      offset: entries[3].offset,
      type: 'ref-delta',
      size: change.length,
      data: change,
      baseId: idOf(blob('one')),
    },
  ])
  for (const chunk of [1, 2, 7, 30]) t.same(await parse(small, { chunk }), entries)
})

for (const objectFormat of ['sha1', 'sha256']) {
  test(`entry offsets match git's (${objectFormat})`, async (t) => {
    const pack = packOf(sampleRepository({ format: objectFormat }), 'main', 'v1')
    const flag = `--object-format=${objectFormat}`
    const listing = gitBytes('.', ['show-index', flag], indexByGit(pack, flag)).toString()
    const offsets = listing
      .match(/^\d+/gm)
      .map(Number)
      .sort((a, b) => a - b)
    t.same(
      (await parse(pack, { objectFormat, chunk: 100 })).map(({ offset }) => offset),
      offsets,
    )
  })
}

test("it ends at the pack's end, though its input does not", async (t) => {
  const [socket, parser] = [new PassThrough(), parsePack()]
  let count = 0
  socket.pipe(parser).on('data', () => count++)
  socket.write(small)
  await once(parser, 'end')
  t.equal(count, 4)
})

test('empty input and an empty pack both have no entries', async (t) => {
  t.same(await parse(Buffer.alloc(0)), [])
  t.same(await parse(buildPack([])), [])
})

test('a pack that is cut anywhere, damaged or followed by junk is an error', async (t) => {
  const codes = new Set()
  for (let length = 1; length < small.length; length++) {
    codes.add((await failureOf(parse(small.subarray(0, length)))).code)
  }
  t.same([...codes], ['CORRUPT_PACK'])
  t.match(
    (await failureOf(parse(withBytesReplaced(small, [[small.length - 1, 0]])))).message,
    /checksum/,
  )
  t.match((await failureOf(parse(Buffer.concat([small, incompressibleBytes(1)])))).message, /junk/)
  t.match((await failureOf(parse(Buffer.from('<html>sign in</html>')))).message, /not a pack/)
  t.equal((await failureOf(parse(withBytesReplaced(small, [[7, 4]])))).code, 'UNSUPPORTED')
})

test('a large entry is whole by default, and a stream with streamAbove', async (t) => {
  const large = blob(incompressibleBytes(3_000_000))
  const pack = buildPack([large, large, blob('last')])
  t.ok((await parse(pack))[1].data.equals(large.data))
  const refusal = await failureOf(parse(pack, { limits: { bufferedObjectBytes: 1000 } }))
  t.match(refusal.message, /limits\.bufferedObjectBytes/)

  const parser = parsePack({ streamAbove: 1000, limits: { bufferedObjectBytes: 1000 } })
  const entries = Readable.from(chunked(pack, 50_000)).pipe(parser)[Symbol.asyncIterator]()
  t.ok((await buffer((await entries.next()).value.stream)).equals(large.data))
  ;(await entries.next()).value.stream.destroy()
  t.equal(String((await entries.next()).value.data), 'last', 'a destroyed stream is skipped')
  t.ok((await entries.next()).done)
})

test('an unread parser stops taking bytes', async (t) => {
  const pack = buildPack(
    Array.from({ length: 200 }, (_, seed) => blob(incompressibleBytes(10_000, seed))),
  )
  let taken = 0
  const source = Readable.from(chunked(pack, 10_000)).on('data', () => taken++)
  const parser = source.pipe(parsePack())
  await sleep(100)
  t.ok(taken < 10, `took ${taken} chunks`)
  t.equal((await parser.toArray()).length, 200)
})

test('a signal, or a failure of its source, destroys it', async (t) => {
  const [aborted] = await once(parsePack({ signal: AbortSignal.abort() }), 'error')
  t.equal(aborted.code, 'ABORTED')
  const source = new PassThrough()
  const parser = source.pipe(parsePack())
  source.destroy(new Error('unplugged'))
  t.match((await once(parser, 'error'))[0].message, /unplugged/)
})
