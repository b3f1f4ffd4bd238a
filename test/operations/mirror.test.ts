import { writeFileSync } from 'node:fs'
import { join } from 'node:path'
import test from 'tape'
import { mirror } from '../../index.js'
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
import { gitDaemon, gitHttp } from '../support/servers.js'
import { countReachable, failureOf } from '../support/streams.js'

const [daemon, http] = [await gitDaemon(), await gitHttp()]

for (const version of [0, 2]) {
  test(`v${version}: makes the refs equal, and a second run moves only what is new`, async (t) => {
    const [from, to] = [sampleRepository(), emptyRepository()]
    // Old commits that sort before the tip would satisfy a server that received only the first few
    // haves.
    const old = git(from, 'rev-parse', 'main~19')
    for (let index = 0; index < 18; index++) addCommits(from, 1, { branch: `a${index}`, from: old })
    git(from, 'update-ref', 'refs/pull/1/head', 'main')
    const run = (options?) => mirror(http.url(from), daemon.url(to), { version, ...options })
    t.equal((await run()).length, 22)
    t.equal(refsOf(to), refsOf(from).replace(/\n.*refs\/pull.*/, ''))

    const [before, after] = [git(from, 'rev-parse', 'main'), addCommits(from, 1)]
    let messages = ''
    t.deepEqual(await run({ onProgress: ({ message }) => (messages += message) }), [
      { name: 'refs/heads/main', from: before, to: after, ok: true },
    ])
    t.match(messages, new RegExp(`Total ${countReachable(from, 'main', '^main~1')} `))
    t.deepEqual([await run(), fsck(to)], [[], ''])
  })
}

test('rewinds branches, deletes only with --prune, and changes nothing with --dry-run', async (t) => {
  const [from, to] = [sampleRepository(), emptyRepository()]
  const run = async (...flags) =>
    (await cli(['mirror', ...flags, daemon.url(from), http.url(to)])).stdout
  await run()
  gitBytes(
    from,
    ['update-ref', '--stdin'],
    'update refs/heads/main main~3\ndelete refs/heads/topic\n',
  )
  const before = refsOf(to)
  t.equal(
    await run('--dry-run', '--prune'),
    'would delete refs/heads/topic\nwould update refs/heads/main\n',
  )
  t.equal(refsOf(to), before)
  t.equal(await run(), 'updated refs/heads/main\n')
  git(from, 'branch', 'topic/part', 'main')
  t.equal(await run('--prune'), 'deleted refs/heads/topic\ncreated refs/heads/topic/part\n')
  t.equal(refsOf(to), refsOf(from))
})

test('a shallow source is mirrored to a destination that allows it', async (t) => {
  const [from, to] = [sampleRepository(), emptyRepository()]
  // Git's receive-pack can move its boundary for only one ref in a push.
  git(from, 'tag', '-d', 'v1', 'light')
  git(from, 'branch', '-D', 'topic')
  writeFileSync(join(from, 'shallow'), `${git(from, 'rev-parse', 'main~12')}\n`)
  git(to, 'config', 'receive.shallowUpdate', 'true')
  await mirror(daemon.url(from), daemon.url(to))
  t.deepEqual([refsOf(to), fsck(to)], [refsOf(from), ''])
})

test('a refused ref is a result and exit status 1; a failure of either end is an error', async (t) => {
  const [from, to] = [sampleRepository(), emptyRepository()]
  writeFileSync(join(to, 'hooks/update'), '#!/bin/sh\ntest "$1" != refs/tags/v1\n', { mode: 0o755 })
  const { status, stdout } = await cli(['mirror', '-q', daemon.url(from), daemon.url(to)])
  t.deepEqual([status, stdout], [1, 'refused refs/tags/v1 (hook declined)\n'])
  t.equal((await failureOf(mirror(http.url('/none'), daemon.url(to)))).code, 'NOT_FOUND')
  t.equal((await failureOf(mirror(daemon.url(from), http.url('/none')))).code, 'NOT_FOUND')
  t.equal(
    (await failureOf(mirror(daemon.url(from), daemon.url(emptyRepository({ format: 'sha256' })))))
      .code,
    'UNSUPPORTED',
  )
})
