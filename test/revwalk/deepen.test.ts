import { execFileSync } from 'node:child_process'
import test from 'tape'
import { deepen } from '../../lib/revwalk/deepen.js'
import { addCommits, emptyRepository, git } from '../support/git.js'
import { deepensFromWants } from '../support/git-version.js'
import { commitOf, linesOf, openForTest, randomHistory, writeObject } from '../support/history.js'
import { scratch } from '../support/sandbox.js'
import { failureOf } from '../support/streams.js'

const INFINITE = 0x7fffffff

/** The response of git's upload-pack, or null if it refuses. */
function deepenWithGit(dir, { want, shallow = [], depth, relative, since, notRef }) {
  const lines = [
    ...want.map((id) => `want ${id}`),
    ...shallow.map((id) => `shallow ${id}`),
    depth && `deepen ${depth}`,
    relative && 'deepen-relative',
    since && `deepen-since ${since}`,
    notRef && `deepen-not ${notRef}`,
    'no-progress',
    'done',
  ]
  const frame = (line) => (line.length + 4).toString(16).padStart(4, '0') + line
  const input = `${frame('command=fetch')}0001${lines.filter(Boolean).map(frame).join('')}0000`
  try {
    const env = { ...process.env, GIT_PROTOCOL: 'version=2' }
    const reply = execFileSync('git', ['upload-pack', '--stateless-rpc', dir], {
      input,
      env,
      stdio: 'pipe',
    }).toString('latin1')
    const ids = (word) => [...reply.matchAll(new RegExp(`[0-9a-f]{4}${word} (\\w{40})`, 'g'))]
    const sorted = (word) => [...new Set(ids(word).map((match) => match[1]))].sort()
    return { shallow: sorted('shallow'), unshallow: sorted('unshallow') }
  } catch {
    return null
  }
}

/**
 * Git before 2.55 miscounts a relative depth, so this requests the absolute depth instead: that of
 * the first boundary to hold one of the client's shallow commits, plus the relative one.
 */
function expected(dir, request) {
  const { want, shallow, depth, relative } = request
  if (!relative || deepensFromWants) return deepenWithGit(dir, request)
  for (let present = 1; shallow.length > 0; present++) {
    const boundary = deepenWithGit(dir, { want, depth: present }).shallow
    if (boundary.some((id) => shallow.includes(id))) {
      return deepenWithGit(dir, { want, shallow, depth: present + depth })
    }
    if (boundary.length === 0) break
  }
  return { shallow: [], unshallow: [] }
}

async function deepenSorted(repo, request) {
  const { shallow, unshallow } = await deepen(repo, request)
  return { shallow: shallow.toSorted(), unshallow: unshallow.toSorted() }
}

test('the boundary is the one that git gives, for every way of deepening', async (t) => {
  for (const seed of [1, 2, 3]) {
    const { dir, commits, tips, random } = randomHistory(seed, { skew: seed > 1, count: 60 })
    const repo = await openForTest(t, dir)
    const branches = linesOf(git(dir, 'rev-parse', '--branches'))
    for (let round = 0; round < 5; round++) {
      const want = [random.pick(branches), ...random.some(tips, 2)]
      const shallow = round % 3 ? deepenWithGit(dir, { want, depth: 1 + random(4) }).shallow : []
      const since = 1_600_000_000 + 60 * random(commits.length)
      const notRef = random.pick(['refs/tags/v1', 'refs/heads/a'])
      const not = [git(dir, 'rev-parse', notRef)]
      for (const how of [
        { depth: 1 + random(8) },
        { depth: 1 + random(3), relative: true },
        { depth: INFINITE },
        { since },
        { notRef, not },
        { since, notRef, not },
      ]) {
        const request = { want, shallow, tips, ...how }
        const actual = await deepenSorted(repo, request).catch((error) => {
          if (!/no commits selected/.test(error.message)) throw error
          return null
        })
        t.deepEqual(actual, expected(dir, request), JSON.stringify({ seed, round, how }))
      }
    }
  }
})

test('deepening past a merged side branch cuts no history that the client has', async (t) => {
  const dir = emptyRepository()
  const third = addCommits(dir, 3)
  const right = addCommits(dir, 2, { branch: 'side', from: third })
  const [first, second, left, tree] = linesOf(
    git(dir, 'rev-parse', 'main~2', 'main~1', 'side~1', 'main^{tree}'),
  )
  const want = [writeObject(dir, 'commit', commitOf(tree, third, right))]
  const shallow = [second, left].sort()
  t.deepEqual(
    await deepenSorted(await openForTest(t, dir), { want, shallow, depth: 1, relative: true }),
    {
      shallow: [first],
      unshallow: shallow,
    },
  )
})

test('a shallow server passes on its own boundary', async (t) => {
  const source = emptyRepository()
  const want = [addCommits(source, 10)]
  const dir = scratch()
  git('.', 'clone', '--bare', '--depth=5', `file://${source}`, dir)
  const repo = await openForTest(t, dir)
  const shallow = [git(dir, 'rev-parse', 'main~1')]
  for (const depth of [3, 8, INFINITE]) {
    t.deepEqual(
      await deepenSorted(repo, { want, shallow, depth }),
      deepenWithGit(dir, { want, shallow, depth }),
    )
  }
})

test('listing a hidden commit as shallow does not reveal its history', async (t) => {
  const dir = emptyRepository()
  const want = [addCommits(dir, 3)]
  const shallow = [addCommits(dir, 5, { branch: 'hidden' })]
  const repo = await openForTest(t, dir)
  for (const how of [{ depth: INFINITE }, { depth: 2, relative: true }]) {
    t.deepEqual(await deepen(repo, { want, shallow, ...how }), { shallow: [], unshallow: [] })
    t.deepEqual((await deepen(repo, { want: shallow, shallow, ...how })).unshallow, shallow)
  }
  const completed = await deepen(repo, { want, shallow, tips: shallow, depth: INFINITE })
  t.deepEqual(completed.unshallow, shallow)
  const error = await failureOf(deepen(repo, { want, depth: 1, since: 1 }))
  t.equal(error.code, 'INVALID_ARGUMENT')
})
