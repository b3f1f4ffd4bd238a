import { readFileSync } from 'node:fs'
import test from 'tape'
import { copyWantedEntries, findWantedEntries } from '../../../lib/pack/write/bulk-copy.js'
import { PackCache } from '../../../lib/pack/read/cache.js'
import { PackIndex } from '../../../lib/pack/idx.js'
import { PackOutput } from '../../../lib/pack/write/output.js'
import { PackReader } from '../../../lib/pack/read/reader.js'
import { TimeSlicer } from '../../../lib/util/time-slicer.js'
import { git, gitBytes } from '../../support/git.js'
import {
  objectsOf,
  openForTest,
  randomHistory,
  seededRandom,
  writeObject,
} from '../../support/history.js'
import { idsIn, packToBuffer } from '../../support/packing.js'
import {
  blob,
  buildPack,
  chunked,
  extend,
  indexByGit,
  incompressibleBytes,
  packFiles,
  withTrailer,
} from '../../support/packs.js'

function readerOf(pack, index, { blockSize = 4096, readAhead = 0, onRead = () => {} } = {}) {
  const read = async (offset, length) => (
    onRead(),
    Buffer.from(pack.subarray(offset, offset + length))
  )
  const source = { name: 'pack', size: pack.length, blockSize, readAhead, read }
  return new PackReader(source, new PackIndex(index, 'sha1', 'index'), {
    cache: PackCache.ofSize(),
  })
}

test('most of a pack is copied correctly wherever its chunks end', async (t) => {
  const random = seededRandom(1)
  const [objects, entries] = [[], []]
  for (let at = 0; at < 150; at++) {
    const base = at > 0 && random(4) ? random(at) : -1
    const whole = blob(incompressibleBytes(1 + random(400), at))
    const [object, entry] = base < 0 ? [whole, whole] : extend(objects[base], `<${at}>`)
    objects.push(object)
    entries.push(base >= 0 && random(3) ? { ...entry, base } : entry)
  }
  const pack = buildPack(entries)
  const reader = readerOf(pack, indexByGit(pack))
  const { index } = reader
  for (const size of [1, 7, 100, pack.length]) {
    reader.file.stream = async function* (start, end) {
      yield* chunked(pack.subarray(start, end), size)
    }
    const isWanted = (position) => (position + size) % 12 !== 0
    const out = new PackOutput('sha1', 0)
    const slicer = new TimeSlicer()
    const positions = Uint32Array.from(Array(index.count).keys()).filter(isWanted)
    const wanted = await findWantedEntries(reader, positions, slicer)
    const copying = copyWantedEntries(reader, wanted, out, { ofsDelta: size !== 7, slicer })
    const chunks = []
    let step
    while (!(step = await copying.next()).done) chunks.push(step.value)
    const body = Buffer.concat(chunks)
    body.writeUInt32BE(out.entries, 8)
    const copied = [...Array(index.count).keys()].filter(step.value)
    t.ok(copied.every(isWanted) && copied.length > 40, `${copied.length} were copied`)
    t.deepEqual(
      idsIn(withTrailer(body)),
      copied.map((position) => index.hex(position)),
    )
  }
})

test('wanted objects that a bulk copy skips are written after it, and unwanted ones are omitted', async (t) => {
  const { dir, tips } = randomHistory(1, { count: 300 })
  git(dir, 'repack', '-adf')
  const newest = git(dir, 'rev-list', '-1', '--all')
  const want = tips.map((tip) => (tip === newest ? git(dir, 'rev-parse', `${tip}~`) : tip))
  const { pack, packReused, objects } = await packToBuffer(await openForTest(t, dir), { want })
  t.ok(packReused > objects / 2 && packReused < objects, `${packReused} of ${objects} in bulk`)
  t.deepEqual(idsIn(pack), objectsOf(dir, ...want))
})

test('what passes a filter is copied in bulk, from the parts of the pack that hold it', async (t) => {
  const { dir, tips } = randomHistory(3, { count: 100 })
  // Unwanted, and long enough to be skipped. Git stores it between the tags and the trees.
  git(dir, 'tag', 'large', writeObject(dir, 'blob', incompressibleBytes(400_000)))
  for (const bitmap of ['--no-write-bitmap-index', '--write-bitmap-index']) {
    git(dir, 'repack', '-adf', bitmap)
    const repo = await openForTest(t, dir)
    for (const filter of ['blob:none', 'tree:0', 'object:type=tree']) {
      const { pack, packReused, objects } = await packToBuffer(repo, { want: tips, filter })
      t.ok(packReused > objects * 0.9, `${filter}: ${packReused} of ${objects} in bulk`)
      const fromGit = ['pack-objects', '--revs', '--stdout', `--filter=${filter}`]
      t.deepEqual(idsIn(pack), idsIn(gitBytes(dir, fromGit, `${tips.join('\n')}\n`)))
    }
  }
})

test('a slow store is read in large runs, never an object at a time', async (t) => {
  const { dir, tips, commits } = randomHistory(2, { count: 300 })
  git(dir, 'repack', '-adf')
  const [pack, index] = ['.pack', '.idx'].map((suffix) => readFileSync(packFiles(dir, suffix)[0]))
  const repo = await openForTest(t, dir)
  for (const options of [{ want: tips }, { want: tips, have: [commits[150]], thin: true }]) {
    let requests = 0
    const reader = readerOf(pack, index, {
      blockSize: 16_384,
      readAhead: 3,
      onRead: () => requests++,
    })
    const packs = async () => [{ reader, promisor: false, bitmap: async () => null }]
    const store = Object.create(repo, {
      objects: { value: { packs } },
      shallow: { value: async () => new Set() },
    })
    const { objects } = await packToBuffer(store, options)
    t.ok(
      objects > 500 && requests <= pack.length / 16_384 + 2,
      `${requests} for ${objects} objects`,
    )
  }
})
