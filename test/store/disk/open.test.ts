import * as fs from 'node:fs'
import { join } from 'node:path'
import test from 'tape'
import { initRepository } from '../../../lib/store/disk/init.js'
import {
  checkSafeDirectory,
  discoverGitDir,
  findGitDir,
} from '../../../lib/store/disk/find-git-dir.js'
import { openRepository } from '../../../lib/store/disk/open.js'
import { emptyRepository, fsck, git, refsOf, sampleRepository } from '../../support/git.js'
import { scratch } from '../../support/sandbox.js'
import { collect, rejectionOf } from '../conformance.js'

test('git can fetch into a repository that we made', async (t) => {
  for (const objectFormat of ['sha1', 'sha256']) {
    const [dir, source] = [join(scratch(), 'a/b.git'), sampleRepository({ format: objectFormat })]
    await initRepository(dir, { objectFormat, config: ['init.defaultBranch=topic'] })
    git(dir, 'fetch', source, 'refs/*:refs/*')
    t.deepEqual([refsOf(dir), fsck(dir)], [refsOf(source), ''])
    t.equal(git(dir, 'rev-parse', '--is-bare-repository', '--abbrev-ref', 'HEAD'), 'true\ntopic')
  }
})

test('a repository is made once, and not at all with bad options', async (t) => {
  const dir = join(scratch(), 'new')
  for (const options of [{ initialBranch: 'a..b' }, { objectFormat: 'md5' }, { refStorage: 'x' }]) {
    t.match((await rejectionOf(initRepository(dir, options))).message, /'(a\.\.b|md5|x)'/)
  }
  t.notOk(fs.existsSync(dir))
  const racers = await Promise.all([1, 2, 3].map(() => rejectionOf(initRepository(dir))))
  t.deepEqual(racers.map(({ code }) => code).sort(), ['EXISTS', 'EXISTS', 'no failure'])
})

test('an argument of the wrong kind is refused by name', async (t) => {
  const { refs, path } = await openRepository(emptyRepository())
  for (const [slip, expected] of [
    [() => openRepository(), /path must be a string/],
    [() => initRepository(), /path must be a string/],
    [() => openRepository(path, { config: { 'a.b': 'c' } }), /'config' must be a list/],
    [() => refs.get(), /name must be a string/],
    [() => refs.update({ name: 'refs/heads/main', to: null }), /commands must be a list/],
    [() => collect(refs.list('refs/tags/')), /prefixes must be a list/],
  ]) {
    t.match((await rejectionOf(slip())).message, expected)
  }
})

test('an unsupported repository format or extension is named in the error', async (t) => {
  for (const [version, key, value, expected] of [
    ['1', 'extensions.frobnicate', 'true', /extension 'frobnicate'/],
    ['1', 'extensions.compatObjectFormat', 'sha256', /compatobjectformat/],
    ['1', 'extensions.objectFormat', 'md5', /'md5'/],
    ['1', 'extensions.refStorage', 'lmdb', /'lmdb'/],
    ['0', 'extensions.objectFormat', 'sha256', /repositoryformatversion = 1/],
    ['0', 'extensions.frobnicate', 'true', /^$/],
    ['2', 'a.b', 'c', /version 2/],
    ['1', 'extensions.preciousObjects', 'true', /^$/],
  ]) {
    const dir = emptyRepository()
    git('.', 'config', '-f', join(dir, 'config'), 'core.repositoryFormatVersion', version)
    git('.', 'config', '-f', join(dir, 'config'), key, value)
    t.match((await rejectionOf(openRepository(dir))).message, expected)
  }
})

test('HEAD may be a symbolic link to a branch that has no file', async (t) => {
  const dir = sampleRepository()
  git(dir, '-c', 'core.preferSymlinkRefs=true', 'symbolic-ref', 'HEAD', 'refs/heads/topic')
  git(dir, 'pack-refs', '--all')
  t.ok(fs.lstatSync(join(dir, 'HEAD')).isSymbolicLink())
  const { hash, target } = await (await openRepository(dir)).refs.get('HEAD')
  t.deepEqual([hash, target], [git(dir, 'rev-parse', 'HEAD'), 'refs/heads/topic'])
})

test('core.bare in config.worktree counts only with extensions.worktreeConfig', async (t) => {
  const dir = emptyRepository({ dir: join(scratch(), '.git') })
  fs.writeFileSync(join(dir, 'config.worktree'), '[core]\nbare = false\n')
  for (const isOn of ['false', 'true']) {
    git(dir, 'config', 'extensions.worktreeConfig', isOn)
    const branches = await (await openRepository(dir)).refs.checkedOut()
    t.equal(String(branches.size === 0), git(join(dir, '..'), 'rev-parse', '--is-bare-repository'))
  }
})

test('a repository is discovered where git discovers it', async (t) => {
  const root = scratch()
  git(root, 'init', 'work')
  git(root, 'init', '--separate-git-dir', join(root, 'apart.git'), 'work/apart')
  git(join(root, 'work'), 'commit', '--allow-empty', '-m', 'one')
  git(join(root, 'work'), 'worktree', 'add', '../linked')
  fs.mkdirSync(join(root, 'work/a/b/.git'), { recursive: true })
  fs.mkdirSync(join(root, 'relative'))
  fs.writeFileSync(join(root, 'relative/.git'), 'gitdir: ../apart.git\r\n')
  fs.symlinkSync('work/a', join(root, 'symlink'))
  const theirs = (cwd) => {
    try {
      return git(cwd, 'rev-parse', '--absolute-git-dir')
    } catch {
      return null
    }
  }
  const places = [
    'work',
    'work/a/b',
    'work/.git/refs',
    'work/apart',
    'linked',
    'relative',
    'symlink',
    '.',
  ]
  for (const env of [
    {},
    { GIT_DIR: '../apart.git' },
    { GIT_CEILING_DIRECTORIES: join(root, 'work') },
  ]) {
    Object.assign(process.env, env)
    const cwds = places.map((place) => join(root, place))
    t.deepEqual(
      cwds.map((cwd) => discoverGitDir(cwd)),
      cwds.map(theirs),
    )
    for (const name of Object.keys(env)) delete process.env[name]
  }
  t.equal(findGitDir(join(root, 'apart')), join(root, 'apart.git'))
  t.equal(findGitDir(join(root, 'work/')), join(root, 'work/.git'))
  t.equal(findGitDir(join(root, 'work/a')), null)
  t.equal((await rejectionOf(openRepository(join(root, 'work/a')))).code, 'NOT_FOUND')
  fs.writeFileSync(join(root, 'work/a/.git'), 'junk')
  t.throws(() => discoverGitDir(join(root, 'work/a')), /a\/\.git' should be one line/)
})

test("another user's repository needs safe.directory, which it cannot set for itself", (t) => {
  const dir = emptyRepository()
  git(dir, 'config', 'safe.directory', '*')
  t.throws(() => discoverGitDir(dir, ['safe.bareRepository=explicit']), /GIT_DIR/)
  const stranger = process.geteuid() + 1
  t.capture(process, 'geteuid', () => stranger)
  t.throws(() => discoverGitDir(dir), /belongs to another user/)
  for (const safe of ['*', dir, `${join(dir, '..')}/*`]) {
    t.equal(discoverGitDir(dir, [`safe.directory=${safe}`]), dir)
    t.throws(
      () => checkSafeDirectory(dir, [`safe.directory=${safe}`, 'safe.directory=']),
      /another user/,
    )
  }
  t.end()
})
