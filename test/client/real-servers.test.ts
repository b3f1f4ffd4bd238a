import { randomBytes } from 'node:crypto'
import { writeFileSync } from 'node:fs'
import { join } from 'node:path'
import test from 'tape'
import {
  addCommits,
  emptyRepository,
  fsck,
  git,
  gitBytes,
  sampleRepository,
} from '../support/git.js'
import { requires } from '../support/sandbox.js'
import { gitDaemon, gitHttp, hasSshd, openSsh } from '../support/servers.js'
import {
  indexWithGit,
  countReachable,
  fetchPackFrom,
  objectCount,
  packOf,
  sendPackTo,
} from '../support/streams.js'

const servers = {
  'git daemon': await gitDaemon(),
  'http-backend': await gitHttp(),
  'a path': { url: String },
}
if (requires("OpenSSH's sshd", hasSshd)) servers.sshd = await openSsh()

const source = sampleRepository()
const id = (revision) => git(source, 'rev-parse', revision)
git(source, 'config', 'uploadpack.allowFilter', 'true')
git(source, 'config', 'uploadpack.allowReachableSHA1InWant', 'true')

// A client with the first ten commits, and a hundred newer ones of its own.
const local = indexWithGit(packOf(source, 'main~10'))
addCommits(local, 100, { from: id('main~10') })
const haves = git(local, 'rev-list', 'main').split('\n')

for (const [name, server] of Object.entries(servers)) {
  const url = server.url(source)
  for (const version of [0, 1, 2]) {
    test(`${name}, v${version}: lists refs, and brings a pack that git accepts`, async (t) => {
      const { refs, pack, errors, client, progress } = await fetchPackFrom(url, {
        version,
        want: () => true,
      })
      t.deepEqual(errors, [])
      t.equal(client.server.version, version)
      t.deepEqual(refs, [
        { name: 'HEAD', hash: id('main'), commit: null, target: 'refs/heads/main' },
        { name: 'refs/heads/main', hash: id('main'), commit: null },
        { name: 'refs/heads/topic', hash: id('topic'), commit: null },
        { name: 'refs/tags/light', hash: id('light'), commit: null },
        { name: 'refs/tags/v1', hash: id('v1'), commit: id('v1^{}') },
      ])
      t.equal(
        countReachable(indexWithGit(pack), ...refs.map((ref) => ref.hash)),
        countReachable(source, '--all'),
      )
      t.match(progress, /Total \d+/)
    })
  }

  for (const version of [0, 2]) {
    test(`${name}, v${version}: negotiates over several rounds, and gets only what is new`, async (t) => {
      const { pack } = await fetchPackFrom(url, {
        version,
        want: ['main'],
        have: haves,
        thin: true,
      })
      t.equal(objectCount(pack), countReachable(source, 'main', '^main~10'))
      t.doesNotThrow(() => indexWithGit(pack, local, ['--strict', '--fix-thin']))
    })

    test(`${name}, v${version}: fetches shallow, then deepens in every way`, async (t) => {
      const first = await fetchPackFrom(url, { version, want: ['main'], depth: 2 })
      t.deepEqual(first.client.shallow, [id('main~1')])
      const dir = emptyRepository()
      writeFileSync(join(dir, 'shallow'), `${id('main~1')}\n`)
      t.equal(git(indexWithGit(first.pack, dir), 'rev-list', '--count', id('main')), '2')

      const since = new Date(1000 * git(source, 'log', '-1', '--format=%ct', 'main~6'))
      for (const [options, boundary] of [
        [{ depth: 3, deepenRelative: true }, ['main~4']],
        [{ deepenSince: since }, ['main~6']],
        [{ deepenNot: ['v1'] }, ['main~9']],
        [{ depth: Infinity }, []],
      ]) {
        const have = [...haves.slice(0, 20), id('main')]
        const { client, pack } = await fetchPackFrom(url, {
          version,
          want: ['main'],
          have,
          shallow: [id('main~1')],
          ...options,
        })
        t.deepEqual([client.shallow, client.unshallow], [boundary.map(id), [id('main~1')]])
        t.ok(git(indexWithGit(pack, undefined, []), 'cat-file', '-t', id(boundary[0] ?? 'main~19')))
      }
    })

    test(`${name}, v${version}: wants an object by id, through a filter, with its tags`, async (t) => {
      const { pack } = await fetchPackFrom(url, {
        version,
        want: [id('main~8').toUpperCase()],
        filter: 'tree:0',
        includeTag: true,
      })
      const types = git(
        indexWithGit(pack, undefined, []),
        'cat-file',
        '--batch-all-objects',
        '--batch-check=%(objecttype)',
      )
      t.deepEqual(types.split('\n').sort(), [...Array(12).fill('commit'), 'tag'])
    })

    test(`${name}, v${version}: an empty repository has no refs and an empty pack`, async (t) => {
      const { refs, pack, packEnded, errors, client } = await fetchPackFrom(
        server.url(emptyRepository()),
        { version, want: ['refs/*'] },
      )
      t.deepEqual([errors, refs, pack.length, packEnded], [[], [], 0, true])
      t.equal(client.server.unborn, version === 2 ? 'refs/heads/main' : undefined)
    })

    test(`${name}, v${version}: fetches and pushes SHA-256`, async (t) => {
      const [from, to] = [
        sampleRepository({ format: 'sha256' }),
        emptyRepository({ format: 'sha256' }),
      ]
      const { pack, client } = await fetchPackFrom(server.url(from), { version, want: ['main'] })
      const commands = client.wanted.map((ref) => ({ name: ref.name, to: ref.hash }))
      await sendPackTo(server.url(to), { version, commands }, pack)
      t.equal(git(to, 'rev-parse', 'main'), git(from, 'rev-parse', 'main'))
      t.equal(fsck(to), '')
    })
  }

  test(`${name}: creates, updates and deletes refs, with a pack, the empty pack and none`, async (t) => {
    const dir = emptyRepository()
    const push = async (commands, pack?) => {
      const { statuses, errors } = await sendPackTo(server.url(dir), { commands }, pack)
      t.deepEqual([errors, statuses], [[], commands.map(({ name }) => ({ name, ok: true }))])
    }
    await push(
      [{ name: 'refs/heads/main', from: null, to: id('main~3') }],
      packOf(source, 'main~3'),
    )
    await push([{ name: 'refs/heads/main', to: id('main') }], packOf(source, 'main', '^main~3'))
    await push([
      { name: 'refs/heads/a', to: id('main~1') },
      { name: 'refs/heads/b', to: id('main~2') },
    ])
    await push([{ name: 'refs/heads/a', to: null }])
    t.equal(git(dir, 'show-ref'), `${id('main~2')} refs/heads/b\n${id('main')} refs/heads/main`)
    t.equal(fsck(dir), '')
  })

  test(`${name}: streams a push of several megabytes`, async (t) => {
    const [from, to] = [emptyRepository(), emptyRepository()]
    const blob = gitBytes(from, ['hash-object', '-w', '--stdin'], randomBytes(3 << 20))
      .toString()
      .trim()
    const { statuses } = await sendPackTo(
      server.url(to),
      { commands: [{ name: 'refs/tags/big', to: blob }] },
      packOf(from, blob),
    )
    t.deepEqual(statuses, [{ name: 'refs/tags/big', ok: true }])
    t.equal(git(to, 'cat-file', '-s', 'big'), String(3 << 20))
  })

  test(`${name}: a missing repository is one error that says so`, async (t) => {
    const { errors } = await fetchPackFrom(server.url('/no/such/repository'))
    t.equal(errors.length, 1)
    t.match(
      errors[0].message,
      /HTTP 404|not exported|does not appear to be a git repository|not a git repository/,
    )
  })
}
