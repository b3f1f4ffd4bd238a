// Small packs that ask for much, with the default limits and 512 MB.
import { existsSync } from 'node:fs'
import { connect } from 'node:net'
import { join } from 'node:path'
import { deflateSync } from 'node:zlib'
import test from 'tape'
import { clone } from '../../index.js'
import { defaultLimits } from '../../lib/limits.js'
import { emptyRepository, refsOf } from '../support/git.js'
import { store } from '../support/indexing.js'
import { traces } from '../support/our-servers.js'
import { blob, buildPack, commit, delta, extend, idOf, noise, tree } from '../support/packs.js'
import { scratch } from '../support/sandbox.js'
import { script } from '../support/scripted.js'
import { gitHttp } from '../support/servers.js'
import { failureOf } from '../support/streams.js'
import { capped, checkCap, pour, talker } from './floods.js'

const MiB = 2 ** 20
const zeros = blob(Buffer.alloc(MiB))
const empty = commit(idOf(tree()))
const withTip = (entries, options?) => [
  buildPack([...entries, tree(), empty], options),
  idOf(empty),
]

/** A delta on entry `base`, of `from` MiB, that gives `to` MiB. */
const grow = (base, from, to, text = '') => ({
  base,
  data: delta(from * MiB, ...Array(to).fill([0, MiB]), text),
})

/** A commit whose file lies in `depth` folders, counting the top one. */
function nested(depth) {
  const trees = [tree(['100644', 'file', idOf(blob(''))])]
  while (trees.length < depth) trees.push(tree(['40000', 'a', idOf(trees.at(-1))]))
  const tip = commit(idOf(trees.at(-1)))
  // Deflating so many would take most of this file's time.
  const entries = trees.map((object) => ({ ...object, deflated: stored(object.data) }))
  return [buildPack([tip, blob(''), ...entries]), idOf(tip)]
}

/** A zlib stream of one short block that is not compressed. */
function stored(data) {
  const bytes = Buffer.concat([
    Buffer.of(0x78, 1, 1, data.length, 0, ~data.length, 255),
    data,
    Buffer.alloc(4),
  ])
  let [low, high] = [1, 0]
  for (const byte of data) high += low += byte
  bytes.writeUInt32BE((high % 65521) * 65536 + (low % 65521), bytes.length - 4)
  return bytes
}

const [ab, toAb] = extend(blob('a'), 'b')
const bombs = {
  'claims four billion objects': [withTip([], { count: 4e9 }), /limits\.packObjects/],
  'has a delta of gigabytes': [withTip([zeros, grow(0, 1, 5000)]), /limits\.bufferedObjectBytes/],
  'has a delta of just under a gigabyte': [
    withTip([zeros, grow(0, 1, 1023)]),
    /limits\.\w+Expansion/,
  ],
  'has deltas that double, up to 128 MiB': [
    withTip([zeros, ...Array.from({ length: 7 }, (_, at) => grow(at, 2 ** at, 2 ** (at + 1)))]),
    /limits\.objectExpansion/,
  ],
  'has a thousand deltas of 60 MiB': [
    withTip([zeros, ...Array.from({ length: 1000 }, (_, at) => grow(0, 1, 60, `${at}`))]),
    /limits\.packExpansion/,
  ],
  'has a cycle of deltas': [
    withTip([{ base: idOf(ab), data: delta(2, [0, 1]) }, toAb]),
    /deltas form a cycle/,
  ],
  'has a tree nested 100,000 deep': [nested(100_000), /limits\.treeDepth/],
}

for (const [name, [[pack, tip], reason]] of Object.entries(bombs)) {
  test(`a clone and a server refuse a pack that ${name}`, async (t) => {
    const into = join(scratch(), 'new')
    const url = await talker(() => [script(`${tip} refs/heads/main\0ofs-delta`, null, 'NAK', pack)])
    const cloned = await capped(['clone', url, into, 0])

    const dir = emptyRepository()
    const command = `${'0'.repeat(40)} ${tip} refs/heads/main\0report-status`
    const request = script('git-receive-pack /repo\0', command, null, pack)
    const send = (port) => pour([request], connect(port, '127.0.0.1'))
    const received = await capped(['daemon', '', dir], send)

    for (const outcome of [cloned, received]) {
      t.match(outcome.message, reason)
      checkCap(t, outcome)
    }
    t.same([existsSync(into), refsOf(dir), traces(dir)], [false, '', []], 'nothing is kept')
  })
}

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
  const error = await failureOf(clone(url('/repo'), join(scratch(), 'new')))
  t.match(error.message, /limits\.objectExpansion/)
})

test('a large delta passes in a pack of a fitting size, or with the limit raised', async (t) => {
  const small = buildPack([zeros, grow(0, 1, 70)])
  t.match((await failureOf(store(small))).message, /limits\.objectExpansion/)
  t.equal((await store(small, { limits: { objectExpansion: 200 } })).objects, 2)
  t.equal((await store(buildPack([blob(noise(MiB)), grow(0, 1, 70)]))).objects, 2)
})

test('trees pass that are nested just as deep as a walk allows', async (t) => {
  const { treeDepth } = defaultLimits
  t.ok(await store(nested(treeDepth + 1)[0], { links: true }))
  const error = await failureOf(store(nested(treeDepth + 2)[0], { links: true }))
  t.match(error.message, /limits\.treeDepth/)
})
