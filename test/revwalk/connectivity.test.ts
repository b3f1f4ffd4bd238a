import { deflateSync } from 'node:zlib'
import test from 'tape'
import { findDisconnected } from '../../lib/revwalk/connectivity.js'
import { indexPack } from '../../lib/index-pack/index-pack.js'
import { packObjects } from '../../lib/pack-objects/pack-objects.js'
import { addCommits, emptyRepository, git, gitBytes } from '../support/git.js'
import {
  commitOf,
  objectsOf,
  openForTest,
  randomHistory,
  treeOf,
  writeObject,
} from '../support/history.js'
import { buildPack, idOf, tree } from '../support/packs.js'
import { scratch } from '../support/sandbox.js'
import { indexWithGit, failureOf, packOf } from '../support/streams.js'

const ABSENT = 'f'.repeat(40)
const packOfIds = (dir, ids) =>
  gitBytes(dir, ['pack-objects', '--stdout', '-q'], ids.join('\n') + '\n')
const failing = async (...args) => [...(await findDisconnected(...args)).keys()].sort()

test('exactly the tips that reach a missing object are disconnected', async (t) => {
  const { dir: source, tips, commits, random } = randomHistory(1, { skew: true, count: 120 })
  const old = new Set(objectsOf(source, commits[15]))
  const all = objectsOf(source, '--all')
  const reach = tips.map((tip) => new Set(objectsOf(source, tip)))
  for (let round = 0; round < 6; round++) {
    const lost = round === 0 ? null : random.pick(all.filter((id) => !old.has(id)))
    const kept = all.filter((id) => id !== lost)
    const dir = indexWithGit(packOfIds(source, kept), emptyRepository(), [])
    git(dir, 'update-ref', 'refs/heads/main', commits[15])
    const failures = await findDisconnected(await openForTest(t, dir), tips)
    t.deepEqual([...failures.keys()].sort(), tips.filter((_, at) => reach[at].has(lost)).sort())
    for (const error of failures.values()) t.match(error.message, new RegExp(lost))
  }
})

test('a commit may lack its parents only where it is shallow', async (t) => {
  const source = emptyRepository()
  const tip = addCommits(source, 5)
  const edge = git(source, 'rev-parse', 'main~2')
  const repo = await openForTest(
    t,
    indexWithGit(packOf(source, `--shallow ${edge}`, tip), undefined, []),
  )
  t.deepEqual(await failing(repo, [tip]), [tip])
  t.deepEqual(await failing(repo, [tip], { shallow: [edge] }), [])
  t.deepEqual(await failing(repo, [tip], { shallow: [edge], unshallow: [edge] }), [edge])
})

test('only the known tips are trusted', async (t) => {
  const dir = emptyRepository()
  const incomplete = writeObject(dir, 'tree', treeOf(['100644', 'file', ABSENT]))
  const broken = writeObject(dir, 'commit', commitOf(incomplete))
  const child = writeObject(dir, 'commit', commitOf(incomplete, broken))
  const repo = await openForTest(t, dir)
  t.deepEqual(await failing(repo, [child], { known: [broken] }), [])
  t.deepEqual(await failing(repo, [child, ABSENT]), [child, ABSENT].sort())
})

test('a tree that is listed as a blob does not escape the check', async (t) => {
  const dir = emptyRepository()
  const incomplete = writeObject(dir, 'tree', treeOf(['100644', 'file', ABSENT]))
  const asBlob = ['100644', 'a', incomplete]
  for (const root of [treeOf(asBlob), treeOf(asBlob, ['40000', 'b', incomplete])]) {
    const tip = writeObject(dir, 'commit', commitOf(writeObject(dir, 'tree', root)))
    t.equal(
      (await findDisconnected(await openForTest(t, dir), [tip])).get(tip).code,
      'INVALID_OBJECT',
    )
  }
})

test('a pack that no link leaves is not walked, and any other is', async (t) => {
  const source = emptyRepository()
  const tip = addCommits(source, 5)
  for (const revisions of [[tip], [tip, '^main~2']]) {
    const repo = await openForTest(t, emptyRepository())
    const indexing = indexPack(repo, { links: true })
    const pack = await indexing.end(packOf(source, ...revisions)).result
    // A walk would exceed this limit.
    const limits = revisions.length === 1 ? { treeDepth: 0 } : {}
    const expected = revisions.length === 1 ? [ABSENT] : [tip, ABSENT].sort()
    t.deepEqual(await failing(repo, [tip, ABSENT], { pack, limits }), expected)
  }
})

test('a partial clone may lack what its remote has promised, and nothing else', async (t) => {
  const source = emptyRepository()
  const tip = addCommits(source, 20)
  git(source, 'config', 'uploadpack.allowFilter', 'true')
  const dir = scratch()
  git('.', 'clone', '--bare', '--filter=blob:none', `file://${source}`, dir)
  const commitWith = (blob) =>
    writeObject(
      dir,
      'commit',
      commitOf(writeObject(dir, 'tree', treeOf(['100644', 'f', blob])), tip),
    )
  const revert = commitWith(git(source, 'rev-parse', 'main~19:dir0/file0.txt'))
  const broken = commitWith(ABSENT)
  const repo = await openForTest(t, dir)
  t.deepEqual(await failing(repo, [tip], { known: [] }), [])
  t.deepEqual(await failing(repo, [revert, broken]), [broken])
})

test('a tree nested 100,000 deep is refused by its limit', async (t) => {
  const trees = []
  let id
  while (trees.length <= 100_000) {
    const folder = id ? tree(['40000', 'd', id]) : tree()
    id = idOf(folder)
    const deflated = deflateSync(folder.data, { chunkSize: 128, memLevel: 1, windowBits: 9 })
    trees.push({ ...folder, deflated })
  }
  const pack = buildPack(trees)
  const dir = indexWithGit(pack, emptyRepository(), [])
  const tip = writeObject(dir, 'commit', commitOf(id))
  const repo = await openForTest(t, dir)
  t.match((await failureOf(findDisconnected(repo, [tip]))).message, /limits\.treeDepth/)
  const packing = packObjects(repo, { want: [tip] }).toArray()
  t.match((await failureOf(packing)).message, /limits\.treeDepth/)
  t.deepEqual(await failing(repo, [tip], { limits: { treeDepth: 100_000 } }), [])
})
