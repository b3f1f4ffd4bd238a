// Every kind of server gives what git gives on the repository itself.
import { createReadStream, existsSync } from 'node:fs'
import { join } from 'node:path'
import test from 'tape'
import {
  archive,
  changes,
  commit,
  listFiles,
  log,
  readFile,
  resolve,
} from '../../../entries/content.js'
import { mirror } from '../../../index.js'
import { author, bytesOf, codeOf, diffTree, lsTree } from '../../content/support.js'
import { emptyRepository, fsck, git, gitBytes, sampleRepository } from '../../support/git.js'
import { ourDaemon, ourHttp } from '../../support/our-servers.js'
import { newBucket, requiresS3, s3Environment } from '../../support/s3.js'
import { requires, scratch } from '../../support/sandbox.js'
import { gitDaemon, gitHttp, hasSshd, openSsh } from '../../support/servers.js'
import { allowFilters, hashesOf, openCounted } from './support.js'

const [daemon, http] = [await gitDaemon(), await gitHttp()]
const samples = { sha1: sampleRepository(), sha256: sampleRepository({ format: 'sha256' }) }
const PATH = 'dir1/file1.txt'

function copy(format = 'sha1', ...flags) {
  const dir = join(scratch(), 'copy.git')
  git('.', 'clone', '--bare', ...flags, `file://${samples[format]}`, dir)
  return dir
}

async function checkReads(t, repo, dir) {
  const show = (revision) => gitBytes(dir, ['show', `${revision}:${PATH}`])
  t.deepEqual(await readFile(repo, 'main', PATH), show('main'), 'readFile')
  t.deepEqual(await listFiles(repo, 'HEAD').toArray(), lsTree(dir, '-r', 'HEAD'), 'listFiles')
  t.equal(await hashesOf(log(repo, 'main', { limit: 3 })), git(dir, 'rev-list', '-3', 'main'))
  t.deepEqual(await readFile(repo, 'v1', PATH), show('v1'), 'a tag')
  const old = git(dir, 'rev-parse', 'topic~1')
  t.deepEqual(await readFile(repo, old, PATH), show(old), 'an id that is no tip')
  t.deepEqual(await changes(repo, 'main~7', 'main').toArray(), diffTree(dir, 'main~7', 'main'))
  const ofPath = git(dir, 'rev-list', 'main', '--', PATH)
  t.equal(await hashesOf(log(repo, 'main', { path: PATH })), ofPath, 'log of a path')
  t.ok((await bytesOf(archive(repo, 'topic'))).equals(gitBytes(dir, ['archive', 'topic'])))
  t.equal(await codeOf(() => resolve(repo, '1'.repeat(old.length))), 'NOT_FOUND')
  t.equal((await repo.shallow()).size, 0, 'it is not shallow')
}

const commitTo = (repo, files) => commit(repo, { branch: 'main', message: 'Edit', author, files })

function testServer(name, dir, url, options = {}) {
  test(`${name}: reads agree with git, and a commit is pushed`, async (t) => {
    const { repo } = await openCounted(t, url(dir), options)
    await checkReads(t, repo, dir)
    const id = await commitTo(repo, { 'dir1/new/file': 'new\n' })
    t.equal(git(dir, 'rev-parse', 'main'), id)
    t.equal(fsck(dir), '')
    t.equal(String(await readFile(repo, 'main', 'dir1/new/file')), 'new\n')
  })
}

testServer('git://, filters', allowFilters(copy()), daemon.url)
testServer("git://, git's defaults, SHA-256", copy('sha256'), daemon.url)
testServer("git://, version 0, git's defaults", copy(), daemon.url, { version: 0 })
testServer('git://, version 1, filters', allowFilters(copy()), daemon.url, { version: 1 })
testServer('HTTP, filters, SHA-256', allowFilters(copy('sha256')), http.url)
testServer("HTTP, version 0, git's defaults", copy(), http.url, { version: 0 })
testServer('HTTP, version 0, filters', allowFilters(copy()), http.url, { version: 0 })
testServer('git://, no cache', allowFilters(copy()), daemon.url, { cacheBytes: 0 })
testServer('git://, version 0, no cache', copy(), daemon.url, { version: 0, cacheBytes: 0 })
testServer('a path', copy(), (dir) => dir)
testServer('our daemon', copy(), (await ourDaemon({ uploadPack: { allowFilter: true } })).url)
const strict = await ourHttp({ uploadPack: { allowFilter: true, allowWants: 'advertised' } })
testServer('our HTTP server, refusing wants by id', copy(), strict.url)

test('that server did refuse a want', async (t) => {
  t.ok(strict.outcomes.some(({ error }) => /not our ref (?!1{40})/.test(error?.message)))
})

const fewFilters = allowFilters(copy())
git(fewFilters, 'config', 'uploadpackfilter.tree.allow', 'false')
testServer('git://, refusing tree filters', fewFilters, daemon.url)

if (requires('sshd', hasSshd)) testServer('ssh', allowFilters(copy()), (await openSsh()).url)

if (requiresS3()) {
  test('s3://: reads agree with git, and a commit is pushed', async (t) => {
    Object.assign(process.env, s3Environment())
    const url = `s3://${(await newBucket()).bucket}/project.git`
    await mirror(samples.sha1, url)
    const { repo } = await openCounted(t, url)
    await checkReads(t, repo, samples.sha1)
    const id = await commitTo(repo, { new: 'new\n' })
    t.equal(await resolve(repo, 'main'), id)
    t.equal(String(await readFile(repo, 'main', 'new')), 'new\n')
  })
}

test('a bundle and a dumb server can be read, and refuse a commit', async (t) => {
  const dir = copy()
  const bundle = join(scratch(), 'all.bundle')
  git(dir, 'bundle', 'create', bundle, '--all')
  git(dir, 'update-server-info')
  const files = await gitHttp((request, response) => {
    const { pathname } = new URL(request.url, 'http://localhost')
    if (existsSync(pathname)) createReadStream(pathname).pipe(response)
    else response.writeHead(404).end()
  })
  for (const url of [bundle, files.url(dir)]) {
    const { repo } = await openCounted(t, url)
    await checkReads(t, repo, dir)
    t.equal(await codeOf(() => commitTo(repo, { new: '' })), 'UNSUPPORTED')
  }
})

test('an empty remote has no revision, and takes a first commit', async (t) => {
  for (const [version, branch, format] of [
    [2, 'HEAD', 'sha256'],
    [0, 'main', 'sha1'],
  ]) {
    const dir = emptyRepository({ format })
    const { repo } = await openCounted(t, daemon.url(dir), { version })
    t.equal(await codeOf(() => readFile(repo, 'main', 'a')), 'NOT_FOUND')
    t.equal(await repo.objects.has('1'.repeat(version ? 64 : 40)), false)
    const id = await commit(repo, { branch, message: 'First', author, files: {} })
    t.equal(git(dir, 'rev-parse', 'main'), id)
    t.equal(fsck(dir), '')
  }
})

test("a shallow remote's history ends where git's does", async (t) => {
  const plain = copy('sha1', '--depth=5')
  const filtering = allowFilters(copy('sha1', '--depth=5'))
  for (const [url, dir, version] of [
    [daemon.url, filtering, 2],
    [daemon.url, plain, 2],
    [daemon.url, plain, 0],
    [strict.url, plain, 2],
  ]) {
    const { repo } = await openCounted(t, url(dir), { version })
    await readFile(repo, 'main', PATH)
    for (const limit of [2, 5, 20]) {
      const entries = await log(repo, 'main', { limit }).toArray()
      t.equal(
        entries.map(({ hash, parents }) => [hash, ...parents].join(' ')).join('\n'),
        git(dir, 'rev-list', '--parents', `-${limit}`, 'main'),
      )
    }
    t.deepEqual([...(await repo.shallow())], [git(dir, 'rev-parse', 'main~4')])
  }
})
