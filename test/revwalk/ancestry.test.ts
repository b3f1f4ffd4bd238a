import test from 'tape'
import { isAncestor, classifyUpdate } from '../../lib/revwalk/ancestry.js'
import { findUnreachable } from '../../lib/revwalk/find-unreachable.js'
import { ReadyCheck } from '../../lib/revwalk/ready-check.js'
import { resolveRevisions } from '../../lib/revwalk/revisions.js'
import { addCommits, emptyRepository, git } from '../support/git.js'
import { linesOf, objectsOf, openForTest, randomHistory } from '../support/history.js'
import { failureOf } from '../support/streams.js'

const ABSENT = 'f'.repeat(40)

test('isAncestor agrees with git on every pair, however the dates are skewed', async (t) => {
  for (const seed of [1, 2]) {
    const { dir, commits } = randomHistory(seed, { count: 28, skew: true })
    const repo = await openForTest(t, dir)
    const wrong = []
    for (const commit of commits) {
      const ancestors = new Set(linesOf(git(dir, 'rev-list', commit)))
      for (const other of commits) {
        if ((await isAncestor(repo, other, commit)) !== ancestors.has(other)) wrong.push(other)
      }
    }
    t.deepEqual(wrong, [])
  }
})

test('tags are peeled, and what is missing or no commit is no ancestor', async (t) => {
  const { dir, commits } = randomHistory(3, { count: 10 })
  const repo = await openForTest(t, dir)
  const id = (name) => git(dir, 'rev-parse', name)
  t.equal(await classifyUpdate(repo, id('nested'), id('v1^{}'), {}), 'fast-forward')
  t.equal(await classifyUpdate(repo, id('main'), id('blob'), {}), 'not-commits')
  t.ok(await isAncestor(repo, commits[0], id('nested')))
  t.notOk(await isAncestor(repo, id('tree'), id('main')))
  t.notOk(await isAncestor(repo, ABSENT, id('main')))
  const error = await failureOf(
    classifyUpdate(repo, id('nested'), id('main'), { limits: { tagDepth: 1 } }),
  )
  t.match(error.message, /limits\.tagDepth/)
})

test('findUnreachable agrees with git for objects of every type', async (t) => {
  for (const seed of [4, 5]) {
    const { dir, commits, tips, random } = randomHistory(seed, { skew: true })
    if (seed === 5) git(dir, 'repack', '-adb')
    const repo = await openForTest(t, dir)
    const all = [...objectsOf(dir, '--all'), ABSENT]
    for (let round = 0; round < 6; round++) {
      const starts = random.some([...tips, ...commits.slice(-20)], 3)
      const reached = new Set(objectsOf(dir, ...starts))
      for (const ids of [all, commits, random.some(all, 3), random.some(commits, 2)]) {
        const expected = ids.filter((id) => !reached.has(id))
        t.deepEqual(await findUnreachable(repo, ids, [ABSENT, ...starts]), expected)
      }
    }
  }
})

test('findUnreachable reads no more tips than it needs', async (t) => {
  const dir = emptyRepository()
  const tip = addCommits(dir, 5)
  function* tips() {
    yield tip
    throw new Error('one tip was enough')
  }
  const ids = linesOf(git(dir, 'rev-parse', 'main~2', 'main:dir0'))
  t.deepEqual(await findUnreachable(await openForTest(t, dir), ids, tips()), [])
})

test('a server is ready once every want reaches a common commit, or the parent of one', async (t) => {
  const { dir, commits, random } = randomHistory(6)
  const repo = await openForTest(t, dir)
  const results = new Set()
  for (let round = 0; round < 8; round++) {
    const wants = random.some(commits, 3)
    const ancestries = wants.map((want) => linesOf(git(dir, 'rev-list', want)))
    const readyCheck = new ReadyCheck(repo, [...wants, git(dir, 'rev-parse', 'blob')])
    t.notOk(await readyCheck.isReady())
    const common = new Set()
    for (const have of [...random.some(commits.slice(-9), 3), commits[0]]) {
      await readyCheck.add(have)
      common.add(have)
      const isReady = await readyCheck.isReady()
      results.add(isReady)
      if (ancestries.every((ids) => ids.some((id) => common.has(id)))) t.ok(isReady)
      const known = new Set(linesOf(git(dir, 'rev-parse', ...[...common].map((id) => `${id}^@`))))
      const isCommon = (id) => common.has(id) || known.has(id)
      if (!ancestries.every((ids) => ids.some(isCommon))) t.notOk(isReady)
    }
  }
  t.equal(results.size, 2, 'both results came up')
})

test('revisions resolve as they do in git', async (t) => {
  const { dir } = randomHistory(7)
  const repo = await openForTest(t, dir)
  const merge = git(dir, 'rev-list', '--merges', '-1', '--all')
  for (const word of ['HEAD', 'main~3', 'heads/a^', 'nested', 'nested^0', `${merge}^2~`]) {
    t.deepEqual((await resolveRevisions(repo, [word])).want, [git(dir, 'rev-parse', word)], word)
  }
  const [main, a, b] = linesOf(git(dir, 'rev-parse', 'main', 'a', 'b'))
  t.deepEqual(await resolveRevisions(repo, ['a..', '--not', 'b', `^${a.toUpperCase()}`]), {
    want: [main, a],
    have: [a, b],
  })
  for (const word of ['nope', ABSENT, 'main~999', 'main^9', 'blob~1', 'main^{tree}', '../x', '^']) {
    t.equal((await failureOf(resolveRevisions(repo, [word]))).code, 'NOT_FOUND', word)
  }
})
