// Files that are damaged but have a valid checksum, read by the code that normally reads them.
// For a longer run: node build/test/faults/forged-files.test.js RUNS SEED
import { cpSync, readFileSync, rmSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { Readable } from 'node:stream'
import { crc32, deflateSync, inflateSync } from 'node:zlib'
import test from 'tape'
import { initDfsRepository, memoryStore } from '../../dfs.js'
import { clone, GitError, openRepository, parsePack } from '../../index.js'
import { deepen } from '../../lib/revwalk/deepen.js'
import { walkHaves } from '../../lib/revwalk/haves.js'
import { findUnreachable } from '../../lib/revwalk/find-unreachable.js'
import { mergedTable } from '../../lib/store/reftable/stack.js'
import { Reftable } from '../../lib/store/reftable/table.js'
import { writeTable } from '../../lib/store/reftable/writer.js'
import { collect } from '../store/conformance.js'
import { git, gitBytes } from '../support/git.js'
import { mutate, randomHistory, seededRandom } from '../support/history.js'
import { packToBuffer } from '../support/packing.js'
import { packFiles, withTrailer } from '../support/packs.js'
import { scratch } from '../support/sandbox.js'
import { packOf } from '../support/streams.js'

const [runs = 20, seed = 8] = process.argv.slice(2).map(Number)

/** `exercise` is given a function that damages bytes. */
function fuzz(what, exercise, count = runs) {
  test(`${what} gives a result or a GitError`, async (t) => {
    await exercise((bytes) => bytes)
    const random = seededRandom(seed)
    const [codes, bugs] = [new Set(), new Set()]
    /** Half of the time only the start is damaged, since that is where the structure is. */
    const damage = (bytes, start = bytes.length) =>
      mutate(bytes, random, random(2) ? start : undefined)
    for (let run = 0; run < count; run++) {
      try {
        await exercise(damage)
        codes.add('results')
      } catch (error) {
        // A stream wraps unexpected errors, so a bug in the library shows as the `cause`.
        const isBug = !(error instanceof GitError) || /^(Type|Range)Error/.test(error.cause)
        if (isBug) bugs.add((error.cause ?? error).stack)
        codes.add(error.code)
      }
    }
    t.same([...bugs], [], [...codes].join(', '))
  })
}

// Long enough for a walk to load the commit-graph.
const { dir, tips, commits } = randomHistory(6, { count: 80 })
git(dir, 'repack', '-adb')
git(dir, 'commit-graph', 'write', '--reachable')

/** Puts a forged file in the place of one of the repository's, and runs each of `uses` on that. */
function inPlace(path, start, ...uses) {
  const body = readFileSync(path).subarray(0, -20)
  return async (damage) => {
    // Caches are keyed by the pack's path.
    const copy = scratch()
    cpSync(dir, copy, {
      recursive: true,
      filter: (name) => name !== path && !name.endsWith('hooks'),
    })
    writeFileSync(path.replace(dir, copy), withTrailer(damage(body, start)))
    const repo = await openRepository(copy)
    const outcomes = await Promise.allSettled(uses.map((use) => use(repo)))
    await repo.close()
    rmSync(copy, { recursive: true })
    const errors = outcomes.flatMap(({ reason }) => reason ?? [])
    if (errors.length > 0)
      throw errors.find((error) => !(error instanceof GitError) || error.cause) ?? errors[0]
  }
}
const cloning = (repo) => packToBuffer(repo, { want: tips })
const fetching = (repo) => packToBuffer(repo, { want: tips, have: [commits[5]], thin: true })

fuzz(
  'serving with a forged pack index',
  inPlace(packFiles(dir, '.idx')[0], undefined, cloning, fetching),
)
fuzz('serving with a forged bitmap', inPlace(packFiles(dir, '.bitmap')[0], 300, cloning))
fuzz(
  'walking with a forged commit-graph',
  inPlace(
    join(dir, 'objects/info/commit-graph'),
    undefined,
    fetching,
    (repo) => collect(walkHaves(repo)),
    (repo) => deepen(repo, { want: tips, depth: 500 }),
    (repo) => findUnreachable(repo, [commits[0]], tips),
  ),
)

const small = randomHistory(7, { count: 3 }).dir
const pack = packOf(small, 'main')
const forgedPack = (damage) => withTrailer(damage(pack.subarray(0, -20), 40))
fuzz(
  'parsing a forged pack',
  (damage) => parsePack({}).end(forgedPack(damage)).toArray(),
  runs * 10,
)

const bundle = gitBytes(small, ['bundle', 'create', '--version=3', '-', '--all'])
const header = bundle.subarray(0, bundle.indexOf('PACK'))
fuzz('cloning a forged bundle', async (damage) => {
  const repo = await initDfsRepository(memoryStore(), 'r')
  const bytes = Buffer.concat([damage(header), bundle.subarray(header.length)])
  await clone(Readable.from([bytes]), repo).finally(() => repo.close())
})

const names = Array.from({ length: 60 }, (_, at) => `refs/heads/${100 + at}`)
const identity = { name: 'Test', email: 'test@example.com', seconds: 1_600_000_000, zone: 60 }
const entry = { from: commits[0], to: commits[1], ...identity, message: 'moved' }
const table = Buffer.concat(
  await collect(
    writeTable({
      ...{ objectFormat: 'sha1', blockSize: 256, minUpdateIndex: 1, maxUpdateIndex: 1 },
      refs: [
        names.map((name, at) => ({
          name,
          value: { hash: commits[at], peeled: null },
          updateIndex: 1,
        })),
      ],
      logs: [[{ name: names[0], updateIndex: 1, entry }]],
    }),
  ),
)
const FOOTER = table.length - 68

/** `fields` are the footer's positions. */
async function readTable(body, fields = table.subarray(FOOTER + 24, -4)) {
  const bytes = Buffer.concat([body, table.subarray(0, 24), fields], body.length + 68)
  bytes.writeUInt32BE(crc32(bytes.subarray(-68, -4)), bytes.length - 4)
  const read = async (offset, length) => bytes.subarray(offset, offset + length)
  const source = { name: 'it', size: bytes.length, blockSize: 4096, readAhead: 0, read }
  const opened = await Reftable.open(source, 'sha1')
  await opened.get(names[40])
  await collect(writeTable(mergedTable([opened], 0)))
}

fuzz(
  'a reftable with a forged footer',
  (damage) => readTable(table.subarray(0, FOOTER), damage(table.subarray(FOOTER + 24, -4))),
  runs * 10,
)
const logAt = Number(table.readBigUInt64BE(FOOTER + 48)) + 4
const log = inflateSync(table.subarray(logAt))
fuzz(
  'a reftable with a forged log, deflated again,',
  (damage) => readTable(Buffer.concat([table.subarray(0, logAt), deflateSync(damage(log))])),
  runs * 10,
)
