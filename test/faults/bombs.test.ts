// Small packs that expand hugely, with the default limits and 512 MB. The slowest need `all`:
//   node build/test/faults/bombs.test.js all
import { existsSync, writeFileSync } from 'node:fs'
import { connect } from 'node:net'
import { join } from 'node:path'
import { deflateSync } from 'node:zlib'
import test from 'tape'
import { clone, parsePack } from '../../index.js'
import { emptyRepository, refsOf } from '../support/git.js'
import { storePack } from '../support/indexing.js'
import { objectFilesAndLocks } from '../support/our-servers.js'
import {
  blob,
  buildPack,
  commit,
  delta,
  extend,
  idOf,
  incompressibleBytes,
  tree,
} from '../support/packs.js'
import { scratch } from '../support/sandbox.js'
import { script } from '../support/scripted.js'
import { gitHttp } from '../support/servers.js'
import { failureOf } from '../support/streams.js'
import {
  runMemoryCapped,
  checkMemoryCap,
  checkRefusal,
  writeUntilClosed,
  floodingServer,
} from './floods.js'
import { nestedTrees, packOfTrees } from './nesting.js'

const MiB = 2 ** 20
const zeros = blob(Buffer.alloc(MiB))
const padding = blob(incompressibleBytes(8 * MiB))
const empty = commit(idOf(tree()))
const withTip = (entries, options?) => [
  buildPack([...entries, tree(), empty], options),
  idOf(empty),
]

/** A delta on entry `base`, of `from` MiB, whose result is `to` MiB. */
const grow = (base, from, to, text = '') => ({
  base,
  data: delta(from * MiB, ...Array(to).fill([0, MiB]), text),
})

const [ab, toAb] = extend(blob('a'), 'b')
const bombs = {
  'claims four billion objects': [withTip([], { count: 4e9 }), /limits\.packObjects/],
  'has a delta of gigabytes': [withTip([zeros, grow(0, 1, 5000)]), /limits\.bufferedObjectBytes/],
  'is 8 MiB long, and has a delta of just under a gigabyte': [
    withTip([padding, grow(0, 8, 1000)]),
    /limits\.bufferedObjectBytes/,
  ],
  'has a thousand deltas of 60 MiB': [
    withTip([zeros, ...Array.from({ length: 1000 }, (_, at) => grow(0, 1, 60, `${at}`))]),
    /limits\.packExpansion/,
  ],
  'has a cycle of deltas': [
    withTip([{ base: idOf(ab), data: delta(2, [0, 1]) }, toAb]),
    /deltas form a cycle.* limits\.deltaDepth/,
  ],
  'has a tree nested 100,000 deep': [packOfTrees(nestedTrees(100_000)), /limits\.treeDepth/],
}

for (const [name, [[pack, tip], reason]] of Object.entries(bombs)) {
  test(`a clone and a server refuse a pack that ${name}`, async (t) => {
    const into = join(scratch(), 'new')
    const url = await floodingServer(() => [
      script(`${tip} refs/heads/main\0ofs-delta`, null, 'NAK', pack),
    ])
    const cloned = await runMemoryCapped(['clone', url, into, 0])

    const dir = emptyRepository()
    const command = `${'0'.repeat(40)} ${tip} refs/heads/main\0report-status`
    const request = script('git-receive-pack /repo\0', command, null, pack)
    const send = (port) => writeUntilClosed([request], connect(port, '127.0.0.1'))
    const received = await runMemoryCapped(['daemon', '', dir], send)

    for (const outcome of [cloned, received]) {
      t.match(outcome.message, reason)
      checkMemoryCap(t, outcome)
    }
    t.same(
      [existsSync(into), refsOf(dir), objectFilesAndLocks(dir)],
      [false, '', []],
      'nothing is kept',
    )
  })
}

/** The default where memory is plentiful. */
const limits = { bufferedObjectBytes: 1024 * MiB }

test("a clone refuses a dumb server's small file that holds a huge tree", async (t) => {
  const id = 'a'.repeat(40)
  const files = {
    'info/refs': `${id}\trefs/heads/main\n`,
    HEAD: 'ref: refs/heads/main\n',
    [`objects/aa/${id.slice(2)}`]: deflateSync(`tree ${1000 * MiB}\0${'\0'.repeat(MiB)}`),
  }
  const { url } = await gitHttp((request, response) => {
    const body = files[request.url.slice('/repo/'.length).split('?')[0]]
    response.writeHead(body ? 200 : 404).end(body)
  })
  const error = await failureOf(clone(url('/repo'), join(scratch(), 'new'), { limits }))
  t.match(error.message, /limits\.objectExpansion/)
})

test('a large delta passes in a pack of a fitting size, or with the limit raised', async (t) => {
  const small = buildPack([zeros, grow(0, 1, 70)])
  t.match((await failureOf(storePack(small, { limits }))).message, /limits\.objectExpansion/)
  t.equal((await storePack(small, { limits: { ...limits, objectExpansion: 200 } })).objects, 2)
  t.equal(
    (await storePack(buildPack([blob(incompressibleBytes(MiB)), grow(0, 1, 70)]), { limits }))
      .objects,
    2,
  )
})

test('a delta with long instructions counts toward what its pack builds', async (t) => {
  const long = { base: 0, data: delta(MiB, Buffer.alloc(2 * MiB)) }
  const error = await failureOf(
    storePack(buildPack([zeros, long]), { limits: { packExpansion: 100 } }),
  )
  t.match(error.message, /limits\.packExpansion/)
})

test('deltas cannot multiply the parents of a commit', async (t) => {
  const octopus = commit(idOf(tree()), ...Array(1000).fill(idOf(empty)))
  const copies = Array.from({ length: 1100 }, (_, at) => extend(octopus, `${at}`)[1])
  const error = await failureOf(storePack(buildPack([octopus, ...copies]), { links: true }))
  t.match(error.message, /limits\.parents/)
})

/** Runs one of memory-capped.ts's operations on a file that holds these entries. */
function cappedOn(operation, entries) {
  const file = join(scratch(), 'a.pack')
  writeFileSync(file, buildPack(entries))
  return runMemoryCapped([operation, file, emptyRepository()])
}

test('parsePack does not hold an entry that is too large for its memory, or for its pack', async (t) => {
  const outcome = await cappedOn('parse', [padding, { ...zeros, size: 1000 * MiB }])
  checkRefusal(t, outcome, 'bufferedObjectBytes')
  const parser = parsePack({ limits: { objectExpansion: 4 } })
  parser.end(buildPack([blob(Buffer.alloc(3 * MiB))]))
  t.match((await failureOf(parser.toArray())).message, /limits\.objectExpansion/)
})

if (process.argv.includes('all')) {
  test('the largest deltas that pass stay under the cap, on four threads', async (t) => {
    const entries = [padding]
    // Each base with its deltas is too large to share a job with another.
    for (let group = 0; group < 4; group++) {
      const root = entries.push(blob(Buffer.alloc(MiB, group))) - 1
      for (let at = 0; at < 1100; at++) entries.push(grow(root, 1, 0, `${at}`))
      const large = entries.push(grow(root, 1, 63)) - 1
      for (let at = 0; at < 4; at++) entries.push(grow(large, 63, 63, `${at}`))
    }
    const outcome = await cappedOn('index', entries)
    t.equal(outcome.message, 'accepted')
    checkMemoryCap(t, outcome)
  })
}
