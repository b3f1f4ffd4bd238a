import { spawn } from 'node:child_process'
import { once } from 'node:events'
import { existsSync, mkdirSync, readdirSync, writeFileSync } from 'node:fs'
import { createServer } from 'node:net'
import { join, relative } from 'node:path'
import test from 'tape'
import { clone, initRepository, registerScheme } from '../../index.js'
import {
  addCommits,
  cli,
  cliPath,
  emptyRepository,
  fsck,
  git,
  gitBytes,
  refsOf,
  run,
  sampleRepository,
} from '../support/git.js'
import { scratch } from '../support/sandbox.js'
import { editedGit, pkt, replay, script, withoutCapabilities } from '../support/scripted.js'
import { gitDaemon, gitHttp, listen } from '../support/servers.js'
import { failureOf, packOf } from '../support/streams.js'
import { stateOf, fileTextOf } from '../support/side-by-side.js'

const [daemon, http] = [await gitDaemon(), await gitHttp()]
const source = sampleRepository()
git(source, 'config', 'uploadpack.allowFilter', 'true')
git(source, 'config', 'uploadpack.allowAnySHA1InWant', 'true')
git(
  source,
  'update-ref',
  'refs/pull/1/head',
  addCommits(source, 1, { branch: 'gone', from: git(source, 'rev-parse', 'main') }),
)
git(source, 'branch', '-D', 'gone')
git(source, 'tag', '-a', '-m', 'nested', 'nested', 'v1')
git(source, 'tag', '-a', '-m', 'tree', 'tree', 'topic^{tree}')
git(source, 'tag', 'blob', 'main:dir0/file0.txt')
gitBytes(
  source,
  ['update-ref', '--stdin'],
  Buffer.from('create refs/heads/caf\xe9 main~1\n', 'latin1'),
)
const fresh = () => join(scratch(), 'clone.git')
const settingsOf = (dir) => git(dir, 'config', '--local', '--list').split('\n').sort()

async function agrees(t, url, flags, before = []) {
  const [ours, theirs] = [fresh(), fresh()]
  const args = [...before, 'clone', '--bare', ...flags, url]
  const [{ stderr }] = await Promise.all([cli([...args, ours]), run('git', [...args, theirs])])
  t.deepEqual(
    [stateOf(ours), settingsOf(ours)],
    [stateOf(theirs), settingsOf(theirs)],
    `${args.join(' ')}: ${stderr}`,
  )
  fsck(ours)
  return ours
}

const since = git(source, 'log', '-1', '--format=%cI', 'main~6')
for (const [index, flags] of [
  [],
  ['--mirror'],
  ['--no-tags', '-o', 'upstream'],
  ['--branch', 'topic'],
  ['--branch', 'v1'],
  ['--single-branch'],
  ['--single-branch', '--branch', 'topic'],
  ['--depth', '3'],
  ['--depth', '1', '--branch', 'nested'],
  ['--depth', '2', '--no-single-branch'],
  ['--shallow-since', since],
  ['--shallow-exclude', 'v1'],
  ['--filter', 'blob:none'],
  ['--filter', 'tree:0', '--depth', '2'],
].entries()) {
  test(`clone ${flags.join(' ')} leaves what git's does`, async (t) => {
    await agrees(t, (index % 2 ? daemon : http).url(source), flags, [
      '-c',
      `protocol.version=${index % 3 ? 2 : 0}`,
    ])
  })
}

test('git works in our clones: it fetches, deepens, and gets what a filter left out', async (t) => {
  const [shallow, partial] = [fresh(), fresh()]
  await (await clone(daemon.url(source), shallow, { mirror: true, depth: 1 })).close()
  await (await clone(daemon.url(source), partial, { filter: 'blob:none' })).close()
  await run('git', ['fetch', '--unshallow'], { cwd: shallow })
  t.deepEqual(
    [refsOf(shallow), fileTextOf(shallow, 'shallow'), fsck(shallow)],
    [refsOf(source), '', ''],
  )
  const file = 'topic~1:dir1/file1.txt'
  t.equal((await run('git', ['show', file], { cwd: partial })).stdout, git(source, 'show', file))
})

test('an empty, a SHA-256 and a shallow remote, and a HEAD that is detached or missing', async (t) => {
  await agrees(t, daemon.url(emptyRepository()), [])
  await agrees(t, daemon.url(emptyRepository()), [], ['-c', 'protocol.version=0'])
  await agrees(t, http.url(sampleRepository({ format: 'sha256' })), [])
  const dir = sampleRepository()
  git(dir, 'update-ref', '--no-deref', 'HEAD', 'main~4')
  await agrees(t, daemon.url(dir), [])
  git(dir, 'symbolic-ref', 'HEAD', 'refs/heads/none')
  await agrees(t, daemon.url(dir), [])
  git(dir, 'symbolic-ref', 'HEAD', 'refs/heads/main')
  writeFileSync(join(dir, 'shallow'), `${git(dir, 'rev-parse', 'main~12')}\n`)
  for (const version of [0, 2])
    await agrees(t, daemon.url(dir), [], ['-c', `protocol.version=${version}`])
})

test('without a symref capability, the default branch is inferred as git does', async (t) => {
  const dir = sampleRepository()
  const forget = registerScheme('mute', () =>
    editedGit('upload-pack', dir, { edit: withoutCapabilities('symref') }),
  )
  const headOf = async (options?) => (await clone('mute://x', fresh(), options)).refs.target('HEAD')
  git(dir, 'branch', 'zebra', 'main')
  t.equal(await headOf(), 'refs/heads/main')
  git(dir, 'branch', 'master', 'main')
  t.equal(await headOf(), 'refs/heads/master')
  t.equal(await headOf({ config: ['init.defaultBranch=zebra'] }), 'refs/heads/zebra')
  forget()
})

test('the stored URL has no password, a path is made absolute, and the folder is named as git names it', async (t) => {
  const cwd = scratch()
  await cli(['clone', `${http.url(source).replace('//', '//me:hunter2@')}/`], { cwd })
  t.equal(git(join(cwd, 'repo.git'), 'config', 'remote.origin.url'), `${http.url(source)}/`)
  t.equal((await clone(relative('.', source), fresh())).config.get('remote.origin.url'), source)
})

test('progress is structured in the library, and a line on a terminal', async (t) => {
  const last = {}
  await clone(daemon.url(source), fresh(), {
    onProgress: (progress) => (last[progress.phase] = progress),
  })
  t.ok(
    last.receiving.bytes > 1000 &&
      last.receiving.done === last.receiving.total &&
      last.resolving.total > 0 &&
      last.remote.message,
  )
  const { stderr } = await cli(['clone', '--progress', daemon.url(source), fresh()])
  t.match(
    stderr,
    /remote: Enum[^]*Receiving objects: 100% \(\d+\/\d+\), [\d.]+ KiB.*, done\.[^]*Resolving deltas: 100%/,
  )
  t.equal((await cli(['clone', '-q', daemon.url(source), fresh()])).stderr, '')
})

test('an open, empty repository can be cloned into, but only once', async (t) => {
  const repo = await initRepository(fresh())
  await clone(daemon.url(source), repo, { mirror: true })
  t.equal(refsOf(repo.path), refsOf(source))
  t.equal((await failureOf(clone(daemon.url(source), repo))).code, 'EXISTS')
})

const tip = git(source, 'rev-parse', 'main')
const refAdvertisement = script(`${tip} refs/heads/main\0side-band-64k\n`, null, 'NAK\n')

test('a failed clone leaves nothing behind, and an occupied folder is left alone', async (t) => {
  const pack = packOf(source, 'main')
  const answers = {
    CONNECTION_CLOSED: script(refAdvertisement, pkt('\x01', pack.subarray(0, 900))),
    MISSING_OBJECT: script(refAdvertisement, pkt('\x01', packOf(source, 'main', '^main~3')), null),
  }
  for (const [code, bytes] of Object.entries(answers)) {
    const forget = registerScheme('broken', () => replay(bytes))
    const parent = scratch()
    t.equal((await failureOf(clone('broken://x', join(parent, 'a/b/clone.git')))).code, code)
    t.equal((await failureOf(clone('broken://x', parent))).code, code)
    t.deepEqual(readdirSync(parent), [])
    forget()
  }
  const dir = fresh()
  t.equal((await failureOf(clone(daemon.url(source), dir, { branch: 'none' }))).code, 'NOT_FOUND')
  t.notOk(existsSync(dir))
  mkdirSync(join(dir, 'objects'), { recursive: true })
  t.deepEqual(
    [(await failureOf(clone(source, dir))).code, readdirSync(dir)],
    ['EXISTS', ['objects']],
  )
})

test('an interrupted clone leaves nothing behind', async (t) => {
  const dir = fresh()
  const server = createServer((socket) =>
    socket
      .on('error', () => {})
      .on('data', (chunk) => chunk.includes('want') && child.kill('SIGINT'))
      .write(refAdvertisement),
  )
  const child = spawn(process.execPath, [
    cliPath,
    'clone',
    `git://127.0.0.1:${await listen(server)}/x`,
    dir,
  ])
  t.deepEqual([(await once(child, 'exit'))[0], existsSync(dir)], [130, false])
})

test('with transfer.fsckObjects, a malformed commit fails the clone unless its fault is allowed', async (t) => {
  const dir = sampleRepository()
  const text = `tree ${git(dir, 'rev-parse', 'main^{tree}')}\nauthor nobody 1 +0000\ncommitter A <a@example.com> 1 +0000\n\nbad\n`
  git(
    dir,
    'branch',
    'bad',
    gitBytes(dir, ['hash-object', '-w', '-t', 'commit', '--literally', '--stdin'], text)
      .toString()
      .trim(),
  )
  const config = ['transfer.fsckObjects=true']
  t.equal((await failureOf(clone(daemon.url(dir), fresh(), { config }))).code, 'INVALID_OBJECT')
  t.ok(
    await clone(daemon.url(dir), fresh(), {
      config: [...config, 'fetch.fsck.missingEmail=ignore'],
    }),
  )
})
