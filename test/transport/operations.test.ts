// Cloning and fetching from the remotes that run no upload-pack, compared with git.
import { createReadStream, readdirSync, readFileSync, statSync } from 'node:fs'
import { dirname, join } from 'node:path'
import test from 'tape'
import { clone, fetch, lsRemote } from '../../index.js'
import { basicAuth, guardedHttp, installed, nginx, vsftpd } from '../support/gateways.js'
import { addCommits, cli, fsck, git, refsOf, run, sampleRepository } from '../support/git.js'
import { openForTest } from '../support/history.js'
import { requires, scratch } from '../support/sandbox.js'
import { failureOf } from '../support/streams.js'

const root = dirname(scratch())
const spec = '+refs/heads/*:refs/heads/*'
const newPath = (name = 'copy.git') => join(scratch(), name)

function bundleOf(dir, ...revisions) {
  const file = newPath('file.bundle')
  git(dir, 'bundle', 'create', '-q', file, ...revisions)
  return file
}

function grow(dir) {
  addCommits(dir, 2)
  git(dir, 'tag', '-a', '-m', 'two', 'v2', 'main~1')
}

/** `publish(dir, isUpdate)` publishes the repository, and returns its address. */
function clonesAndFetches(name, publish) {
  test(`a clone and a later fetch ${name} give what git gets`, async (t) => {
    const [source, ours, fromGit] = [sampleRepository(), newPath(), newPath()]
    const state = (dir) => [refsOf(dir), git(dir, 'symbolic-ref', 'HEAD'), fsck(dir)]
    const first = publish(source, false)
    t.equal((await cli(['clone', '-q', first, ours])).stderr, '')
    await run('git', ['clone', '--bare', first, fromGit])
    t.deepEqual(state(ours), state(fromGit))

    grow(source)
    const second = publish(source, true)
    t.equal((await cli(['-C', ours, 'fetch', '-q', second, spec])).stderr, '')
    await run('git', ['-C', fromGit, 'fetch', second, spec])
    t.deepEqual(state(ours), state(fromGit))
    t.equal(refsOf(ours), refsOf(source))
  })
}

const plainFiles = (origin) => (dir) => {
  git(dir, 'repack', '-dq')
  return origin + dir.slice(root.length)
}

clonesAndFetches('from bundles', (dir, isUpdate) =>
  isUpdate ? bundleOf(dir, 'main', 'v2', '^main~2') : bundleOf(dir, '--all'),
)
if (requires('nginx', installed('nginx'))) {
  const { ports } = await nginx(1, ([port]) => [`listen 127.0.0.1:${port}; root ${root};`])
  clonesAndFetches('over dumb HTTP', plainFiles(`http://127.0.0.1:${ports[0]}`))
}
if (requires('vsftpd', installed('vsftpd')))
  clonesAndFetches('over FTP', plainFiles(`ftp://127.0.0.1:${await vsftpd(root)}`))

test('a stream is a remote for listing, cloning and fetching', async (t) => {
  const [source, dir] = [sampleRepository(), newPath()]
  const stream = (...revisions) => createReadStream(bundleOf(source, ...revisions))
  t.equal((await lsRemote(stream('--all'))).length, 5)
  await clone(stream('--all'), dir)
  t.equal(refsOf(dir), refsOf(source))

  grow(source)
  const repo = await openForTest(t, dir)
  const early = await failureOf(fetch(repo, stream('main~1..main'), { refspecs: [spec] }))
  t.equal(early.code, 'MISSING_OBJECT')
  await fetch(repo, stream('main', 'v2', '^main~2'), { refspecs: [spec] })
  t.equal(refsOf(dir), refsOf(source))
  t.doesNotThrow(() => fsck(dir))
  t.equal((await failureOf(clone(createReadStream(newPath()), newPath()))).code, 'IO_ERROR')
})

test('no password or token reaches the output, a trace, FETCH_HEAD or any other file', async (t) => {
  const [source, dir] = [sampleRepository(), newPath()]
  const accepted = [basicAuth('me:hunter2'), basicAuth('hunter2:')]
  const url = (await guardedHttp((given) => accepted.includes(given))).url(source)
  const env = { GIT_TRACE_PACKET: '1' }
  const as = (login) => url.replace('//', `//${login}@`)
  const runs = [await cli(['clone', '--progress', as('me:hunter2'), dir], { env })]
  grow(source)
  for (const args of [
    ['fetch', as('hunter2'), spec],
    ['push', as('me:hunter2'), 'main:refs/heads/copy'],
    ['fetch', as('me:hunter2-wrong'), spec],
    ['fetch', as('me:hunter2'), 'main'],
  ])
    runs.push(await cli(['-C', dir, ...args], { env }))
  t.deepEqual(
    runs.map(({ status }) => status),
    [0, 0, 0, 128, 0],
  )

  const files = readdirSync(dir, { recursive: true }).map((name) => join(dir, name))
  const texts = [
    ...runs.map(({ stdout, stderr }) => stdout + stderr),
    ...files.filter((path) => statSync(path).isFile()).map((path) => readFileSync(path, 'latin1')),
  ]
  t.match(runs[0].stderr, /packet: /)
  t.match(readFileSync(join(dir, 'FETCH_HEAD'), 'utf8'), /127\.0\.0\.1/)
  const secrets = ['hunter2', ...accepted.map((header) => header.slice('Basic '.length))]
  t.deepEqual(
    texts.filter((text) => secrets.some((secret) => text.includes(secret))),
    [],
  )
})
