// What a mirror copies beyond branches and tags, and what it reports.
import { randomBytes } from 'node:crypto'
import { existsSync, readdirSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import test from 'tape'
import { mirror } from '../../index.js'
import { pointHeadAtPushedBranch } from '../../lib/store/repository-root.js'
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
import { ourHttp } from '../support/our-servers.js'
import { scratch } from '../support/sandbox.js'
import { gitDaemon, gitHttp, httpBackend } from '../support/servers.js'
import { copyOf } from '../support/side-by-side.js'
import { failureOf } from '../support/streams.js'

const daemon = await gitDaemon()
const source = sampleRepository()
git(source, 'notes', 'add', '-m', 'reviewed', 'main')
git(source, 'update-ref', 'refs/pull/1/head', 'topic')
git(source, 'symbolic-ref', 'HEAD', 'refs/heads/topic')
const namesOf = (dir) => git(dir, 'for-each-ref', '--format=%(refname)').split('\n')
const headOf = (dir) => git(dir, 'symbolic-ref', 'HEAD')

test('refspecs select and rename refs as git fetch does, and prune only what they cover', async (t) => {
  const refspecs = [
    '+refs/heads/*:refs/up/*',
    '^refs/heads/t*',
    'refs/notes/*:refs/notes/*',
    'main:trunk',
  ]
  const ours = copyOf(source)
  for (const name of ['up/gone', 'up/thing', 'notes/gone', 'tags/own'])
    git(ours, 'update-ref', `refs/${name}`, 'main')
  git(ours, 'update-ref', '-d', 'refs/notes/commits')
  const theirs = copyOf(ours)
  git(theirs, 'fetch', '--prune', '--no-tags', source, ...refspecs)
  const results = await mirror(daemon.url(source), daemon.url(ours), { refspecs, prune: true })
  t.deepEqual(
    results.map(({ name, source, to }) => [name, source, to !== null]),
    [
      ['refs/notes/gone', undefined, false],
      ['refs/up/gone', undefined, false],
      ['refs/up/main', 'refs/heads/main', true],
      ['refs/notes/commits', undefined, true],
      ['refs/heads/trunk', 'refs/heads/main', true],
    ],
  )
  t.equal(refsOf(ours), refsOf(theirs))
  t.equal(git(ours, 'notes', 'show', 'main'), 'reviewed')
})

test('negative refspecs alone apply to branches and tags', async (t) => {
  const to = emptyRepository()
  await mirror(source, to, { refspecs: ['^refs/heads/topic', '^refs/tags/v*'] })
  t.deepEqual(
    [namesOf(to), headOf(to)],
    [['refs/heads/main', 'refs/tags/light'], 'refs/heads/main'],
  )
})

test('a bad refspec changes nothing', async (t) => {
  const to = emptyRepository()
  const bad = ['', ':main', 'main~1:x', '^topic', '*', 'refs/*:x', 'refs/pull/1/head:x', 7]
  for (const refspecs of ['main', ['main:x', 'topic:x'], ...bad.map((item) => [item])])
    t.equal(
      (await failureOf(mirror(source, to, { refspecs }))).code,
      'INVALID_ARGUMENT',
      String(refspecs),
    )
  const { code, message } = await failureOf(mirror(source, to, { refspecs: ['main', 'none'] }))
  t.deepEqual([code, refsOf(to)], ['NOT_FOUND', ''])
  t.match(message, /^the source failed: it has no ref 'none'/)
})

test('a ref that the host refuses does not stop the rest, and --json lists all', async (t) => {
  const to = emptyRepository()
  git(to, 'config', 'receive.hideRefs', 'refs/pull')
  const run = (...flags) =>
    cli(['mirror', '--json', '--refspec', 'refs/*', ...flags, source, daemon.url(to)])
  const planned = JSON.parse((await run('--dry-run')).stdout)
  t.deepEqual([planned.ok, planned.dryRun, refsOf(to)], [true, true, ''])
  t.deepEqual(
    planned.refs.map(({ name }) => name),
    namesOf(source),
  )

  const { status, stdout, stderr } = await run()
  const { ok, refs, head } = JSON.parse(stdout)
  t.deepEqual([status, ok, refs.length], [1, false, planned.refs.length])
  t.deepEqual(
    refs.flatMap(({ name, ok, reason }) => (ok ? [] : [name, reason])),
    ['refs/pull/1/head', 'deny updating a hidden ref'],
  )
  t.equal(refsOf(to), refsOf(source).replace(/\n.*refs\/pull.*/, ''))
  t.deepEqual([head.from, head.to, head.ok], ['refs/heads/main', 'refs/heads/topic', false])
  t.match(
    stderr,
    /^warning: the destination's HEAD names refs\/heads\/main, not refs\/heads\/topic/,
  )
})

test('HEAD is set at a path, unless it is turned off or is not covered', async (t) => {
  const to = emptyRepository()
  await mirror(source, to, { head: false })
  await mirror(source, to, { dryRun: true })
  await mirror(source, to, { refspecs: ['refs/heads/*:refs/heads/up/*'] })
  await mirror(source, to, { refspecs: ['^refs/heads/main'] })
  t.equal(headOf(to), 'refs/heads/main')
  t.equal((await cli(['mirror', source, to])).stdout, 'pointed HEAD at refs/heads/topic\n')
  t.equal(headOf(to), 'refs/heads/topic')

  const renamed = emptyRepository()
  await mirror(source, renamed, { refspecs: ['topic:trunk'] })
  t.equal(headOf(renamed), 'refs/heads/trunk')
})

test("an unborn HEAD is carried, but replaces no working HEAD, and a work tree's stays", async (t) => {
  const [empty, to, full, workTree] = [
    emptyRepository(),
    emptyRepository(),
    copyOf(source),
    scratch(),
  ]
  git(empty, 'symbolic-ref', 'HEAD', 'refs/heads/next')
  git(workTree, 'clone', '-b', 'main', source, '.')
  const warnings = []
  const onWarning = (message) => warnings.push(/\((.*)\)/.exec(message)[1])
  for (const dir of [to, full]) await mirror(daemon.url(empty), dir, { onWarning })
  await mirror(source, workTree, { onWarning })
  t.deepEqual(
    [to, full, workTree].map(headOf),
    ['next', 'topic', 'main'].map((name) => `refs/heads/${name}`),
  )
  t.deepEqual(warnings, ['the new branch does not exist', 'a work tree uses it'])
})

test("a host that takes its first branch as the default gets the source's", async (t) => {
  const to = emptyRepository()
  const hook = '#!/bin/sh\nread old new name\ngit symbolic-ref HEAD $name\n'
  writeFileSync(join(to, 'hooks/post-receive'), hook, { mode: 0o755 })
  await mirror(source, daemon.url(to), { refspecs: ['main:first', 'topic'], onWarning: t.fail })
  t.equal(headOf(to), 'refs/heads/topic')
})

test("a host that prefers main gets the source's default branch in a push of its own", async (t) => {
  const host = await ourHttp({ receivePack: { postReceive: pointHeadAtPushedBranch } })
  for (const batchBytes of [undefined, 4000]) {
    const to = emptyRepository()
    const results = await mirror(source, host.url(to), { batchBytes, onWarning: t.fail })
    t.deepEqual(
      [results.map(({ name }) => name).sort(), headOf(to)],
      [namesOf(to), 'refs/heads/topic'],
    )
    t.equal(results.length, 4)
  }
})

test("create makes a repository in the source's format, and only when the mirror can start", async (t) => {
  const [from, to, used] = [
    emptyRepository({ format: 'sha256' }),
    join(scratch(), 'a/b.git'),
    scratch(),
  ]
  addCommits(from, 2)
  writeFileSync(join(used, 'file'), '')
  const codeOf = async (...urls) => (await failureOf(mirror(...urls, { create: true }))).code
  t.equal(await codeOf(join(from, 'none'), to), 'NOT_FOUND')
  t.equal(await codeOf(from, daemon.url(to)), 'INVALID_ARGUMENT')
  t.deepEqual([await codeOf(from, used), readdirSync(used)], ['EXISTS', ['file']])
  const planned = await mirror(from, to, { create: true, dryRun: true })
  t.equal(existsSync(to), false)
  t.deepEqual(await mirror(from, to, { create: true }), planned)
  t.deepEqual([refsOf(to), headOf(to), fsck(to)], [refsOf(from), 'refs/heads/main', ''])
  t.deepEqual(await mirror(from, to, { create: true }), [])
})

test('an error names the side that failed, even in the middle of the pack', async (t) => {
  const large = copyOf(source)
  const blob = gitBytes(large, ['hash-object', '-w', '--stdin'], randomBytes(3 << 20))
  git(large, 'tag', 'large', String(blob).trim())
  const cutting = await gitHttp((request, response) => {
    const { socket } = request
    const cut = () => socket.bytesRead + socket.bytesWritten > 1.5e6 && socket.destroy()
    response.on('drain', cut)
    httpBackend(request, response)
    request.on('data', cut)
  })
  const to = emptyRepository()
  for (const options of [{}, { strict: true }, { batchBytes: 1e7 }]) {
    for (const [side, ...urls] of [
      ['source', join(source, 'none'), to],
      ['source', cutting.url(large), to],
      ['destination', source, join(to, 'none')],
      ['destination', large, cutting.url(to)],
    ])
      t.match(
        (await failureOf(mirror(...urls, options))).message,
        new RegExp(`^the ${side} failed: (?!the \\w+ failed:)`),
      )
  }
})
