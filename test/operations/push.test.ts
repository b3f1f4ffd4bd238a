import { readFileSync } from 'node:fs'
import { join } from 'node:path'
import test from 'tape'
import { openRepository, push } from '../../index.js'
import {
  addCommits,
  cli,
  emptyRepository,
  fsck,
  git,
  refsOf,
  run,
  sampleRepository,
} from '../support/git.js'
import { writeHook } from '../support/our-servers.js'
import { scratch } from '../support/sandbox.js'
import { gitDaemon, gitHttp } from '../support/servers.js'
import { failureOf } from '../support/streams.js'
import { copyOf } from '../support/side-by-side.js'

const [daemon, http] = [await gitDaemon(), await gitHttp()]
/** Two copies of a client and its server: one for us, one for git. */
function setUp({ client = sampleRepository(), server = emptyRepository(), by = daemon } = {}) {
  const sides = [cli, (args, options) => run('git', args, options)].map((runner) => {
    const [local, remote] = [copyOf(client), copyOf(server)]
    git(local, 'config', 'remote.origin.url', by.url(remote))
    git(local, 'config', 'remote.origin.fetch', '+refs/heads/*:refs/remotes/origin/*')
    return { runner, local, remote }
  })
  return {
    ours: sides[0],
    each: (action) => sides.forEach(action),
    async agree(t, ...args) {
      const outcomes = await Promise.all(
        sides.map(async ({ runner, local, remote }) => {
          const { status, stdout, stderr } = await runner(['push', '--porcelain', ...args], {
            cwd: local,
          })
          return [
            stderr,
            {
              status,
              stdout: stdout.replace(/^To .*/, 'To'),
              local: refsOf(local),
              remote: refsOf(remote),
            },
          ]
        }),
      )
      t.deepEqual(outcomes[0][1], outcomes[1][1], `push ${args.join(' ')}`)
      fsck(sides[0].remote)
      return outcomes[0][0]
    },
  }
}

test("refspecs, flags, output and tracking refs are git's", async (t) => {
  const { agree, each } = setUp({ by: http })
  await agree(t, 'origin', 'main~5:refs/heads/main')
  await agree(t, '--dry-run', 'origin', 'HEAD', 'topic:other')
  await agree(t, 'origin', 'HEAD', 'topic:other', 'tag', 'v1')
  await agree(t, '--all', 'origin')
  await agree(t, '--tags', 'origin')
  await agree(t, 'origin', 'topic:main', 'main:refs/tags/v1', 'main:refs/x/y')
  await agree(t, 'origin', '+topic:main')
  await agree(t, '--force', 'origin', ':')
  await agree(t, '--delete', 'origin', 'other', 'v1')
  for (const refspec of ['nope', ':nope', ':refs/heads/nope', 'main~1', 'main~1:new', 'a:b:c d'])
    await agree(t, 'origin', refspec)
  await agree(t, 'origin', 'refs/heads/*', '^refs/heads/main')
  await agree(t, 'origin', 'refs/heads/*:refs/copy/*')
  each(({ local }) => git(local, 'branch', '-D', 'topic'))
  await agree(t, '--prune', 'origin', 'refs/heads/*:refs/copy/*')
  await agree(t, '--mirror', 'origin')
})

test('what we have not seen is not overwritten, with a lease or without', async (t) => {
  const client = sampleRepository()
  const server = copyOf(client)
  const seen = git(client, 'rev-parse', 'topic')
  const unseen = addCommits(server, 1, { branch: 'topic' })
  git(client, 'update-ref', 'refs/remotes/origin/topic', seen)
  git(client, 'update-ref', 'refs/remotes/origin/main', 'main')
  const { agree } = setUp({ client, server })
  await agree(t, 'origin', 'topic')
  await agree(t, '--atomic', 'origin', 'topic', 'main:new')
  await agree(t, '--force-with-lease', 'origin', 'main:topic', 'main~1:main')
  await agree(t, '--force-with-lease=topic:', 'origin', ':topic')
  await agree(t, `--force-with-lease=topic:${unseen}`, 'origin', 'main:topic')
})

test("a server's hook receives the options, sends its output, and refuses one ref or all", async (t) => {
  const server = emptyRepository()
  git(server, 'config', 'receive.advertisePushOptions', 'true')
  writeHook(server, 'pre-receive', 'echo "got $GIT_PUSH_OPTION_0"')
  writeHook(server, 'update', 'test "$1" != refs/heads/topic')
  const { agree } = setUp({ server })
  await agree(t, '--atomic', '--all', 'origin')
  t.match(await agree(t, '-o', 'a b', '--all', 'origin'), /remote: got a b/)
})

test('the pre-push hook gets the same input as under git, and can refuse', async (t) => {
  const client = sampleRepository()
  writeHook(client, 'pre-push', '(echo "$1"; cat) > hook-input; echo no >&2; exit 1')
  const { agree, each, ours } = setUp({ client })
  t.match(await agree(t, 'origin', 'main', 'v1'), /^no\n/)
  const hookInputs = []
  each(({ local }) => hookInputs.push(readFileSync(join(local, 'hook-input'), 'utf8')))
  t.equal(hookInputs[0], hookInputs[1])
  t.match(
    (await failureOf(push(await openRepository(ours.local), 'origin', { all: true }))).message,
    /pre-push hook refused the push\nno/,
  )
  await agree(t, '--no-verify', 'origin', 'main')
})

test('from a shallow work tree, a bare push goes to the upstream as a thin pack', async (t) => {
  const server = sampleRepository()
  git(server, 'config', 'receive.unpackLimit', '1')
  const dir = join(scratch(), 'work')
  git('.', 'clone', '--depth=1', `file://${server}`, dir)
  git(dir, 'remote', 'set-url', 'origin', daemon.url(server))
  const from = git(dir, 'rev-parse', 'main')
  const to = addCommits(dir, 1)
  let messages = ''
  const results = await push(await openRepository(dir), undefined, {
    onProgress: ({ message = '' }) => (messages += message),
  })
  t.deepEqual(results, [
    {
      name: 'refs/heads/main',
      source: 'refs/heads/main',
      from,
      to,
      change: 'fast-forward',
      ok: true,
      url: daemon.url(server),
    },
  ])
  t.match(messages, /completed with \d+ local object/)
  t.deepEqual(
    [git(server, 'rev-parse', 'main'), git(dir, 'rev-parse', 'origin/main'), fsck(server)],
    [to, to, ''],
  )
})

test("without --porcelain the table is git's, and every push URL gets the push", async (t) => {
  const [local, first, second] = [sampleRepository(), emptyRepository(), emptyRepository()]
  const args = ['push', 'both', 'main', 'v1']
  git(local, 'remote', 'add', 'both', first)
  git(local, 'remote', 'set-url', '--add', 'both', second)
  const expected = (await run('git', [...args, '--dry-run'], { cwd: local })).stderr
  t.equal((await cli(args, { cwd: local })).stderr, expected)
  t.equal(git(second, 'rev-parse', 'v1'), git(local, 'rev-parse', 'v1'))
})

test('a ref named alone goes where the settings send it, and matching can prune', async (t) => {
  const { agree, each } = setUp()
  each(({ local }) => {
    git(local, 'config', 'push.default', 'upstream')
    git(local, 'config', 'branch.topic.remote', 'origin')
    git(local, 'config', 'branch.topic.merge', 'refs/heads/elsewhere')
    // An empty value clears a list.
    for (const value of ['refused', '']) git(local, 'config', '--add', 'push.pushOption', value)
  })
  await agree(t, 'origin', 'main', 'topic')
  await agree(t, '--prune', 'origin', ':')
  each(({ local }) => {
    git(local, 'config', 'remote.origin.push', 'refs/heads/m*:refs/heads/mapped/m*')
    git(local, 'symbolic-ref', 'refs/heads/alias', 'refs/heads/topic')
  })
  await agree(t, 'origin', 'HEAD', 'alias')
  await agree(t, 'origin', 'main', '+topic')
})
