import { writeFileSync } from 'node:fs'
import { join } from 'node:path'
import test from 'tape'
import { renameBranch } from '../../index.js'
import { cli, git, sampleRepository } from '../support/git.js'
import { gitHttp } from '../support/servers.js'
import { failureOf } from '../support/streams.js'

const http = await gitHttp()
const branches = (dir) =>
  git(dir, 'for-each-ref', '--format=%(refname:short)', 'refs/heads').split('\n')

for (const atomic of [true, false]) {
  const setUp = () => {
    const dir = sampleRepository()
    git(dir, 'config', 'receive.advertiseAtomic', String(atomic))
    http.requests.length = 0
    return { dir, url: http.url(dir) }
  }
  const kind = atomic ? 'atomically' : 'in two steps'

  test(`renames ${kind}, downloading nothing, and a second time finds it done`, async (t) => {
    const { dir, url } = setUp()
    const hash = git(dir, 'rev-parse', 'topic')
    t.deepEqual(await renameBranch(url, 'topic', 'refs/heads/next'), { renamed: true, hash })
    t.deepEqual([branches(dir), git(dir, 'rev-parse', 'next')], [['main', 'next'], hash])
    t.equal(http.requests.filter(({ method }) => method === 'POST').length, atomic ? 1 : 2)
    t.ok(http.requests.every((request) => request.url.endsWith('git-receive-pack')))
    t.deepEqual(await renameBranch(url, 'topic', 'next'), { renamed: false, hash })
  })

  test(`${kind}: the old name stays if the new one is refused`, async (t) => {
    const { dir, url } = setUp()
    writeFileSync(join(dir, 'hooks/update'), '#!/bin/sh\ntest "$1" != refs/heads/next\n', {
      mode: 0o755,
    })
    t.match(
      (await failureOf(renameBranch(url, 'topic', 'next'))).message,
      /refused to create 'next'.*nothing has changed/,
    )
    t.deepEqual(branches(dir), ['main', 'topic'])
  })

  test(`${kind}: a refusal to delete the default branch says what state the remote is in`, async (t) => {
    const { dir, url } = setUp()
    const { status, stderr } = await cli(['rename-branch', url, 'main', 'trunk'])
    t.equal(status, 128)
    t.match(stderr, /fatal: the remote refused to delete its default branch 'main'/)
    t.match(
      stderr,
      atomic ? /nothing has changed/ : /'trunk' was created, and 'main' is still there/,
    )
    t.deepEqual(branches(dir), atomic ? ['main', 'topic'] : ['main', 'topic', 'trunk'])
  })
}

test('both present, both missing and a bad name are errors', async (t) => {
  const url = http.url(sampleRepository())
  t.equal((await failureOf(renameBranch(url, 'topic', 'main'))).code, 'EXISTS')
  t.equal((await failureOf(renameBranch(url, 'a', 'b'))).code, 'NOT_FOUND')
  t.equal((await failureOf(renameBranch(url, 'topic', 'a..b'))).code, 'INVALID_ARGUMENT')
})
