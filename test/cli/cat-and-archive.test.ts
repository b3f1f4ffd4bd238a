import { spawn } from 'node:child_process'
import { once } from 'node:events'
import { lstatSync, readdirSync, readFileSync, symlinkSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { text } from 'node:stream/consumers'
import { gunzipSync } from 'node:zlib'
import test from 'tape'
import { gitCommit, large, variedRepository } from '../content/support.js'
import { cli, cliPath, emptyRepository, git, gitBytes, run } from '../support/git.js'
import { scratch } from '../support/sandbox.js'

const varied = variedRepository()
const byGit = (...args) => gitBytes(varied, ['archive', ...args])

test('cat prints the bytes of a file, at HEAD by default', async (t) => {
  t.ok((await cli(['cat', varied, 'main', 'large.bin'])).bytes.equals(large))
  t.equal((await cli(['cat', varied, 'v1', 'a/b/c/deep.txt'])).stdout, 'deep\n')
  t.equal((await cli(['cat', varied, 'a/b/c/deep.txt'])).stdout, 'deeper\n')
})

test("archive takes git's arguments, and writes git's bytes", async (t) => {
  for (const args of [
    ['HEAD'],
    [
      '-v',
      '--prefix=x/',
      '--prefix',
      'p/',
      '--format=tar',
      'v1',
      'a/b/',
      'a/b/c',
      'vendor',
      'link',
    ],
    ['main~1', '--', 'a/one.txt', 'a/b/c/deep.txt'],
    ['--list'],
  ]) {
    const ours = await cli(['archive', ...args], { cwd: varied })
    const theirs = await run('git', ['archive', ...args], { cwd: varied })
    if (args[0] === '--list') t.equal(ours.stdout, theirs.stdout.replace('zip\n', ''))
    else t.ok(ours.bytes.equals(theirs.bytes) && ours.bytes.length > 0, args.join(' '))
    t.deepEqual([ours.status, ours.stderr], [0, theirs.stderr])
  }
})

test('the first argument of archive is a repository, unless it is a revision here', async (t) => {
  const other = emptyRepository()
  gitCommit(other, { file: 'text' })
  git(other, 'clone', '--bare', varied, 'main')
  for (const [cwd, args, expected] of [
    [scratch(), [varied], byGit('HEAD')],
    [other, [varied, 'v1', 'a'], byGit('v1', 'a')],
    [other, ['--remote=main', 'v1'], byGit('v1')],
    [other, ['main'], gitBytes(other, ['archive', 'main'])],
  ]) {
    t.ok((await cli(['archive', ...args], { cwd })).bytes.equals(expected), args.join(' '))
  }
})

test('-o implies the format, and a digit sets the compression', async (t) => {
  const cwd = scratch()
  symlinkSync('plain.tar', join(cwd, 'link'))
  writeFileSync(join(cwd, 'plain.tar'), 'old')
  for (const flags of [['-o', 'link'], ['-9', '-0', '-ostored.tgz'], ['--output=small.tar.gz']])
    await cli(['archive', ...flags, varied, 'v1', 'a'], { cwd })
  const [plain, stored, small] = ['plain.tar', 'stored.tgz', 'small.tar.gz'].map((name) =>
    readFileSync(join(cwd, name)),
  )
  t.deepEqual([plain, gunzipSync(stored), gunzipSync(small)], Array(3).fill(byGit('v1', 'a')))
  t.ok(stored.length > plain.length && small.length < plain.length / 10)
  t.ok(lstatSync(join(cwd, 'link')).isSymbolicLink(), 'a link is written through')

  const script = 'mkfifo pipe; "$@" & cat pipe; wait; test -p pipe'
  const command = [process.execPath, cliPath, 'archive', '-o', 'pipe', varied, 'v1', 'a']
  const { status, bytes } = await run('sh', ['-c', script, 'sh', ...command], { cwd })
  t.deepEqual([status, bytes], [0, plain], 'a named pipe is not replaced')
})

test('a failure is one message, and leaves the output file as it was', async (t) => {
  const cwd = scratch()
  writeFileSync(join(cwd, 'old.tgz'), 'old')
  const small = ['-c', 'duplex.limits.archiveBytes=1m']
  for (const [expected, ...args] of [
    [/limits\.archiveBytes/, ...small, 'archive', '-o', 'old.tgz', varied],
    [/limits\.archiveBytes/, ...small, 'archive', '-o', 'new.tar', varied],
    [/'zip' is not supported/, 'archive', '-o', 'new.zip', varied],
    [/tar is not compressed/, 'archive', '-5', varied],
    [/--add-file is not supported/, 'archive', '--add-file=a', varied],
    [/patterns are not supported/, 'archive', varied, 'main', '*.c'],
    [/no revision 'absent:a'/, '-C', varied, 'archive', 'absent:a'],
    [/has no file 'a'/, 'cat', varied, 'main', 'a'],
    [/transport 'file' not allowed/, '-c', 'protocol.file.allow=never', 'cat', varied, 'README'],
  ]) {
    const { status, stdout, stderr } = await cli(args, { cwd })
    t.match(stderr, expected)
    t.deepEqual([status, stdout, /^fatal: .*\n$/.test(stderr)], [128, '', true])
  }
  t.deepEqual([readdirSync(cwd), readFileSync(join(cwd, 'old.tgz'), 'utf8')], [['old.tgz'], 'old'])
})

test('-v escapes the control characters of a name', async (t) => {
  const dir = emptyRepository()
  gitCommit(dir, { '\x1b[2J': '' })
  t.equal((await cli(['archive', '-v', dir])).stderr, '\\x1b[2J\n')
})

test('both end quietly on a closed pipe', async (t) => {
  for (const args of [
    ['cat', varied, 'large.bin'],
    ['archive', '--format=tgz', varied],
  ]) {
    const child = spawn(process.execPath, [cliPath, ...args])
    child.stdout.once('data', () => child.stdout.destroy())
    const [stderr, [status]] = await Promise.all([text(child.stderr), once(child, 'close')])
    t.deepEqual([status, stderr], [141, ''], args[0])
  }
})
