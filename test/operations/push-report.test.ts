// What a server reports beyond `ok` and `ng`, and where a push goes.
import { randomBytes } from 'node:crypto'
import { join } from 'node:path'
import test from 'tape'
import { mirror, openRepository, push, renameBranch } from '../../index.js'
import { executableFile, guardedHttp, withConfig } from '../support/gateways.js'
import { cli, emptyRepository, git, gitBytes, refsOf, sampleRepository } from '../support/git.js'
import { writeHook } from '../support/our-servers.js'
import { scratch } from '../support/sandbox.js'
import { pkt, script } from '../support/scripted.js'
import { gitHttp, httpBackend } from '../support/servers.js'
import { failureOf } from '../support/streams.js'
import { copyOf, SideBySide } from '../support/side-by-side.js'

const source = sampleRepository()
const http = await gitHttp()
const idOf = (name) => git(source, 'rev-parse', name)
const rowsOf = ({ stderr }) => stderr.match(/^( [-!*+= ] .*|error: remote unpack.*)$/gm)
const reporting = (...lines) =>
  gitHttp((request, response) => {
    if (request.method === 'GET') httpBackend(request, response)
    else
      request.resume().on('end', () => response.end(script(pkt([1], script(...lines, null)), null)))
  })

test("an unpack failure shows each ref's reason, as in git", async (t) => {
  const both = new SideBySide(source)
  const server = await reporting('unpack disk full\n', 'ng refs/heads/main over the quota\n')
  const url = server.url(emptyRepository())
  t.match((await both.agree(t, ['push', '--porcelain', url, 'main'])).stdout, /over the quota/)
  const { theirs, ...ours } = await both.agree(t, ['push', url, 'main'])
  t.deepEqual(rowsOf(ours), rowsOf(theirs))

  const mirrored = await cli(['mirror', source, url])
  t.deepEqual([mirrored.status, mirrored.stderr], [1, 'error: remote unpack failed: disk full\n'])
  t.match(mirrored.stdout, /^refused refs\/heads\/main \(over the quota\)$/m)
  const renamed = await cli(['rename-branch', server.url(source), 'main', 'next'])
  t.match(renamed.stderr, /unpack failed: disk full/)
})

test('push and mirror throw for a refused pack, even while it is being sent', async (t) => {
  const [large, target] = [copyOf(source), emptyRepository()]
  const blob = gitBytes(large, ['hash-object', '-w', '--stdin'], randomBytes(4 << 20))
  git(large, 'tag', 'large', String(blob).trim())
  git(target, 'config', 'receive.maxInputSize', '100')
  const repo = await openRepository(large)
  t.teardown(() => repo.close())
  const quota = await reporting('unpack disk full\n', 'ng refs/heads/main over the quota\n')
  const expected = [
    [() => push(repo, target, { mirror: true }), /^remote error: unpack failed: \w/],
    [() => mirror(large, target), /^the destination failed: remote error: unpack failed: \w/],
    [
      () => push(repo, quota.url(target), { refspecs: ['main'] }),
      /unpack failed: disk full \(refs\/heads\/main: over the quota\)$/,
    ],
  ]
  for (const [start, reason] of expected) {
    const { code, message } = await failureOf(start())
    t.equal(code, 'REMOTE_ERROR')
    t.match(message, reason)
  }
})

test('an unpack failure that refuses no ref is still a failure', async (t) => {
  const url = (await reporting('unpack odd\n', 'ok refs/heads/main\n')).url(emptyRepository())
  const repo = await openRepository(source)
  t.teardown(() => repo.close())
  t.equal((await failureOf(push(repo, url, { refspecs: ['main'] }))).code, 'REMOTE_ERROR')
  t.equal((await cli(['-C', source, 'push', url, 'main'])).status, 1)
})

test('refs that a proc-receive hook rewrites are listed and tracked as in git', async (t) => {
  const target = copyOf(source)
  const rewrite = (...options) => ['ok refs/for/main', ...options.map((text) => `option ${text}`)]
  const reply = script(
    ...rewrite('refname refs/changes/01/1/1'),
    ...rewrite(
      'refname refs/heads/queue',
      `old-oid ${idOf('main~3')}`,
      `new-oid ${idOf('main~1')}`,
    ),
    ...rewrite('refname refs/heads/redone', `old-oid ${idOf('topic')}`, 'forced-update'),
    null,
  )
  // The hook replies with the version, and reads all of its input up to the second flush.
  const refAdvertisement = script('version=1', null)
  const hook = `printf '${refAdvertisement}'; "${process.execPath}" -e '
    let input = ""
    process.stdin.on("data", (text) => /refs.for.main\\n?0000/.test((input += text)) && process.exit())
  '; printf '${reply}'`
  writeHook(target, 'proc-receive', hook)
  git(target, 'config', 'receive.procReceiveRefs', 'refs/for')
  const both = new SideBySide(source)
  both.git('remote', 'add', 'origin', http.url(target))

  const { stdout } = await both.agree(t, ['push', '--porcelain', 'origin', 'main:refs/for/main'])
  t.match(stdout, /refs\/changes\/01\/1\/1\t\[new reference\]/)
  const { theirs, ...ours } = await both.agree(t, ['push', 'origin', 'main:refs/for/main'])
  t.deepEqual(rowsOf(ours), rowsOf(theirs))
  t.equal(git(both.ours, 'rev-parse', 'origin/queue'), idOf('main~1'))
})

test('a rewritten ref that cannot be stored here is not tracked', async (t) => {
  const server = await reporting(
    'unpack ok',
    ...['ok refs/heads/main', `option new-oid ${'1'.repeat(40)}`],
    ...['ok refs/heads/main', 'option refname refs/heads/../../x'],
  )
  const local = copyOf(source)
  git(local, 'remote', 'add', 'origin', server.url(emptyRepository()))
  t.equal((await cli(['-C', local, 'push', 'origin', 'main'])).status, 0)
  t.equal(refsOf(local), refsOf(source))
})

test('with several URLs, pushInsteadOf chooses the same ones as in git', async (t) => {
  const root = scratch()
  const [a, b, c, d] = ['a', 'b', 'c', 'd'].map((name) =>
    emptyRepository({ dir: join(root, name) }),
  )
  const both = new SideBySide(source)
  for (const url of [a, b]) both.git('config', '--add', 'remote.both.url', url)
  for (const settings of [
    [`url.${c}.pushInsteadOf=${a}`],
    [`url.${c}.pushInsteadOf=${b}`, `url.${d}.insteadOf=${a}`],
    [`url.${c}.pushInsteadOf=unrelated`, `url.${d}.insteadOf=${a}`],
    [`url.${c}.pushInsteadOf=${a}`, `remote.both.pushurl=${a}`],
    [`url.${c}.pushInsteadOf=x`, `url.${d}.pushInsteadOf=${a}`, `url.${c}.pushInsteadOf=${a}`],
  ])
    await both.agree(t, [...withConfig(...settings), 'push', '-n', '--porcelain', 'both', 'main'])
})

test('rename-branch takes -q, -v and --receive-pack', async (t) => {
  const target = copyOf(source)
  const quiet = await cli(['rename-branch', '-q', target, 'topic', 'second'])
  t.deepEqual([quiet.status, quiet.stdout, quiet.stderr], [0, '', ''])
  const verbose = await cli(['rename-branch', '-v', target, 'second', 'third'])
  t.equal(verbose.stderr, `Pushing to ${target}\n`)
  const program = executableFile(`#!/bin/sh\nexec git receive-pack ${target}`)
  await cli(['rename-branch', `--receive-pack=${program}`, emptyRepository(), 'third', 'last'])
  t.equal(git(target, 'rev-parse', 'last'), idOf('topic'))
})

test('each command that pushes starts over after a 401 to its streamed request', async (t) => {
  const server = await guardedHttp((given, { headers }) => given || !headers['transfer-encoding'])
  const [pushed, mirrored] = [emptyRepository(), emptyRepository()]
  const large = copyOf(source)
  const blob = gitBytes(large, ['hash-object', '-w', '--stdin'], randomBytes(2 << 20))
  git(large, 'tag', 'large', String(blob).trim())
  const helper = withConfig('credential.helper=!printf "username=me\\npassword=secret\\n"; :')
  await cli([...helper, '-C', large, 'push', '--mirror', server.url(pushed)])
  await cli([...helper, 'mirror', large, server.url(mirrored)])
  t.deepEqual([pushed, mirrored].map(refsOf), [large, large].map(refsOf))

  const options = { postBuffer: 1, auth: () => ({ token: 'secret' }) }
  t.ok((await renameBranch(server.url(pushed), 'topic', 'next', options)).renamed)
})
