// A ref that is missing from a listing is pruned only if no line of that listing was skipped.
import { writeFileSync } from 'node:fs'
import { join } from 'node:path'
import test from 'tape'
import { fetch, lsRemote, mirror, openRepository, push } from '../../index.js'
import { emptyRepository, git, refsOf, sampleRepository } from '../support/git.js'
import { script } from '../support/scripted.js'
import { gitHttp } from '../support/servers.js'
import { failureOf } from '../support/streams.js'

const source = sampleRepository()
const refs = await lsRemote(source)
const lines = refs.slice(1).map(({ hash, name }) => `${hash} ${name}`)
const garbled = lines.map((line) => line.replace('topic', 'topic\r'))

function copy() {
  const dir = emptyRepository()
  git(dir, 'fetch', source, 'refs/*:refs/*')
  return dir
}

async function serving(type, get, post?) {
  const { url } = await gitHttp((request, response) => {
    response.setHeader('content-type', type)
    if (request.url.endsWith('HEAD')) response.end('ref: refs/heads/main\n')
    else response.end(request.method === 'GET' ? get : post)
  })
  return url('/r.git')
}
const SMART = 'application/x-git-upload-pack-advertisement'

test('capabilities that are repeated on later lines are ignored, as in git', async (t) => {
  const url = await serving(SMART, script(...lines.map((line) => `${line}\0ofs-delta\n`), null))
  const to = copy()
  t.equal((await lsRemote(url)).length, lines.length)
  t.deepEqual([await mirror(url, to, { prune: true }), refsOf(to)], [[], refsOf(source)])
})

const listings = {
  'version 0': [SMART, script(...garbled, null)],
  'version 0, with a zero id': [
    SMART,
    script(...lines.map((line) => line.replace(/\w+(?=.*topic)/, '0'.repeat(40))), null),
  ],
  'version 2': [SMART, script('version 2', 'ls-refs', 'fetch', null), script(...garbled, null)],
  'a dumb server': [
    'text/plain',
    lines.join('\n').replaceAll(' ', '\t').replace('topic', 'top ic'),
  ],
}
for (const [name, answers] of Object.entries(listings)) {
  test(`${name}: after a skipped line, mirror and fetch refuse to prune`, async (t) => {
    const [url, to] = [await serving(...answers), copy()]
    const repo = await openRepository(to)
    t.teardown(() => repo.close())
    for (const results of [
      await mirror(url, to, { prune: true }),
      await fetch(repo, url, { refspecs: ['refs/*:refs/*'], prune: true }),
    ]) {
      const refused = results.filter(({ ok }) => !ok)
      t.deepEqual(
        refused.map(({ name, reason }) => [name, /^not pruned/.test(reason)]),
        [['refs/heads/topic', true]],
      )
    }
    t.equal(refsOf(to), refsOf(source))
  })
}

test('a push does not prune the copy of a local ref that cannot be read', async (t) => {
  const [from, to] = [copy(), copy()]
  writeFileSync(join(from, 'refs/heads/topic'), 'damaged\n')
  const repo = await openRepository(from)
  t.teardown(() => repo.close())
  const { code } = await failureOf(push(repo, to, { mirror: true }))
  t.deepEqual([code, refsOf(to)], ['CORRUPT_REPOSITORY', refsOf(source)])
})
