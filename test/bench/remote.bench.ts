// Reads and commits over HTTP with no clone, beside what a shallow clone costs. The server is
// `git http-backend` on the same machine, with filters allowed.
import assert from 'node:assert'
import { execFileSync } from 'node:child_process'
import { closeSync, openSync, readFileSync, rmSync } from 'node:fs'
import { join } from 'node:path'
import { git, gitBytes } from '../support/git.js'
import { scratch } from '../support/sandbox.js'
import { gitHttp, httpBackend } from '../support/servers.js'
import { compare, measure, note } from './measure.js'
import { large } from './repositories.js'

export default async function () {
  const remote = join(scratch(), 'remote.git')
  git('.', 'clone', '--bare', large(), remote)
  git(remote, 'config', 'uploadpack.allowFilter', 'true')
  git(remote, 'config', 'receive.autogc', 'false')
  const names = git(remote, 'ls-tree', '--name-only', 'HEAD').split('\n')
  const path =
    names.find((name) => name === 'README.md') ?? names.find((name) => name.endsWith('.c'))

  const sockets = new Set()
  const http = await gitHttp((request, response) => {
    sockets.add(request.socket)
    httpBackend(request, response)
  })
  const url = http.url(remote)

  /** Runs each contender's command, checks its output, and notes the bytes that HTTP carried. */
  async function run(work, commands, check) {
    const traffic = {}
    const contender = (name, commandFor) => async () => {
      const folder = scratch()
      const output = openSync(join(folder, 'output'), 'w')
      const tip = git(remote, 'rev-parse', 'HEAD')
      sockets.clear()
      http.requests.length = 0
      const measured = await measure(commandFor(join(folder, 'clone')), {
        stdio: ['ignore', output],
      })
      closeSync(output)
      const bytes = [...sockets].reduce((sum, each) => sum + each.bytesRead + each.bytesWritten, 0)
      traffic[name] = `${bytes} bytes, ${http.requests.length} requests`
      if (!name.startsWith('git clone')) check(readFileSync(join(folder, 'output')), tip)
      rmSync(folder, { recursive: true })
      return measured
    }
    const entries = Object.entries(commands).map(([name, each]) => [name, contender(name, each)])
    await compare(`${work}, large`, Object.fromEntries(entries))
    note(`${work}, large: traffic both ways`, traffic)
  }

  const program = join(import.meta.dirname, 'programs/remote.js')
  const ours = (task) => ({
    'git-duplex': () => [process.execPath, program, 'git-duplex', task, url, path],
  })
  const isomorphic = (task) => ({
    'isomorphic-git': (dir) => [process.execPath, program, 'isomorphic-git', task, url, path, dir],
  })
  const shallowClone = { 'git clone --depth 1': (dir) => ['git', 'clone', '--depth=1', url, dir] }
  const equalsGit =
    (...args) =>
    (output) =>
      assert.ok(output.equals(gitBytes(remote, args)))

  await run(
    'one file of a remote',
    { ...ours('read'), ...shallowClone, ...isomorphic('read') },
    equalsGit('show', `HEAD:${path}`),
  )
  await run('last 20 commits of a remote', ours('log'), equalsGit('rev-list', '-20', 'HEAD'))
  await run('archive of a remote', { ...ours('archive'), ...shallowClone }, (output) => {
    const namesIn = (tar) => execFileSync('tar', ['t'], { input: tar, maxBuffer: Infinity })
    assert.ok(namesIn(output).equals(namesIn(gitBytes(remote, ['archive', 'HEAD']))))
  })
  await run(
    'commit of one file to a remote',
    { ...ours('commit'), ...isomorphic('commit') },
    (_, tip) => assert.equal(git(remote, 'diff-tree', '-r', '--name-only', tip, 'HEAD'), path),
  )
}
