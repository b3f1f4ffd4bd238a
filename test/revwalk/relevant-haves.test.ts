import test from 'tape'
import { openRepository, packObjects } from '../../index.js'
import { relevantHaves } from '../../lib/revwalk/relevant-haves.js'
import { addCommits, emptyRepository, git } from '../support/git.js'

test('leaving out the old haves leaves a pack as it was', async (t) => {
  const dir = emptyRepository()
  addCommits(dir, 130)
  git(dir, 'gc')
  addCommits(dir, 6)
  const line = git(dir, 'rev-list', 'main').split('\n')
  const repo = await openRepository(dir)
  t.teardown(() => repo.close())
  const pack = async (want, have) =>
    Buffer.concat(await packObjects(repo, { want, have }).toArray())
  const old = line.slice(10)

  for (const [what, tip, have, kept] of [
    ['new commits on an old have', line[0], line.slice(6), 1],
    ['new commits on a new have', line[0], [line[3], ...old], 2],
    ['a new commit that a newer have reaches', line[2], [line[0], line[5], ...old], 3],
    ['an old commit that an old have reaches', line[8], [line[6], ...old], 127],
    ['old commits on the way', line[0], old, 126],
  ]) {
    const relevant = await relevantHaves(repo, [tip], have, {})
    t.equal(relevant.length, kept, what)
    t.ok((await pack([tip], relevant)).equals(await pack([tip], have)))
  }
})
