import { readdirSync } from 'node:fs'
import { join } from 'node:path'
import test from 'tape'
import { archive, commit, listFiles, readFile } from '../../../entries/content.js'
import { clone, openRepository } from '../../../index.js'
import { author, bytesOf, codeOf, lsTree } from '../../content/support.js'
import { basicAuth, guardedHttp } from '../../support/gateways.js'
import { addCommits, fsck, git, gitBytes, sampleRepository } from '../../support/git.js'
import { gitAsync, ourDaemon } from '../../support/our-servers.js'
import { scratch } from '../../support/sandbox.js'
import { closedPort, gitDaemon } from '../../support/servers.js'
import { allowFilters } from './support.js'

const source = allowFilters(sampleRepository())
const daemon = await gitDaemon()
const PATH = 'dir1/file1.txt'
const content = gitBytes(source, ['show', `main:${PATH}`])

function partialClone(filter) {
  const dir = join(scratch(), 'partial.git')
  git('.', 'clone', '--bare', `--filter=${filter}`, `file://${source}`, dir)
  git(dir, 'config', 'remote.origin.url', daemon.url(source))
  return dir
}

const countFiles = (dir, ending) =>
  readdirSync(join(dir, 'objects/pack')).filter((name) => name.endsWith(ending)).length

async function open(t, dir, options?) {
  const repo = await openRepository(dir, options)
  t.teardown(() => repo.close())
  return repo
}

test("git's partial clone gets what it lacks in batches, as promisor packs", async (t) => {
  const dir = partialClone('tree:0')
  const repo = await open(t, dir)
  const paths = lsTree(source, '-r', 'main').map(({ path }) => path)
  const files = await Promise.all(paths.map((path) => readFile(repo, 'main', path)))
  t.deepEqual(files[paths.indexOf(PATH)], content)
  // A read that is slow to reach a level goes in the next batch.
  const packs = countFiles(dir, '.pack')
  t.ok(packs - 1 <= 2 * 3, `${packs - 1} packs for 3 levels and ${paths.length} files`)
  t.deepEqual(await listFiles(repo, 'v1').toArray(), lsTree(source, '-r', 'v1'))
  t.ok((await bytesOf(archive(repo, 'topic'))).equals(gitBytes(source, ['archive', 'topic'])))
  t.equal(countFiles(dir, '.pack'), packs + 2, 'one for each whole tree')
  await commit(repo, { branch: 'main', message: 'Edit', author, files: { [PATH]: 'new' } })
  t.equal(countFiles(dir, '.promisor'), packs + 2)
  git(dir, 'config', 'remote.origin.url', join(dir, 'none'))
  t.equal(fsck(dir), '', 'fsck passes with no remote')
})

test('an id that the remote lacks fails only its own read', async (t) => {
  const repo = await open(t, partialClone('tree:0'))
  const tree = git(source, 'rev-parse', 'main^{tree}')
  const [code, file] = await Promise.all([
    codeOf(() => readFile(repo, '1'.repeat(40), PATH)),
    readFile(repo, tree, PATH),
  ])
  t.deepEqual([code, file], ['NOT_FOUND', content])
})

test("a clone fetches with its own options, and an opened one with 'lazyFetch'", async (t) => {
  const http = await guardedHttp((header) => header === basicAuth('user:secret'))
  const auth = { username: 'user', password: 'secret' }
  const dir = join(scratch(), 'partial.git')
  const cloned = await clone(http.url(source), dir, { filter: 'blob:none', auth })
  t.deepEqual(await readFile(cloned, 'main', PATH), content)
  await cloned.close()
  t.equal(await codeOf(async () => readFile(await open(t, dir), 'v1', PATH)), 'AUTH_FAILED')
  const repo = await open(t, dir, { lazyFetch: { auth } })
  t.deepEqual(await readFile(repo, 'v1', PATH), gitBytes(source, ['show', `v1:${PATH}`]))
  t.equal(fsck(dir), '')
})

test('the next promisor remote is tried when one fails', async (t) => {
  const dir = partialClone('blob:none')
  git(dir, 'config', 'remote.origin.url', `git://127.0.0.1:${await closedPort()}/none`)
  t.equal(await codeOf(async () => readFile(await open(t, dir), 'main', PATH)), 'CONNECTION_FAILED')
  git(dir, 'config', 'remote.other.url', daemon.url(source))
  git(dir, 'config', 'extensions.partialClone', 'other')
  t.deepEqual(await readFile(await open(t, dir), 'main', PATH), content)
})

test('nothing is fetched if that is turned off, by a plain read, or in a quarantine', async (t) => {
  const dir = partialClone('blob:none')
  process.env.GIT_NO_LAZY_FETCH = '1'
  const byVariable = await open(t, dir)
  delete process.env.GIT_NO_LAZY_FETCH
  const repo = await open(t, dir)
  const quarantine = await repo.quarantine()
  for (const each of [byVariable, await open(t, dir, { lazyFetch: false }), quarantine])
    t.equal(await codeOf(() => readFile(each, 'main', PATH)), 'MISSING_OBJECT')
  await quarantine.close()
  t.equal(await repo.objects.read(git(source, 'rev-parse', `main:${PATH}`)), null)
  t.equal(countFiles(dir, '.pack'), 1)
})

test("a served partial clone fetches nothing on a client's behalf", async (t) => {
  const dir = partialClone('blob:none')
  const codes = []
  const read = async ({ repo }) => void codes.push(await codeOf(() => readFile(repo, 'v1', PATH)))
  const server = await ourDaemon({
    uploadPack: { preUpload: read },
    receivePack: { preReceive: read, postReceive: read },
  })
  const pusher = join(scratch(), 'pusher.git')
  git('.', 'clone', '--bare', source, pusher)
  addCommits(pusher, 1)
  await gitAsync(pusher, 'push', '--no-thin', server.url(dir), 'main')
  t.equal(await codeOf(() => clone(server.url(dir), join(scratch(), 'copy'))), 'REMOTE_ERROR')
  t.deepEqual(codes, ['MISSING_OBJECT', 'MISSING_OBJECT', 'MISSING_OBJECT'])
  t.deepEqual(await readFile(await open(t, dir), 'main~1', PATH), content, 'others can')
})
