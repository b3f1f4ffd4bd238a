import { readFileSync } from 'node:fs'
import { join } from 'node:path'
import test from 'tape'
import { addCommits, emptyRepository, fsck, git, refsOf, sampleRepository } from '../support/git.js'
import {
  gitAsync,
  ourDaemon,
  ourHttp,
  ourProgram,
  objectFilesAndLocks,
  tryGit,
} from '../support/our-servers.js'
import { requires, scratch } from '../support/sandbox.js'
import { hasSshd, openSsh } from '../support/servers.js'

const servers = { HTTP: await ourHttp(), 'git://': await ourDaemon() }
if (requires("OpenSSH's sshd", hasSshd)) servers.ssh = await openSsh()

const depthOf = (dir) => Number(git(dir, 'rev-list', '--count', 'main'))
const ALL = '+refs/heads/*:refs/heads/*'

for (const [name, server] of Object.entries(servers)) {
  for (const version of [0, 2]) {
    const title = `${name}, v${version}`
    const source = sampleRepository()
    git(source, 'config', 'uploadpack.allowFilter', 'true')
    if (version === 0) git(source, 'config', 'uploadpack.allowReachableSHA1InWant', 'true')
    const url = server.url(source)

    async function clone(...flags) {
      const dir = join(scratch(), 'clone')
      const programs = [
        ...['-u', ourProgram('upload-pack')],
        ...['-c', `remote.origin.uploadpack=${ourProgram('upload-pack')}`],
        ...['-c', `remote.origin.receivepack=${ourProgram('receive-pack')}`],
      ]
      const settings = ['-c', `protocol.version=${version}`, ...(name === 'ssh' ? programs : [])]
      await gitAsync('.', 'clone', ...settings, ...flags, url, dir)
      fsck(dir)
      return dir
    }
    let dir

    test(`${title}: git clones, and then fetches only what is new`, async (t) => {
      dir = await clone('--bare')
      t.equal(refsOf(dir), refsOf(source))
      t.equal(git(dir, 'symbolic-ref', 'HEAD'), 'refs/heads/main')
      // Enough haves for several rounds, and over HTTP for gzip.
      addCommits(dir, 150, { branch: 'mine', from: git(dir, 'rev-parse', 'main') })
      const tip = addCommits(source, 1)
      git(source, 'tag', '-a', '-m', 'two', 'v2', tip)
      const { stderr } = await gitAsync(dir, 'fetch', '--progress', 'origin', ALL)
      fsck(dir)
      t.equal(git(dir, 'rev-parse', 'main', 'v2^{}'), `${tip}\n${tip}`)
      t.match(stderr, /remote: Total 5 \(delta \d\), reused \d \(delta \d\), pack-reused 0/)
    })

    test(`${title}: git pushes, atomically too, and a rejected push leaves nothing`, async (t) => {
      await gitAsync(dir, 'push', 'origin', 'mine', '+mine~3:refs/heads/main', ':topic')
      fsck(source)
      t.equal(refsOf(source).includes('topic'), false)
      t.equal(git(source, 'rev-parse', 'mine', 'main'), git(dir, 'rev-parse', 'mine', 'mine~3'))

      git(source, 'config', 'receive.denyNonFastForwards', 'true')
      addCommits(dir, 2, { branch: 'mine' })
      const before = [refsOf(source), objectFilesAndLocks(source)]
      const refused = await tryGit(dir, 'push', '--atomic', 'origin', 'mine', '+main')
      t.equal(refused.status, 1)
      t.match(refused.stderr, /main -> main \(non-fast-forward\)/)
      t.match(refused.stderr, /mine -> mine \(atomic push failure\)/)
      t.deepEqual([refsOf(source), objectFilesAndLocks(source)], before)

      await gitAsync(dir, 'push', '--atomic', 'origin', 'mine', 'mine:main')
      fsck(source)
      t.equal(git(source, 'rev-parse', 'main'), git(dir, 'rev-parse', 'mine'))
    })

    test(`${title}: git clones shallow, deepens and unshallows`, async (t) => {
      const dir = await clone('--bare', '--depth=2')
      t.equal(depthOf(dir), 2)
      const since = git(source, 'log', '-1', '--format=%ct', 'main~7')
      for (const [flag, depth] of [
        ['--deepen=3', 5],
        [`--shallow-since=@${since} +0000`, 8],
        ['--shallow-exclude=v1', Number(git(source, 'rev-list', '--count', 'v1..main'))],
        ['--unshallow', depthOf(source)],
      ]) {
        await gitAsync(dir, 'fetch', flag, 'origin', 'main:main')
        fsck(dir)
        t.equal(depthOf(dir), depth, flag)
      }
    })

    test(`${title}: git makes a partial clone, and later fetches the missing objects`, async (t) => {
      const dir = await clone('--filter=blob:none')
      const file = 'dir0/file0.txt'
      t.equal(readFileSync(join(dir, file), 'utf8'), git(source, 'show', `main:${file}`))
      t.match(git(dir, 'rev-list', '--objects', '--all', '--missing=print'), /^\?/m)
      const old = await gitAsync(dir, 'show', `v1:${file}`)
      t.equal(old.stdout, git(source, 'show', `v1:${file}`))
      fsck(dir)
    })
  }
}

for (const version of [0, 1, 2]) {
  test(`v${version}: git fills an empty SHA-256 repository, and clones it`, async (t) => {
    const [source, target] = [sampleRepository, emptyRepository].map((make) =>
      make({ format: 'sha256' }),
    )
    const asked = ['-c', `protocol.version=${version}`]
    const url = servers.HTTP.url(target)
    t.equal((await gitAsync(source, ...asked, 'ls-remote', url)).stdout, '')
    await gitAsync(source, ...asked, 'push', '--mirror', url)
    const dir = join(scratch(), 'clone')
    await gitAsync('.', ...asked, 'clone', '--mirror', servers['git://'].url(target), dir)
    fsck(dir)
    t.equal(refsOf(dir), refsOf(source))
  })
}

test('the servers logged no error in the tests above', async (t) => {
  for (const { outcomes } of [servers.HTTP, servers['git://']]) {
    t.ok(outcomes.length > 20)
    t.deepEqual(
      outcomes.flatMap(({ error }) => error?.message ?? []),
      [],
    )
  }
})
