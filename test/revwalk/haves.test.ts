import test from 'tape'
import { walkHaves } from '../../lib/revwalk/haves.js'
import { addCommits, emptyRepository, git } from '../support/git.js'
import { linesOf, openForTest, randomHistory } from '../support/history.js'
import { scratch } from '../support/sandbox.js'
import { failureOf } from '../support/streams.js'

async function offered(source, onHave = (id) => id) {
  const ids = []
  for await (const id of source) {
    ids.push(id)
    onHave(id)
  }
  return ids
}

test('haves are every commit, newest first', async (t) => {
  const { dir } = randomHistory(1)
  t.deepEqual(
    await offered(walkHaves(await openForTest(t, dir))),
    linesOf(git(dir, 'rev-list', '--all')),
  )
})

test('with skewed dates each commit is still offered once', async (t) => {
  const { dir, commits } = randomHistory(2, { skew: true })
  t.deepEqual((await offered(walkHaves(await openForTest(t, dir)))).sort(), commits.toSorted())
})

test('nothing below an acknowledged commit is offered, and all else is', async (t) => {
  const { dir, commits } = randomHistory(3)
  const repo = await openForTest(t, dir)
  for (const common of [commits[20], commits[50], commits[70]]) {
    const source = walkHaves(repo)
    const ids = await offered(source, (id) => id === common && source.common(id))
    t.deepEqual(ids, linesOf(git(dir, 'rev-list', '--all', '--not', `${common}^@`)))
  }
})

test("the remote's tips are offered, but not their ancestors nor tips that we lack", async (t) => {
  const dir = emptyRepository()
  addCommits(dir, 10)
  const common = ['f'.repeat(40), git(dir, 'rev-parse', 'main~3'), git(dir, 'rev-parse', 'main~6')]
  const ids = await offered(walkHaves(await openForTest(t, dir), { common }))
  t.deepEqual(ids, linesOf(git(dir, 'rev-list', '-4', 'main')))
})

test('haves end at a shallow boundary, and an empty repository has none', async (t) => {
  const dir = emptyRepository()
  t.deepEqual(await offered(walkHaves(await openForTest(t, dir))), [])
  addCommits(dir, 10)
  const shallow = scratch()
  git('.', 'clone', '--bare', '--depth=3', `file://${dir}`, shallow)
  const ids = await offered(walkHaves(await openForTest(t, shallow)))
  t.deepEqual(ids, linesOf(git(dir, 'rev-list', '-3', 'main')))
})

test('a signal aborts the walk', async (t) => {
  const repo = await openForTest(t, emptyRepository())
  t.equal(
    (await failureOf(offered(walkHaves(repo, { signal: AbortSignal.abort() })))).code,
    'ABORTED',
  )
})
