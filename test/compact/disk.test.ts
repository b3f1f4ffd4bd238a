import {
  cpSync,
  existsSync,
  mkdirSync,
  readdirSync,
  readFileSync,
  rmSync,
  writeFileSync,
} from 'node:fs'
import { hostname } from 'node:os'
import { join } from 'node:path'
import test from 'tape'
import { compact, fetch, initRepository } from '../../index.js'
import { rejectionOf } from '../store/conformance.js'
import {
  addCommits,
  cli,
  emptyRepository,
  fsck,
  git,
  gitBytes,
  refsOf,
  sampleRepository,
} from '../support/git.js'
import { commitOf, objectsOf, randomHistory, treeOf, writeObject } from '../support/history.js'
import { tryGit } from '../support/our-servers.js'
import { scratch } from '../support/sandbox.js'
import {
  ageObjects,
  allObjects,
  compactDir,
  DAY,
  has,
  looseFiles,
  packFiles,
  packOf,
  setAge,
  verifyWithGit,
} from './support.js'

const sample = sampleRepository()
git(sample, 'config', 'uploadpack.allowFilter', 'true')
function copyOf(dir = sample) {
  const copy = join(scratch(), 'repo.git')
  cpSync(dir, copy, { recursive: true })
  return copy
}
function cloneOf(...flags) {
  const dir = join(scratch(), 'clone')
  git('.', 'clone', '-q', ...flags, dir)
  return dir
}

for (const format of ['sha1', 'sha256']) {
  test(`${format}: one pack is left, with a bitmap, reverse index, commit-graph and packed refs that git verifies`, async (t) => {
    const { dir, commits } = randomHistory(3, { format, skew: true })
    const parents = commits.slice(-4).flatMap((id) => ['-p', id])
    git(dir, 'branch', 'octopus', git(dir, 'commit-tree', '-m.', ...parents, 'main^{tree}'))
    git(dir, 'repack', '-dq')
    git(dir, 'multi-pack-index', 'write', '--bitmap')
    git(dir, 'commit-graph', 'write', '--reachable', '--split')
    git(dir, 'update-server-info')
    addCommits(dir, 2)
    const [refs, objects] = [git(dir, 'show-ref', '-d'), objectsOf(dir, '--all')]

    t.equal((await compactDir(dir, { grace: 0 })).packs, 1)
    const extensions = readdirSync(join(dir, 'objects/pack')).map((name) => name.split('.')[1])
    t.same(extensions.sort(), ['bitmap', 'idx', 'pack', 'rev'])
    t.same(readdirSync(join(dir, 'objects/info')).sort(), ['commit-graph', 'packs'])
    t.same([looseFiles(dir), readdirSync(join(dir, 'refs/heads'))], [[], []])
    t.same([git(dir, 'show-ref', '-d'), allObjects(dir)], [refs, objects])
    verifyWithGit(dir)
    t.match((await tryGit(dir, 'rev-list', '--test-bitmap', 'main')).stderr, /OK!/)
    const [pack] = packFiles(dir)
    t.equal(
      readFileSync(join(dir, 'objects/info/packs'), 'utf8'),
      `P ${pack.split('/').at(-1)}\n\n`,
    )

    const theirs = copyOf(dir)
    rmSync(packFiles(theirs, 'rev')[0])
    git(theirs, 'index-pack', '--rev-index', packFiles(theirs)[0])
    git(theirs, '-c', 'commitGraph.generationVersion=1', 'commit-graph', 'write', '--reachable')
    const bytesOf = (repo) =>
      [packFiles(repo, 'rev')[0], join(repo, 'objects/info/commit-graph')].map((path) =>
        readFileSync(path, 'hex'),
      )
    t.ok(bytesOf(dir).join() === bytesOf(theirs).join(), 'git writes the same bytes')

    t.equal((await compactDir(dir)).packs, 1, 'a second run is harmless')
    verifyWithGit(dir)
  })
}

test('unreachable objects are kept for the grace period with all that they reach, and keep their age', async (t) => {
  const dir = copyOf()
  const [expired, reached, packed] = ['expired', 'reached', 'packed'].map((text) =>
    writeObject(dir, 'blob', text),
  )
  const tree = writeObject(dir, 'tree', treeOf(['100644', 'a', reached]))
  const pack = packOf(dir, [packed])
  git(dir, 'prune-packed')
  ageObjects(dir, 20)
  setAge(`${pack}.pack`, 5)
  const commit = writeObject(dir, 'commit', commitOf(tree, 'f'.repeat(40)))
  setAge(join(dir, 'objects', commit.slice(0, 2), commit.slice(2)), 10)
  const left = (repo) => [expired, reached, commit, packed].map((id) => has(repo, id))

  t.same(await compactDir(dir).then(({ packs, dropped }) => [packs, dropped]), [2, 1])
  t.same(left(dir), [false, true, true, true], 'two weeks by default')
  const theirs = copyOf(dir)
  git(theirs, 'gc', '-q', '--cruft', '--prune=7.days.ago')
  t.same(left(theirs), [false, false, false, true], 'git reads the ages')
  t.equal((await compactDir(theirs, { grace: 6 * DAY })).dropped, 0)
  t.equal((await compactDir(theirs, { grace: 4 * DAY })).dropped, 1, "and we read git's")

  t.equal((await compactDir(dir, {}, { config: ['gc.pruneExpire=never'] })).dropped, 0)
  t.equal((await compactDir(dir, {}, { config: ['gc.pruneExpire=1.week.ago'] })).dropped, 3)
  const hooked = await compactDir(dir, { grace: 0 }, { config: ['gc.recentObjectsHook=true'] })
  t.equal(hooked.dropped, 0)
  const refused = await rejectionOf(
    compactDir(dir, {}, { config: ['gc.pruneExpire=last tuesday'] }),
  )
  t.equal(refused.code, 'INVALID_CONFIG')
  t.same(left(dir), [false, false, false, true])
  verifyWithGit(dir)
})

for (const [kind, flags] of Object.entries({
  'versions 2 and 3': ['--skip-worktree', 'dir0/file0.txt'],
  'version 4, split': ['--index-version=4', '--split-index'],
})) {
  test(`reflogs, work trees and an index of ${kind} keep what git gc keeps`, async (t) => {
    const work = cloneOf(sample)
    const dir = join(work, '.git')
    const linked = join(scratch(), 'linked')
    const commitOfText = (text) =>
      writeObject(
        dir,
        'commit',
        commitOf(writeObject(dir, 'tree', treeOf(['100644', 'a', writeObject(dir, 'blob', text)]))),
      )
    const stage = (cwd, lines) => gitBytes(cwd, ['update-index', '--index-info'], lines.join('\n'))
    git(work, 'worktree', 'add', '-q', '--detach', linked)
    for (const id of [commitOfText('reflog'), 'main'])
      git(work, 'update-ref', 'refs/heads/moved', id)
    for (const text of ['linked reflog', 'linked HEAD'])
      git(linked, 'update-ref', 'HEAD', commitOfText(text))
    stage(linked, [`100644 ${writeObject(dir, 'blob', 'linked index')} 0\tnew`])
    stage(
      work,
      [1, 3].map((side) => `100644 ${writeObject(dir, 'blob', `side ${side}`)} ${side}\tconflict`),
    )
    stage(
      work,
      ['conflict', `deep/${'long'.repeat(50)}`, 'dir1/x'].map(
        (path) => `100644 ${writeObject(dir, 'blob', path)} 0\t${path}`,
      ),
    )
    git(work, 'write-tree')
    git(work, 'update-index', ...flags)
    stage(work, [`100644 ${writeObject(dir, 'blob', 'latest')} 0\tdir2/latest`])
    const garbage = writeObject(dir, 'blob', 'garbage')
    const theirs = copyOf(dir)
    git(
      theirs,
      '-c',
      'gc.reflogExpire=never',
      '-c',
      'gc.reflogExpireUnreachable=never',
      'gc',
      '-q',
      '--prune=now',
    )

    await compactDir(linked, { grace: 0 })
    t.same(allObjects(dir), allObjects(theirs))
    t.notOk(has(dir, garbage))
    verifyWithGit(dir)

    const [bisected, stashed] = ['bisect', 'autostash'].map(commitOfText)
    git(linked, 'update-ref', 'refs/bisect/bad', bisected)
    mkdirSync(join(dir, 'rebase-merge'))
    writeFileSync(join(dir, 'rebase-merge/autostash'), `${stashed}\n`)
    t.equal((await compactDir(work, { grace: 0 })).dropped, 0, "a work tree's own refs and rebase")
  })
}

test('a damaged index, ref or object stops the compaction before it deletes an object', async (t) => {
  const blob = git(sample, 'rev-parse', 'main:dir0/file0.txt')
  const pathOf = (dir, id) => join(dir, 'objects', id.slice(0, 2), id.slice(2))
  const damages = [
    ['CORRUPT_REPOSITORY', (dir) => writeFileSync(join(dir, 'index'), 'DIRC'.repeat(20))],
    ['CORRUPT_REPOSITORY', (dir) => writeFileSync(join(dir, 'refs/heads/topic'), '')],
    ['MISSING_OBJECT', (dir) => rmSync(pathOf(dir, blob))],
    [
      'CORRUPT_REPOSITORY',
      (dir) => cpSync(pathOf(dir, writeObject(dir, 'blob', 'other')), pathOf(dir, blob)),
    ],
  ]
  for (const [code, damage] of damages) {
    const dir = copyOf()
    damage(dir)
    const before = looseFiles(dir)
    t.equal((await rejectionOf(compactDir(dir, { grace: 0 }))).code, code)
    t.same([looseFiles(dir), packFiles(dir), existsSync(join(dir, 'gc.pid'))], [before, [], false])
  }
})

test('a kept pack stays, with all that its objects reach', async (t) => {
  const dir = copyOf()
  const blob = writeObject(dir, 'blob', 'reached from the kept pack')
  const kept = packOf(dir, [
    writeObject(dir, 'tree', treeOf(['100644', 'a', blob])),
    ...objectsOf(dir, 'v1'),
  ])
  writeFileSync(`${kept}.keep`, '')
  git(dir, 'prune-packed')
  const objects = allObjects(dir)
  t.equal((await compactDir(dir, { grace: 0 })).dropped, 0)
  t.same([allObjects(dir), existsSync(`${kept}.pack`)], [objects, true])
  t.match(git(dir, 'count-objects', '-v'), new RegExp(`in-pack: ${objects.length}\n`), 'no copies')
  verifyWithGit(dir)
})

test('a partial clone keeps its promisor packs, and loses nothing', async (t) => {
  const dir = cloneOf('--bare', '--filter=blob:none', `file://${sample}`)
  writeObject(dir, 'blob', 'garbage')
  const [objects, promisors] = [allObjects(dir), packFiles(dir, 'promisor')]
  await compactDir(dir, { grace: 0 })
  t.same([allObjects(dir), packFiles(dir, 'promisor'), looseFiles(dir)], [objects, promisors, []])
  verifyWithGit(dir)
})

test('with preciousObjects no object file changes', async (t) => {
  const dir = copyOf()
  git(dir, 'config', 'core.repositoryFormatVersion', '1')
  git(dir, 'config', 'extensions.preciousObjects', 'true')
  writeObject(dir, 'blob', 'garbage')
  const before = looseFiles(dir)
  await compactDir(dir, { grace: 0 }, { config: ['extensions.preciousObjects=false'] })
  t.same([looseFiles(dir), packFiles(dir), readdirSync(join(dir, 'refs/heads'))], [before, [], []])
})

test('nothing is copied from an alternate, or deleted there', async (t) => {
  const before = looseFiles(sample)
  const dir = cloneOf('--bare', '--shared', sample)
  addCommits(dir, 2)
  const own = looseFiles(dir).length
  await compactDir(dir, { grace: 0 })
  t.match(git(dir, 'count-objects', '-v'), new RegExp(`^count: 0\n[^]*in-pack: ${own}\n`))
  t.same([looseFiles(sample), packFiles(dir, 'bitmap')], [before, []])
  verifyWithGit(dir)
})

test('a shallow repository drops old commits, and their lines in its shallow file', async (t) => {
  const dir = cloneOf('--bare', '--depth=1', '--no-single-branch', `file://${sample}`)
  const topic = git(dir, 'rev-parse', 'topic')
  git(dir, 'branch', '-D', 'topic')
  await compactDir(dir, { grace: 0 })
  t.notOk(has(dir, topic) || readFileSync(join(dir, 'shallow'), 'utf8').includes(topic))
  t.same(
    [packFiles(dir, 'bitmap'), existsSync(join(dir, 'objects/info/commit-graph'))],
    [[], false],
  )
  fsck(dir)
  git(dir, 'fetch', '-q', '--unshallow', 'origin', 'main')
  t.equal(git(dir, 'rev-list', '--count', 'main'), '20')
})

test('both the real and the substituted history of grafts and replace refs are kept', async (t) => {
  const dir = copyOf()
  const grafted = addCommits(dir, 2, { branch: 'other' })
  git(dir, 'branch', '-D', 'other')
  git(dir, 'replace', '--graft', 'topic~1')
  writeFileSync(join(dir, 'info/grafts'), `${git(dir, 'rev-parse', 'main~1')} ${grafted}\n`)
  const objects = allObjects(dir)
  await compactDir(dir, { grace: 0 })
  t.same([allObjects(dir), existsSync(join(dir, 'objects/info/commit-graph'))], [objects, false])
  fsck(dir)
})

test('a stack of reftables becomes one table, and its reflogs are spared', async (t) => {
  const dir = scratch()
  const repo = await initRepository(dir, {
    refStorage: 'reftable',
    config: ['core.logAllRefUpdates=true'],
  })
  t.teardown(() => repo.close())
  await fetch(repo, sample, { refspecs: ['refs/*:refs/*'] })
  const [topic, main] = git(sample, 'rev-parse', 'topic', 'main').split('\n')
  await repo.refs.update([{ name: 'refs/heads/topic', to: main }])
  const garbage = await repo.objects.write({ type: 'blob', data: Buffer.from('garbage') })
  t.equal((await compact(repo, { grace: 0 })).dropped, 1)
  t.same([await repo.objects.has(topic), await repo.objects.has(garbage)], [true, false])
  t.equal(readdirSync(join(dir, 'reftable')).length, 2, 'a table and the list')
  t.equal((await repo.refs.get('refs/heads/topic')).hash, main)
})

test('stale temporary files are removed, and those of a running push stay', async (t) => {
  const dir = emptyRepository()
  const pack = `objects/pack/pack-${'a'.repeat(40)}`
  const stale = [
    'objects/pack/tmp_pack_a',
    'objects/ab/tmp_obj_a',
    'objects/tmp_objdir-incoming-a/x',
    `${pack}.idx`,
    `${pack}.keep`,
    'packed-refs.new-a',
  ]
  const live = ['objects/pack/tmp_pack_b', 'objects/tmp_objdir-incoming-b/pack/tmp_pack_b']
  for (const path of [...stale, ...live]) {
    mkdirSync(join(dir, path, '..'), { recursive: true })
    writeFileSync(join(dir, path), 'git-duplex 1\n')
  }
  for (const path of [...stale, 'objects/tmp_objdir-incoming-a', 'objects/tmp_objdir-incoming-b'])
    setAge(join(dir, path), 2)
  await compactDir(dir, { grace: 0 })
  t.same(
    [...stale, ...live].filter((path) => existsSync(join(dir, path))),
    live,
  )
})

test("git's gc.pid excludes a compaction unless its process has ended, and ours excludes git gc", async (t) => {
  const dir = copyOf()
  const lock = join(dir, 'gc.pid')
  for (const holder of [`${process.ppid} ${hostname()}`, '1 another-host']) {
    writeFileSync(lock, holder)
    t.equal((await rejectionOf(compactDir(dir))).code, 'LOCKED')
  }
  setAge(lock, 1)
  let refusal
  const onProgress = () => {
    try {
      if (!refusal) git(dir, 'gc', '-q')
    } catch (error) {
      refusal = error.message
    }
  }
  await compactDir(dir, { onProgress })
  t.match(refusal, /gc is already running/)
  t.notOk(existsSync(lock))
})

test('the command compacts the repository that it is given, or is run in', async (t) => {
  const dir = copyOf()
  writeObject(dir, 'blob', 'garbage')
  t.match(
    (await cli(['compact', dir])).stdout,
    /^packs: 2, objects dropped: 0, files deleted: \d+\n$/,
  )
  t.match(
    (await cli(['-C', dir, 'compact', '--grace', '0'])).stdout,
    /^packs: 1, objects dropped: 1/,
  )
  t.equal(refsOf(dir), refsOf(sample))
  t.match((await cli(['compact', join(dir, 'none')])).stderr, /is not a git repository/)
})
