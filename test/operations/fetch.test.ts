import { readdirSync, statSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import test from 'tape'
import { fetch, openRepository, registerScheme } from '../../index.js'
import {
  addCommits,
  cli,
  emptyRepository,
  git,
  gitBytes,
  refsOf,
  run,
  sampleRepository,
} from '../support/git.js'
import { scratch } from '../support/sandbox.js'
import { editedGit, pkt, replay, script, withoutCapabilities } from '../support/scripted.js'
import { gitDaemon, gitHttp } from '../support/servers.js'
import { failureOf, packOf } from '../support/streams.js'
import { copyOf, fileTextOf, SideBySide } from '../support/side-by-side.js'

const [daemon, http] = [await gitDaemon(), await gitHttp()]

function setUp(server = daemon) {
  const source = sampleRepository()
  const dir = emptyRepository()
  git(dir, 'remote', 'add', 'origin', server.url(source))
  return { source, dir, both: new SideBySide(dir) }
}
const rewind = (source) =>
  git(
    source,
    'branch',
    '-f',
    'topic',
    addCommits(source, 1, { branch: 'other', from: git(source, 'rev-parse', 'main~7') }),
  )

test('a named remote is followed through new commits, tags, rewinds and deletions', async (t) => {
  const { source, both } = setUp(http)
  const first = await both.agree(t, ['fetch'])
  t.equal(first.stderr, first.theirs.stderr, "the table is git's")
  await both.agree(t, ['fetch', 'origin'])

  addCommits(source, 3)
  rewind(source)
  git(source, 'tag', '-a', '-m', 'two', 'v2', 'main~1')
  git(source, 'tag', 'old', 'main~15')
  git(source, 'tag', 'aside', addCommits(source, 1, { branch: 'aside' }))
  git(source, 'branch', '-D', 'aside')
  await both.agree(t, ['fetch', '--no-tags', 'origin', 'other'])
  await both.agree(t, ['-c', 'protocol.version=0', 'fetch'])
  await both.agree(t, ['fetch', '--tags'])

  git(source, 'branch', '-m', 'topic', 'topic/part')
  both.git('symbolic-ref', 'refs/remotes/origin/HEAD', 'refs/remotes/origin/main')
  await both.agree(t, ['fetch', '--prune'])
})

test('refspecs: short names, ids, globs, negation and HEAD', async (t) => {
  const { source, both } = setUp()
  const url = daemon.url(source)
  for (const refspecs of [
    [],
    ['main', 'v1'],
    ['topic:mine', 'tag', 'light'],
    [`${git(source, 'rev-parse', 'main~3')}:refs/x/id`],
    ['refs/heads/*:refs/a/*/tip', '^refs/heads/top*'],
    ['nope'],
    ['main:refs/b', 'topic:refs/b'],
    ['refs/heads/*:refs/c'],
    ['v1^{}:x y'],
  ])
    await both.agree(t, ['fetch', url, ...refspecs])
})

test('a non-fast-forward or a moved tag is refused unless forced, and --atomic then refuses the rest', async (t) => {
  const { source, both } = setUp()
  const all = ['origin', 'refs/*:refs/*']
  await both.agree(t, ['fetch', ...all])
  rewind(source)
  addCommits(source, 1)
  git(source, 'tag', '-f', 'light', 'main')
  t.equal((await both.agree(t, ['fetch', '--atomic', ...all])).status, 1)
  t.match(
    (await both.agree(t, ['fetch', ...all])).stderr,
    /! \[rejected\] +topic +-> topic +\(non-fast-forward\)/,
  )
  await both.agree(t, ['fetch', '--force', ...all])
})

test('once a ref is refused, the tags that point into the new history do not follow', async (t) => {
  const { source, both } = setUp()
  const branches = ['fetch', 'origin', 'refs/heads/*:refs/heads/*']
  await both.agree(t, branches)
  rewind(source)
  addCommits(source, 2)
  git(source, 'tag', 'inside', 'main~1')
  git(source, 'tag', 'tip', 'main')
  t.equal((await both.agree(t, branches)).status, 1)
  t.equal(git(both.ours, 'tag', '--list', 'inside', 'tip'), 'tip')
})

test('a commit that an interrupted fetch has left without its files is not offered as a have', async (t) => {
  const { source, both } = setUp()
  await both.agree(t, ['fetch'])
  const commit = gitBytes(source, ['cat-file', 'commit', addCommits(source, 1)])
  for (const dir of [both.ours, both.theirs])
    gitBytes(dir, ['hash-object', '-t', 'commit', '-w', '--stdin'], commit)
  t.equal((await both.agree(t, ['fetch'])).status, 0)
})

for (const version of [0, 2]) {
  test(`v${version}: depth, deepen, a plain fetch while shallow, and unshallow`, async (t) => {
    const { source, both } = setUp(version ? http : daemon)
    const agree = (...flags) =>
      both.agree(t, ['-c', `protocol.version=${version}`, 'fetch', ...flags])
    await agree('--depth', '2')
    await agree('--deepen', '3')
    addCommits(source, 2)
    await agree()
    await agree('--depth', '1')
    await agree('--shallow-exclude', 'v1')
    await agree('--unshallow')
    await agree('--unshallow')
  })
}

test("a shallow remote's boundary is adopted only with --update-shallow", async (t) => {
  const { source, both } = setUp()
  git(source, 'tag', '-d', 'v1', 'light')
  writeFileSync(join(source, 'shallow'), `${git(source, 'rev-parse', 'main~12')}\n`)
  await both.agree(t, ['fetch'])
  await both.agree(t, ['fetch', '--update-shallow'])
})

test("a shallow remote's boundary does not cut history that we have whole", async (t) => {
  const { source, both } = setUp()
  await both.agree(t, ['fetch'])
  addCommits(source, 3, { branch: 'apart' })
  writeFileSync(join(source, 'shallow'), `${git(source, 'rev-parse', 'main~12', 'apart~1')}\n`)
  await both.agree(t, ['-c', 'protocol.version=0', 'fetch', '--update-shallow'])
  t.equal(fileTextOf(both.ours, 'shallow'), `${git(source, 'rev-parse', 'apart~1')}\n`)
})

test('a fast-forward that shows only in the deepened history is taken', async (t) => {
  const [source, dir] = [sampleRepository(), scratch()]
  git(source, 'branch', '-f', 'topic', 'main~2')
  git('.', 'clone', '--bare', '--depth=1', '--no-single-branch', `file://${source}`, dir)
  const repo = await openRepository(dir)
  t.teardown(() => repo.close())
  const options = { refspecs: ['main:topic'], tags: false }
  const outcome = async (more) => (await fetch(repo, source, { ...options, ...more }))[0]
  t.equal((await outcome()).reason, 'non-fast-forward')
  t.equal((await outcome({ depth: 4 })).change, 'fast-forward')
  t.equal(git(dir, 'rev-parse', 'topic'), git(source, 'rev-parse', 'main'))
})

test('--filter makes the remote a promisor, and later fetches use the filter', async (t) => {
  const { source, both } = setUp()
  git(source, 'config', 'uploadpack.allowFilter', 'true')
  await both.agree(t, ['fetch', '--filter', 'blob:none'])
  addCommits(source, 2)
  await both.agree(t, ['fetch'])
})

test('in a work tree, the upstream is marked for merging, reflogs are kept, and the checked-out branch never moves', async (t) => {
  const source = sampleRepository()
  const dir = join(scratch(), 'work')
  git('.', 'clone', '--no-local', source, dir)
  const both = new SideBySide(dir)
  addCommits(source, 1)
  await both.agree(t, ['fetch'])
  t.match(git(both.ours, 'reflog', '-1', 'origin/main'), /fetch: fast-forward/)
  t.match((await both.agree(t, ['fetch', 'origin', '+main:main'])).stderr, /checked out/)
})

test('tags follow by a second fetch where the server does not include them', async (t) => {
  const { source, dir } = setUp()
  const unregister = registerScheme('plain', () =>
    editedGit('upload-pack', source, { edit: withoutCapabilities('include-tag') }),
  )
  const results = await fetch(await openRepository(dir), 'plain://x', { refspecs: ['topic:topic'] })
  t.deepEqual(
    results,
    ['refs/heads/topic', 'refs/tags/v1'].map((name) => ({
      name,
      source: name,
      from: null,
      to: git(source, 'rev-parse', name),
      change: 'create',
      ok: true,
    })),
  )
  unregister()
})

test('a dry run, a cut pack and an incomplete pack change nothing', async (t) => {
  const { source, dir } = setUp()
  const repo = await openRepository(dir)
  const files = () => readdirSync(dir, { recursive: true }).sort()
  const before = files()
  t.equal((await fetch(repo, 'origin', { dryRun: true })).length, 4)
  const refAdvertisement = script(
    `${git(source, 'rev-parse', 'main')} refs/heads/main\0side-band-64k\n`,
    null,
    'NAK\n',
  )
  for (const [code, pack] of [
    ['CORRUPT_PACK', packOf(source, 'main').subarray(0, 999)],
    ['MISSING_OBJECT', packOf(source, 'main', '^main~2')],
  ]) {
    const unregister = registerScheme('broken', () =>
      replay(script(refAdvertisement, pkt('\x01', pack), null)),
    )
    t.equal((await failureOf(fetch(repo, 'broken://x', { refspecs: ['main:main'] }))).code, code)
    unregister()
  }
  t.deepEqual(files(), before)
})

test('no password reaches FETCH_HEAD or the output', async (t) => {
  const { source, dir } = setUp()
  const { stderr } = await cli(['fetch', http.url(source).replace('//', '//me:hunter2@'), 'main'], {
    cwd: dir,
  })
  t.match(fileTextOf(dir, 'FETCH_HEAD'), /branch 'main' of http:\/\/127/)
  t.doesNotMatch(stderr, /hunter2/)
})

test("one new commit on a long history costs no more round trips or bytes than git's", async (t) => {
  const source = emptyRepository()
  addCommits(source, 1500)
  const dir = copyOf(source)
  addCommits(dir, 100, { branch: 'local', from: git(dir, 'rev-parse', 'main') })
  addCommits(source, 1)
  for (const version of [0, 2]) {
    const costOf = async (runner) => {
      const cwd = copyOf(dir)
      const packs = () =>
        readdirSync(join(cwd, 'objects/pack')).filter((name) => name.endsWith('.pack'))
      const old = packs()
      http.requests.length = 0
      await runner(
        [
          '-c',
          `protocol.version=${version}`,
          '-c',
          'fetch.unpackLimit=1',
          'fetch',
          http.url(source),
          'main:main',
        ],
        { cwd },
      )
      t.ok(refsOf(cwd).includes(refsOf(source)))
      return {
        requests: http.requests.length,
        bytes: statSync(
          join(
            cwd,
            'objects/pack',
            packs().find((name) => !old.includes(name)),
          ),
        ).size,
      }
    }
    const [ours, theirs] = [
      await costOf(cli),
      await costOf((args, options) => run('git', args, options)),
    ]
    t.ok(
      ours.requests <= theirs.requests && ours.bytes <= theirs.bytes,
      JSON.stringify({ ours, theirs }),
    )
  }
})

test('a partial clone gets no delta against an object that it left out', async (t) => {
  const source = emptyRepository()
  git(source, 'config', 'uploadpack.allowFilter', 'true')
  const commit = (length) => {
    const text = Array.from({ length }, (_, line) => `line ${line}\n`).join('')
    const blob = gitBytes(source, ['hash-object', '-w', '--stdin'], text).toString().trim()
    const tree = gitBytes(source, ['mktree'], `100644 blob ${blob}\tfile\n`).toString().trim()
    const parents = refsOf(source) ? ['-p', 'main'] : []
    git(source, 'branch', '-f', 'main', git(source, 'commit-tree', '-m', 'm', ...parents, tree))
  }
  commit(300)
  const dir = join(scratch(), 'partial.git')
  git('.', 'clone', '--mirror', '--filter=blob:limit=2k', `file://${source}`, dir)
  git(dir, 'remote', 'set-url', 'origin', daemon.url(source))
  commit(200)
  const { status, stderr } = await cli(['fetch'], { cwd: dir })
  t.deepEqual([status, refsOf(dir)], [0, refsOf(source)], stderr)
})

test('in version 0, the id at the tip of any advertised ref can be fetched', async (t) => {
  const { source, both } = setUp()
  const id = git(source, 'rev-parse', 'topic')
  await both.agree(t, ['-c', 'protocol.version=0', 'fetch', 'origin', `${id}:refs/heads/x`])
})

test('short names in settings, an upstream in this repository, and a conflicting ref name', async (t) => {
  const { source, both } = setUp()
  both.git('config', 'remote.origin.fetch', 'topic:refs/remotes/origin/topic')
  await both.agree(t, ['fetch', 'origin', 'topic'])
  both.git('config', 'branch.main.remote', '.')
  both.git('config', 'branch.main.merge', 'refs/remotes/origin/topic')
  await both.agree(t, ['fetch'])
  git(source, 'branch', 'other', 'topic')
  await both.agree(t, ['fetch', '-n', 'origin', 'topic', 'other:refs/remotes/origin/topic/x'])
})
