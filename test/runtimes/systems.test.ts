// Containers and unusual file systems, as odd-system.c presents them.
import { execFileSync, spawnSync } from 'node:child_process'
import { readFileSync } from 'node:fs'
import { constants } from 'node:os'
import { join } from 'node:path'
import test from 'tape'
import { cli, emptyRepository, git, refsOf, run, sampleRepository } from '../support/git.js'
import { projectRoot, requires, scratch } from '../support/sandbox.js'
import { gitHttp } from '../support/servers.js'
import { checkCopy } from './support.js'

const hasCompiler = process.platform === 'linux' && spawnSync('cc', ['--version']).status === 0

if (requires('Linux and a C compiler', hasCompiler)) {
  const preload = join(scratch(), 'odd-system.so')
  const code = join(projectRoot, 'test/runtimes/odd-system.c')
  execFileSync('cc', ['-shared', '-fPIC', '-o', preload, code, '-ldl'])
  // libuv's io_uring would pass the C library by.
  const on = (env) => ({ env: { LD_PRELOAD: preload, UV_USE_IO_URING: '0', ...env } })
  const source = sampleRepository()
  git(source, 'branch', 'deep/er/größe', 'main')
  const pushAll = (dir, env) => cli(['-C', source, 'push', dir, 'refs/*:refs/*'], on(env))

  const container = {
    NO_PASSWD: '1',
    HOME: undefined,
    XDG_CACHE_HOME: undefined,
    GIT_COMMITTER_NAME: undefined,
    GIT_COMMITTER_EMAIL: undefined,
  }

  test('with no HOME and no passwd entry, cloning and pushing work', async (t) => {
    const { stderr } = await run(process.execPath, ['-e', 'os.homedir()'], on(container))
    t.match(stderr, /ENOENT/, 'Node finds no home')
    const [cloned, pushed] = [scratch(), emptyRepository()]
    const url = (await gitHttp()).url(source)
    checkCopy(t, await cli(['clone', url, cloned], on(container)), cloned, source, 'clone')
    git(pushed, 'config', 'core.logAllRefUpdates', 'true')
    checkCopy(t, await pushAll(pushed, container), pushed, source, 'push')
    t.match(readFileSync(join(pushed, 'logs/refs/heads/main'), 'utf8'), / unknown <unknown@/)
  })

  test('with no home, a path under ~ is an error, and a condition on one is false', async (t) => {
    const list = (setting) => cli(['-C', source, '-c', setting, 'ls-remote', '.'], on(container))
    t.match((await list('include.path=~/a')).stderr, /cannot expand '~\/a': set HOME/)
    t.match((await list('include.path=~absent/a')).stderr, /there is no user 'absent'/)
    t.equal((await list('includeIf.gitdir:~/.path=~/a')).status, 0)
  })

  test('refs are listed where the file system gives no types of entries', async (t) => {
    const { stdout } = await cli(['ls-remote', source], on({ NO_D_TYPE: '1' }))
    t.equal(stdout.trim(), git('.', 'ls-remote', source))
  })

  test('a push succeeds where folders cannot be synced', async (t) => {
    for (const name of ['EINVAL', 'ENOTSUP', 'EBADF']) {
      const dir = emptyRepository()
      checkCopy(t, await pushAll(dir, { FOLDER_ERRNO: constants.errno[name] }), dir, source, name)
    }
  })

  test('a push fails if a sync does, other than for lack of support for folders', async (t) => {
    const { EIO, EINVAL } = constants.errno
    for (const env of [{ FOLDER_ERRNO: EIO }, { FILE_ERRNO: EINVAL }]) {
      const dir = emptyRepository()
      t.notEqual((await pushAll(dir, env)).status, 0)
      t.equal(refsOf(dir), '')
    }
  })
}
