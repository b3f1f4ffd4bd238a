import { join } from 'node:path'
import test from 'tape'
import { clone, openRepository, push } from '../../index.js'
import { addCommits, emptyRepository, fsck, git } from '../support/git.js'
import { gitAsync, ourHttp, objectFilesAndLocks, tryGit } from '../support/our-servers.js'
import { scratch } from '../support/sandbox.js'

const ROUNDS = 8

test('git push and git gc work on a repository while our server takes pushes and gives clones', async (t) => {
  const local = emptyRepository()
  const base = addCommits(local, 1)
  const shared = join(scratch(), 'shared.git')
  git('.', 'clone', '--bare', local, shared)
  const url = (await ourHttp()).url(shared)
  const repo = await openRepository(local)
  const pushers = {
    theirs: async (refspecs) =>
      (await tryGit(local, 'push', '--atomic', shared, ...refspecs)).status === 0,
    ours: async (refspecs) =>
      (await push(repo, url, { refspecs, atomic: true })).every(({ ok }) => ok),
  }
  for (const branch of Object.keys(pushers)) addCommits(local, ROUNDS, { branch, from: base })

  /**
   * Each push moves a branch, makes a ref, and deletes the one before. A busy lock may refuse it.
   */
  async function pushAll(branch) {
    for (let round = ROUNDS - 1, refusals = 0; round >= 0;) {
      const commit = `${branch}~${round}`
      const refspecs = [`${commit}:refs/heads/${branch}`, `${commit}:refs/tags/${branch}-${round}`]
      if (round < ROUNDS - 1) refspecs.push(`:refs/tags/${branch}-${round + 1}`)
      if (await pushers[branch](refspecs)) round--
      else if (++refusals > 50) throw new Error(`${branch} cannot push`)
    }
  }
  const collections = []
  let isPushing = true
  async function runAlongside(work) {
    do await work()
    while (isPushing)
  }
  await Promise.all([
    Promise.all(Object.keys(pushers).map(pushAll)).finally(() => (isPushing = false)),
    runAlongside(async () => collections.push((await tryGit(shared, 'gc', '--quiet')).status)),
    runAlongside(async () => {
      const copy = join(scratch(), 'copy')
      await (await clone(url, copy)).close()
      await gitAsync(copy, 'fsck')
    }),
  ])
  await repo.close()

  t.ok(collections.includes(0), `git gc ran ${collections.length} times`)
  fsck(shared)
  const [theirs, ours] = git(local, 'rev-parse', 'theirs', 'ours').split('\n')
  t.same(git(shared, 'for-each-ref', '--format=%(refname:short) %(objectname)').split('\n'), [
    `main ${base}`,
    `ours ${ours}`,
    `theirs ${theirs}`,
    `ours-0 ${ours}`,
    `theirs-0 ${theirs}`,
  ])
  t.same(
    objectFilesAndLocks(shared).filter((path) => /tmp_|\.lock$|\.keep$/.test(path)),
    [],
  )
})
