import { spawn } from 'node:child_process'
import { once } from 'node:events'
import { existsSync, mkdirSync, readdirSync, symlinkSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import test from 'tape'
import {
  cli,
  cliPath,
  emptyRepository,
  fsck,
  git,
  refsOf,
  run,
  sampleRepository,
} from '../support/git.js'
import { gitAsync, ourServe, tryGit, until, writeHook } from '../support/our-servers.js'
import { scratch } from '../support/sandbox.js'
import { script } from '../support/scripted.js'
import { indexWithGit, countReachable, fetchPackFrom, sendPackTo } from '../support/streams.js'

const outside = sampleRepository()

function makeRoot() {
  const root = join(scratch(), 'root')
  git('.', 'clone', '--bare', outside, join(root, 'team/a.git'))
  symlinkSync(outside, join(root, 'link.git'))
  symlinkSync(scratch(), join(root, 'away'))
  mkdirSync(join(root, 'pointer'))
  writeFileSync(join(root, 'pointer/.git'), `gitdir: ${outside}\n`)
  emptyRepository({ dir: `${root}.git` })
  return root
}

test('serve is read-only and on loopback, logs each request, and no name leads outside', async (t) => {
  const served = await ourServe([makeRoot(), '--http', '0', '--git', '0'])
  for (const base of [served.http, served.git]) {
    t.match(base, /^\w+:\/\/127\.0\.0\.1:\d+\/$/)
    t.equal((await fetchPackFrom(`${base}team/a`)).refs.length, 5)
    t.match(
      (await sendPackTo(`${base}team/a.git`, { commands: [] })).error.message,
      /does not take pushes/,
    )
    for (const name of ['link.git', 'pointer', '', 'team', '..%2Froot.git']) {
      t.match(
        (await fetchPackFrom(base + name)).error.message,
        /repository not found($|; check the URL)/,
      )
    }
  }
  t.deepEqual(await served.stop(), [0, null])
  t.match(served.log, /Z 127\.0\.0\.1 git-upload-pack "team\/a" \d+ms ok\n/)
  t.match(served.log, /git-receive-pack "team\/a.git" \d+ms REJECTED /)
})

test('serve requires credentials, creates repositories, and finishes a push on SIGTERM', async (t) => {
  const root = makeRoot()
  const env = { GIT_DUPLEX_USER: 'me', GIT_DUPLEX_PASSWORD: 'sesame' }
  const served = await ourServe([root, '--http', '0', '--allow-push', '--create'], { env })
  const base = served.http.replace('//', '//me:sesame@')
  for (const wrong of [served.http, base.replace('sesame', 'guess')]) {
    t.equal((await fetchPackFrom(`${wrong}team/a.git`)).error.code, 'AUTH_FAILED')
    t.equal((await sendPackTo(`${wrong}stranger.git`, { commands: [] })).error.code, 'AUTH_FAILED')
  }
  for (const name of ['team/a.git/hooks/update', 'away/b.git', 'team', 'b/.git', 'link.git']) {
    t.match(
      (await sendPackTo(base + name, { commands: [] })).error.message,
      /cannot be created|not found/,
    )
  }
  t.equal((await fetchPackFrom(`${base}unborn.git`)).error.code, 'NOT_FOUND')
  await gitAsync(outside, 'push', '--mirror', `${base}new/b.git`)
  const made = join(root, 'new/b.git')
  t.deepEqual(
    [fsck(made), refsOf(made), git(made, 'symbolic-ref', 'HEAD')],
    ['', refsOf(outside), 'refs/heads/main'],
  )
  t.deepEqual(readdirSync(root).sort(), ['away', 'link.git', 'new', 'pointer', 'team'])

  mkdirSync(join(made, 'hooks'))
  writeHook(
    made,
    'pre-receive',
    'echo "[$REMOTE_USER:$GIT_DUPLEX_PASSWORD]"; touch in; until test -e go; do sleep 0.05; done',
  )
  const pushing = tryGit(outside, 'push', `${base}new/b.git`, 'main:late')
  await until(() => existsSync(join(made, 'in')))
  served.child.kill('SIGTERM')
  await until(() => served.log.includes('stopping'))
  t.equal((await fetchPackFrom(`${base}new/b.git`)).error.code, 'CONNECTION_FAILED')
  writeFileSync(join(made, 'go'), '')
  const { status, stderr } = await pushing
  t.deepEqual([status, stderr.includes('[me:]'), await served.exited], [0, true, [0, null]])
  t.notOk(served.log.includes('sesame'))
})

test('serve says what is wrong with its arguments', async (t) => {
  const login = { GIT_DUPLEX_USER: 'me', GIT_DUPLEX_PASSWORD: 'sesame' }
  for (const [args, env, words] of [
    [[join(scratch(), 'none')], {}, /is not a folder/],
    [[scratch(), '--create'], {}, /needs --allow-push/],
    [[scratch(), '--git', '0'], login, /cannot ask for credentials/],
    [[scratch()], { GIT_DUPLEX_USER: 'me' }, /set both/],
  ]) {
    const { status, stderr } = await cli(['serve', '--http', '0', ...args], { env })
    t.deepEqual([status, words.test(stderr)], [128, true])
  }
})

test("upload-pack and receive-pack take git's flags, and advertise git's refs", async (t) => {
  const lines = ({ stdout }) => stdout.replace(/^....|\0.*/g, '')
  for (const name of ['upload-pack', 'receive-pack']) {
    const args = [name, '--stateless-rpc', '--advertise-refs', outside.replace(/\.git$/, '')]
    t.equal(lines(await cli(args)), lines(await run('git', args)))
  }
  const main = git(outside, 'rev-parse', 'main')
  const input = script(`want ${main}`, null, 'done')
  const { status, bytes } = await cli(['upload-pack', '--strict', '--stateless-rpc', outside], {
    input,
  })
  t.deepEqual(
    [status, countReachable(indexWithGit(bytes.subarray(8)), main)],
    [0, countReachable(outside, main)],
  )

  for (const [args, options, words] of [
    [
      ['upload-pack', '--strict', outside.replace(/\.git$/, '')],
      {},
      /does not appear to be a git repository/,
    ],
    [['receive-pack', scratch()], {}, /does not appear to be a git repository/],
    [['upload-pack', outside], { input: script(`want ${'1'.repeat(40)}`, null) }, /not our ref/],
    [['-c', 'duplex.limits.wants=0', 'upload-pack', outside], { input }, /limits\.wants/],
    [['receive-pack', outside], { env: { GIT_NAMESPACE: 'a' } }, /GIT_NAMESPACE/],
  ]) {
    const { status, stderr } = await cli(args, options)
    t.deepEqual([status, words.test(stderr)], [128, true])
  }
})

test('upload-pack gives up on a silent client after --timeout', async (t) => {
  const child = spawn(process.execPath, [cliPath, 'upload-pack', '--timeout=1', outside])
  const [errorOutput, [status]] = await Promise.all([child.stderr.toArray(), once(child, 'exit')])
  t.deepEqual([status, String(errorOutput).includes('idle for 1000 ms')], [128, true])
})

test('a local path needs no git', async (t) => {
  const { status, stdout } = await cli(['ls-remote', outside], { env: { PATH: scratch() } })
  t.deepEqual([status, stdout.trim()], [0, git('.', 'ls-remote', outside)])
})
