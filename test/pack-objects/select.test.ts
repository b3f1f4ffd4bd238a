import { writeFileSync } from 'node:fs'
import test from 'tape'
import { deepen } from '../../lib/revwalk/deepen.js'
import { addCommits, emptyRepository, fsck, git, gitBytes } from '../support/git.js'
import {
  commitOf,
  linesOf,
  objectsOf,
  openForTest,
  randomHistory,
  treeOf,
  writeObject,
} from '../support/history.js'
import { idsIn, packToBuffer } from '../support/packing.js'
import { scratch } from '../support/sandbox.js'
import { indexWithGit, failureOf, packOf } from '../support/streams.js'

const ABSENT = 'f'.repeat(40)

test('a pack holds what the wants reach and the haves do not, and no more than git sends', async (t) => {
  for (const seed of [1, 2, 3]) {
    const { dir, commits, tips, random } = randomHistory(seed, { skew: seed > 1 })
    if (seed === 3) git(dir, 'repack', '-adb')
    const repo = await openForTest(t, dir)
    for (let round = 0; round < 5; round++) {
      const want = random.some([...tips, ...commits.slice(-10)], 3)
      const have = round % 4 ? random.some([...tips, ...commits], 3) : []
      const ids = idsIn(
        (await packToBuffer(repo, { want, have: [...have, ...have.map(() => ABSENT)] })).pack,
      )
      const receiverHas = new Set(have.length > 0 ? objectsOf(dir, ...have) : [])
      const needed = objectsOf(dir, ...want).filter((id) => !receiverHas.has(id))
      t.deepEqual(
        ids.filter((id) => !receiverHas.has(id)),
        needed,
      )
      const flags = ['pack-objects', '--revs', '--stdout', '--no-use-bitmap-index']
      const fromGit = idsIn(gitBytes(dir, flags, [...want, '--not', ...have, ''].join('\n')))
      t.deepEqual(
        ids.filter((id) => !fromGit.includes(id)),
        [],
      )
    }
  }
})

test('a folder that was moved is not sent again', async (t) => {
  const dir = emptyRepository()
  const base = addCommits(dir, 20)
  const tree = (...entries) => writeObject(dir, 'tree', treeOf(...entries))
  const inner = tree(['40000', 'moved', git(dir, 'rev-parse', 'main:dir0')])
  const tip = writeObject(dir, 'commit', commitOf(tree(['40000', 'new', inner]), base))
  const { pack } = await packToBuffer(await openForTest(t, dir), { want: [tip], have: [base] })
  t.deepEqual(idsIn(pack), objectsOf(dir, tip, `^${base}`))
})

test('a filter leaves out what it does under git', async (t) => {
  const { dir, tips } = randomHistory(4)
  const filters = ['blob:none', 'blob:limit=0', 'blob:limit=1k', 'tree:0', 'tree:1', 'tree:2']
  filters.push('tree:3', 'object:type=blob', 'object:type=tree', 'object:type=commit')
  filters.push('combine:tree:3+blob:limit=300')
  const wants = [
    tips,
    linesOf(git(dir, 'rev-parse', 'main')),
    linesOf(git(dir, 'rev-parse', 'tree')),
  ]
  const repo = await openForTest(t, dir)
  for (const [at, filter] of filters.entries()) {
    if (at === 6) git(dir, 'repack', '-adb')
    for (const want of wants) {
      const { pack } = await packToBuffer(repo, { want, filter })
      t.deepEqual(idsIn(pack), objectsOf(dir, `--filter=${filter}`, ...want), filter)
    }
  }
})

test('a shallow clone is deepened step by step, in thin packs', async (t) => {
  const { dir, tips } = randomHistory(5, { skew: true })
  const repo = await openForTest(t, dir)
  const want = [git(dir, 'rev-parse', 'main')]
  const clone = emptyRepository()
  let shallow = []
  let have = []
  for (const how of [
    { depth: 1 },
    { depth: 4 },
    { depth: 3, relative: true },
    { depth: 2 ** 31 - 1 },
  ]) {
    const change = await deepen(repo, { want, shallow, tips, ...how })
    const { pack, commits } = await packToBuffer(repo, {
      want,
      have,
      shallow,
      deepen: change,
      thin: true,
    })
    const before = Number(git(clone, 'rev-list', '--count', '--all'))
    shallow = [...shallow.filter((id) => !change.unshallow.includes(id)), ...change.shallow]
    writeFileSync(`${clone}/shallow`, shallow.map((id) => `${id}\n`).join(''))
    indexWithGit(pack, clone, ['--fix-thin'])
    git(clone, 'update-ref', 'refs/heads/main', want[0])
    t.doesNotThrow(() => fsck(clone))
    t.ok(commits > 0 && Number(git(clone, 'rev-list', '--count', '--all')) > before)
    have = want
  }
  t.deepEqual(objectsOf(clone, '--all'), objectsOf(dir, 'main'))
})

test('a receiver is not assumed to have the ancestors of its shallow commits', async (t) => {
  const dir = emptyRepository()
  const main = addCommits(dir, 10)
  const side = addCommits(dir, 1, { branch: 'side', from: git(dir, 'rev-parse', 'main~5') })
  const clone = scratch()
  git('.', 'clone', '--bare', '--depth=1', `file://${dir}`, clone)
  const options = { want: [side], have: [main], shallow: [main], thin: true }
  indexWithGit((await packToBuffer(await openForTest(t, dir), options)).pack, clone, ['--fix-thin'])
  t.deepEqual(objectsOf(clone, side), objectsOf(dir, side))
})

test('includeTag adds the tags of what is packed, among those allowed', async (t) => {
  const { dir } = randomHistory(6, { count: 20 })
  const repo = await openForTest(t, dir)
  const want = [git(dir, 'rev-parse', 'v1^{}')]
  const tagsWith = async (includeTag) => (await packToBuffer(repo, { want, includeTag })).tags
  const flags = ['pack-objects', '--revs', '--stdout', '--include-tag']
  const { pack } = await packToBuffer(repo, { want, includeTag: true })
  t.deepEqual(idsIn(pack), idsIn(gitBytes(dir, flags, `${want}\n`)))
  t.equal(await tagsWith([await repo.refs.get('refs/tags/nested')]), 2)
  t.equal(await tagsWith([await repo.refs.get('refs/tags/v1')]), 1)
  t.equal(await tagsWith([]), 0)
})

test('a list of objects is packed as it is, once each', async (t) => {
  const { dir, random } = randomHistory(7, { format: 'sha256' })
  const objects = random.some(objectsOf(dir, '--all'), 300)
  const { pack } = await packToBuffer(await openForTest(t, dir), { objects })
  t.deepEqual(idsIn(pack, 'sha256'), [...new Set(objects)].sort())
})

test('cached selections and bitmaps give the right pack however the refs have changed', async (t) => {
  for (const flags of ['--no-write-bitmap-index', '-b']) {
    const { dir, commits, random } = randomHistory(flags.length + 10, { skew: true })
    git(dir, 'repack', '-ad', flags)
    for (let round = 0; round < 10; round++) {
      const branch = random.pick(['main', 'a', 'new'])
      if (round % 3 === 1) addCommits(dir, 1 + random(3), { branch })
      if (round % 5 === 4) git(dir, 'update-ref', `refs/heads/${branch}`, random.pick(commits))
      const tips = linesOf(git(dir, 'rev-parse', '--all'))
      const want = round % 4 === 3 ? random.some(tips, 3) : tips
      const { pack } = await packToBuffer(await openForTest(t, dir), { want })
      t.deepEqual(idsIn(pack), objectsOf(dir, ...want))
    }
  }
})

test('a clone reads no tree that an earlier one, or a bitmap, has covered', async (t) => {
  const { dir, tips } = randomHistory(8)
  git(dir, 'repack', '-ad', '--no-write-bitmap-index')
  // A walk would exceed this limit.
  const packWithoutWalk = async () =>
    packToBuffer(await openForTest(t, dir), { want: tips, limits: { treeDepth: 0 } })
  t.equal((await failureOf(packWithoutWalk())).code, 'LIMIT_EXCEEDED')
  const { pack } = await packToBuffer(await openForTest(t, dir), { want: tips })
  t.ok((await packWithoutWalk()).pack.equals(pack))

  const other = randomHistory(9).dir
  git(other, 'repack', '-adb')
  const want = [git(other, 'rev-parse', 'main')]
  const { objects } = await packToBuffer(await openForTest(t, other), {
    want,
    limits: { treeDepth: 0 },
  })
  t.equal(objects, objectsOf(other, 'main').length)
})

test('a partial clone packs its own commits without the blobs that it lacks', async (t) => {
  const source = emptyRepository()
  const base = addCommits(source, 10)
  git(source, 'config', 'uploadpack.allowFilter', 'true')
  const dir = scratch()
  git('.', 'clone', '--bare', '--filter=blob:none', `file://${source}`, dir)
  const missingBlob = git(source, 'rev-parse', 'main:dir1/file1.txt')
  const tree = writeObject(dir, 'tree', treeOf(['100644', 'moved', missingBlob]))
  const tip = writeObject(dir, 'commit', commitOf(tree, base))
  const repo = await openForTest(t, dir)
  const { pack } = await packToBuffer(repo, { want: [tip], have: [base], thin: true })
  t.deepEqual(idsIn(pack), [tip, tree].sort())
  t.equal((await failureOf(packToBuffer(repo, { want: [tip] }))).code, 'MISSING_OBJECT')
})

test('a missing object or an invalid request is an error', async (t) => {
  const source = emptyRepository()
  const tip = addCommits(source, 3)
  const dir = indexWithGit(packOf(source, tip, '^main~1'), undefined, [])
  const incomplete = writeObject(dir, 'commit', commitOf(ABSENT))
  const repo = await openForTest(t, dir)
  for (const [options, code] of [
    [{ want: [ABSENT] }, 'MISSING_OBJECT'],
    [{ want: [tip] }, 'MISSING_OBJECT'],
    [{ want: [incomplete], filter: 'object:type=blob' }, 'MISSING_OBJECT'],
    [{ objects: [ABSENT] }, 'MISSING_OBJECT'],
    [{ want: ['main'] }, 'INVALID_ARGUMENT'],
    [{}, 'INVALID_ARGUMENT'],
    [{ want: [], objects: [] }, 'INVALID_ARGUMENT'],
    [{ want: [], window: -1 }, 'INVALID_ARGUMENT'],
  ]) {
    t.equal((await failureOf(packToBuffer(repo, options))).code, code, JSON.stringify(options))
  }
})
