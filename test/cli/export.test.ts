import { spawn } from 'node:child_process'
import { once } from 'node:events'
import { existsSync, mkdirSync, readdirSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import test from 'tape'
import { Destination } from '../../lib/cli/export/destination.js'
import { exportFiles } from '../../lib/cli/export/export-files.js'
import { isSafeName } from '../../lib/cli/export/safe-names.js'
import { gitCommit, variedRepository } from '../content/support.js'
import { contentOf } from '../support/folders.js'
import { cli, cliPath, emptyRepository, git, gitBytes } from '../support/git.js'
import { openForTest } from '../support/history.js'
import { until } from '../support/our-servers.js'
import { blob, buildPack, idOf, tree } from '../support/packs.js'
import { scratch } from '../support/sandbox.js'

const varied = variedRepository()
gitCommit(varied, {
  '.gitattributes': 'README export-ignore\n',
  'back\\slash..\\x': 'an ordinary name, except on Windows',
  '\udcfe': ['120000', Buffer.of(0xff)],
})

function checkout(source, revision = 'main', ...flags) {
  const dir = scratch()
  git(dir, 'clone', '--branch', revision, ...flags, source, '.')
  return dir
}

async function exported(args, options?) {
  const dir = join(scratch(), 'new/folder')
  const { status, stdout, stderr } = await cli([...args, dir], options)
  return status === 0 && stdout + stderr === '' ? contentOf(dir) : stderr
}

test("the files, modes, links, submodules and names are those of git's checkout", async (t) => {
  const work = checkout(varied)
  t.deepEqual(await exported(['export', varied]), contentOf(work))
  t.deepEqual(await exported(['export', work, '--revision=v1']), contentOf(checkout(varied, 'v1')))
  const sha256 = variedRepository('sha256')
  t.deepEqual(await exported(['export', `file://${sha256}`]), contentOf(checkout(sha256)))
  t.deepEqual(
    await exported(['-c', 'core.symlinks=false', 'export', varied]),
    contentOf(checkout(varied, 'main', '-c', 'core.symlinks=false')),
  )
  const fromOrigin = ['-C', work, 'export', 'origin', '--path']
  t.deepEqual(await exported([...fromOrigin, 'a/']), contentOf(join(work, 'a')), 'one folder')
  t.deepEqual(Object.keys(await exported([...fromOrigin, 'a/one.txt'])), ['one.txt'], 'one file')
})

test('it fills an empty folder, with progress, and refuses any other', async (t) => {
  const dir = scratch()
  const { stderr } = await cli(['export', '--progress', varied, '.'], { cwd: dir })
  const count = git(varied, 'ls-tree', '-r', 'main').split('\n').length
  t.ok(stderr.endsWith(`Writing files: 100% (${count}/${count}), done.\n`))
  const before = contentOf(dir)
  for (const taken of [dir, join(dir, 'README')]) {
    const { status, stderr } = await cli(['export', varied, taken])
    t.deepEqual([status, /is not an empty folder/.test(stderr)], [128, true])
  }
  t.deepEqual(contentOf(dir), before)
})

// Each hostile tree is in this one repository, and is exported by its id.
const hostile = emptyRepository()
const objects = new Map()
function store(object) {
  objects.set(idOf(object), object)
  return idOf(object)
}
const file = (name, text = 'text') => ['100644', name, store(blob(text))]
const link = (name, target) => ['120000', name, store(blob(target))]
const folder = (name, ...entries) => ['40000', name, store(tree(...entries))]
/** `width` to the power of `depth` copies of `leaf`. */
function bomb(leaf, width, depth) {
  const [mode, , id] = depth > 1 ? bomb(leaf, width, depth - 1) : leaf
  return folder('bomb', ...Array.from({ length: width }, (_, at) => [mode, `${at}`, id]))
}
const nested = (depth) => (depth > 0 ? folder('deep', nested(depth - 1)) : file('end'))

const outside = scratch()
writeFileSync(join(outside, 'victim'), 'untouched')
const [UNSAFE, SAME, LONG] = [/is not safe to write/, /has the same name/, /is too long/]
const cases = [
  [UNSAFE, folder('..', file('escaped'))],
  [UNSAFE, folder('in', folder('.GIT', file('config')))],
  [UNSAFE, link('x', outside), file('x/escaped')],
  [UNSAFE, file('\x1b[2J/\x07')],
  [/malformed|empty|not safe/, file('')],
  [SAME, link('x', outside), folder('x', file('escaped'))],
  [SAME, link('x', join(outside, 'victim')), file('x')],
  [SAME, link('x', join(outside, 'dangling')), file('x')],
  [SAME, folder('x', file('a')), folder('x', file('b'))],
  [LONG, file('n'.repeat(5000))],
  [LONG, nested(1000)],
  [/invalid target/, link('x', 'a\0b')],
  [/limits\.treeEntries/, bomb(file('x'), 10, 12)],
  [/limits\.treeEntries/, bomb(folder('empty'), 10, 12)],
  [/limits\.archiveBytes/, bomb(file('x', Buffer.alloc(2_000_000)), 10, 6)],
  [/is not in the repository/, ['100644', 'x', '1'.repeat(40)]],
  [/is used as a blob/, ['100644', 'x', folder('', file('a'))[2]]],
].map(([expected, ...entries]) => {
  const first = [file('é'), link('broken', 'nowhere'), folder('dir', link('out', outside))]
  return [expected, folder('', ...first, ...entries)[2]]
})
const [, , withEmptyTree] = folder('', folder('a', folder('empty')), file('b'))
const [, , manyFiles] = bomb(file('x'), 10, 6)
gitBytes(hostile, ['index-pack', '--stdin'], buildPack([...objects.values()]))

test('a hostile tree is refused, and nothing is left inside the folder or outside', async (t) => {
  const repo = await openForTest(t, hostile)
  for (const [at, [expected, id]] of cases.entries()) {
    const parent = scratch()
    const dir = join(parent, at % 2 ? 'empty' : 'new/folder')
    if (at % 2) mkdirSync(dir)
    const before = [contentOf(parent), contentOf(outside)]
    const destination = new Destination(dir)
    const error = await exportFiles(repo, id, destination, {}).catch((error) => error)
    destination.discard()
    t.match(error?.message, expected)
    t.match(error?.message, /^[ -~]{1,400}$/, 'the message is one harmless line')
    t.deepEqual([contentOf(parent), contentOf(outside)], before)
  }
})

test('a name is safe exactly if git would check it out', async (t) => {
  const dir = scratch()
  git(dir, 'init')
  const id = gitBytes(dir, ['hash-object', '-w', '--stdin'], '').toString().trim()
  const names = `. .. ... .git .GiT git~1 GIT~1 git~2 .git. .git.x .git::$INDEX_ALLOCATION .g\u200cit
    \ufeff.GIT a\\.git .git\\a a\\b ..\\a .github .gitmodules gitmod~1 .gitmodules. con a:b`
  const entries = [...names.split(/\s+/), '.git '].flatMap((name) =>
    ['100644', '120000'].map((mode) => ({ mode, name })),
  )
  const lines = entries.map(({ mode, name }, at) => `${mode} ${id}\t${at}/${name}\0`)
  const flags = ['-c', 'core.protectHFS=true', 'update-index', '-z', '--index-info']
  gitBytes(dir, flags, lines.join(''))
  const accepted = git(dir, 'ls-files', '-z').split('\0')
  t.deepEqual(
    entries.filter((entry) => isSafeName(entry, 'linux')),
    entries.filter(({ name }, at) => accepted.includes(`${at}/${name}`)),
  )
  const isSafeOnWindows = (name) => isSafeName({ name, mode: '100644' }, 'win32')
  const unsafe = ['', '..\\a', 'C:a', 'a:stream', '.. ', 'a.', 'NUL', 'com1.txt', 'a\nb', 'a/b']
  t.deepEqual([...unsafe, 'console', 'é.txt'].filter(isSafeOnWindows), ['console', 'é.txt'])
})

test('names that the file system folds together are an error', async (t) => {
  for (const names of [
    ['a', 'A'],
    ['\u00e9', 'e\u0301'],
  ]) {
    const [source, probe] = [emptyRepository(), scratch()]
    gitCommit(source, Object.fromEntries(names.map((name) => [name, name])))
    writeFileSync(join(probe, names[0]), '')
    const result = await exported(['export', source])
    if (existsSync(join(probe, names[1]))) t.match(result, SAME)
    else t.equal(Object.keys(result).length, 2, 'this file system keeps them apart')
  }
})

test('a folder with no file is left out, as in a checkout', async (t) => {
  t.deepEqual(Object.keys(await exported(['export', hostile, '--revision', withEmptyTree])), ['b'])
})

test('a failure leaves nothing behind', async (t) => {
  const [parent, failsLate] = [scratch(), emptyRepository()]
  gitCommit(failsLate, { '1\udce9/\udcff': '', '2\udce9': '', ['z'.repeat(300)]: '' })
  for (const [expected, ...args] of [
    [LONG, failsLate, 'a/b'],
    [/no revision 'absent'/, varied, 'a/b', '--revision', 'absent'],
    [/has no 'absent'/, varied, 'a/b', '--path', 'absent'],
    [/does not appear to be a git repository/, 'absent.git', 'a/b'],
    [/cannot create/, varied, `a/${'b'.repeat(300)}`],
  ]) {
    const { status, stderr } = await cli(['export', ...args], { cwd: parent })
    t.match(stderr, expected)
    t.deepEqual([status, readdirSync(parent)], [128, []])
  }
})

test('a signal leaves nothing behind', async (t) => {
  for (const [signal, status, path] of [
    ['SIGINT', 130, 'new/folder'],
    ['SIGTERM', 143, '.'],
  ]) {
    const parent = scratch()
    const dir = join(parent, path)
    const child = spawn(process.execPath, [
      cliPath,
      'export',
      hostile,
      dir,
      '--revision',
      manyFiles,
    ])
    await until(() => existsSync(join(dir, '0/0/0/0/1')))
    child.kill(signal)
    t.deepEqual([(await once(child, 'close'))[0], readdirSync(parent)], [status, []], signal)
  }
})
