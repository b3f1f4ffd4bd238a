// `cat`, `export` and `archive` on every kind of remote.
import { spawn } from 'node:child_process'
import { once } from 'node:events'
import { readdirSync } from 'node:fs'
import { join } from 'node:path'
import test from 'tape'
import { initDfsRepository } from '../../dfs.js'
import { variedRepository } from '../content/support.js'
import { importRepository } from '../support/blob-stores.js'
import { contentOf } from '../support/folders.js'
import { guardedHttp } from '../support/gateways.js'
import { cli, cliPath, emptyRepository, git, gitBytes } from '../support/git.js'
import { commitOf, treeOf, writeObject } from '../support/history.js'
import { until } from '../support/our-servers.js'
import { copyOf } from '../support/side-by-side.js'
import { newBucket, requiresS3, s3Environment } from '../support/s3.js'
import { scratch } from '../support/sandbox.js'
import { gitDaemon, gitHttp, httpBackend } from '../support/servers.js'

const plain = variedRepository()
const filtering = copyOf(plain)
git(filtering, 'config', 'uploadpack.allowFilter', 'true')
const work = scratch()
git(work, 'clone', plain, '.')
const [daemon, http] = [await gitDaemon(), await gitHttp()]

async function assertReadsAsGit(t, url, { flags = [], env = {} } = {}) {
  const [dir, TMPDIR] = [scratch(), scratch()]
  const duplex = (...args) => cli([...flags, ...args], { env: { ...env, TMPDIR } })
  const cat = await duplex('cat', url, 'main~1', 'a/b/c/deep.txt')
  t.deepEqual([cat.stdout, cat.stderr], ['deep\n', ''], 'cat')
  const exported = await duplex('export', url, dir)
  t.deepEqual([contentOf(dir), exported.stderr], [contentOf(work), ''], 'export')
  const { bytes } = await duplex('archive', `--remote=${url}`, 'v1', 'a', 'link')
  t.ok(bytes.equals(gitBytes(plain, ['archive', 'v1', 'a', 'link'])), 'archive')
  t.deepEqual(readdirSync(TMPDIR), [], 'no temporary file is left')
}

test('they read over HTTP, from a server with filters', (t) =>
  assertReadsAsGit(t, http.url(filtering)))

test('they read over git:// in version 0, from a server without filters', (t) =>
  assertReadsAsGit(t, daemon.url(plain), { flags: ['-c', 'protocol.version=0'] }))

if (requiresS3()) {
  test('they read a repository in S3', async (t) => {
    const { bucket, store } = await newBucket()
    const repo = await initDfsRepository(store, 'r.git', { initialBranch: 'main' })
    await importRepository(repo, plain)
    await repo.close()
    await assertReadsAsGit(t, `s3://${bucket}/r.git`, { env: s3Environment() })
  })
}

test('they fetch what a partial clone lacks, with the settings for its URL', async (t) => {
  const guarded = await guardedHttp((header) => header === 'Bearer secret')
  const url = guarded.url(filtering)
  const cwd = scratch()
  git(cwd, 'clone', '--bare', '--filter=blob:none', `file://${filtering}`, '.')
  git(cwd, 'config', 'remote.origin.url', url)
  const flags = ['-c', `http.${url}.extraHeader=Authorization: Bearer secret`]
  const cat = (more, env?) => cli([...flags, ...more, 'cat', cwd, 'README'], { env })
  const noHttp = ['-c', 'protocol.http.allow=never']
  t.match((await cat([], { GIT_NO_LAZY_FETCH: '1' })).stderr, /is not in the repository/)
  t.match((await cat(noHttp)).stderr, /transport 'http' not allowed/)
  t.equal((await cat([])).stdout, 'Read me\n')
  t.equal((await cat(noHttp)).stdout, 'Read me\n', 'it was stored')
  const { bytes, status } = await cli([...flags, 'archive', 'v1'], { cwd })
  t.ok(status === 0 && bytes.equals(gitBytes(plain, ['archive', 'v1'])), 'archive, run inside it')
})

test('they read a bundle, and run --upload-pack', async (t) => {
  const cwd = scratch()
  git(plain, 'bundle', 'create', join(cwd, 'all.bundle'), '--all')
  const program = `--upload-pack=echo ran >marker; git-upload-pack`
  for (const args of [['all.bundle'], [program, plain]])
    t.equal((await cli(['cat', ...args, 'README'], { cwd })).stdout, 'Read me\n', args[0])
  t.ok(readdirSync(cwd).includes('marker'))
})

test("git's settings apply: insteadOf, http.extraHeader and fetch.fsckObjects", async (t) => {
  const dir = emptyRepository()
  const folder = writeObject(dir, 'tree', treeOf(['100644', 'file', writeObject(dir, 'blob', 'x')]))
  const root = writeObject(dir, 'tree', treeOf(['040000', 'padded', folder]))
  git(dir, 'update-ref', 'refs/heads/main', writeObject(dir, 'commit', commitOf(root)))
  const guarded = await gitHttp((request, response) =>
    request.headers['x-key'] ? httpBackend(request, response) : response.writeHead(403).end(),
  )
  const flags = ['-c', `url.${guarded.url(dir)}.insteadOf=short`, '-c', 'http.extraHeader=X-Key: 1']
  const args = ['cat', 'short', 'padded/file']
  t.equal((await cli([...flags, ...args])).stdout, 'x')
  const { status, stderr } = await cli([...flags, '-c', 'fetch.fsckObjects=true', ...args])
  t.deepEqual([status, /zeroPaddedFilemode/.test(stderr)], [128, true])
})

test('export shows the progress of the download', async (t) => {
  const { stderr } = await cli(['export', '--progress', http.url(filtering), scratch()])
  t.match(stderr, /Receiving objects: 100%[^]*Writing files: 100%/)
})

test('an interrupt during the download leaves no folder, archive or temporary file', async (t) => {
  let isStalled
  const stalling = await gitHttp((request, response) => {
    if (request.method === 'GET') httpBackend(request, response)
    else isStalled = true
  })
  for (const args of [
    ['export', stalling.url(plain), 'new/folder'],
    ['archive', '-o', 'new.tar', stalling.url(plain)],
  ]) {
    const cwd = scratch()
    isStalled = false
    const env = { ...process.env, TMPDIR: cwd }
    const child = spawn(process.execPath, [cliPath, '-c', 'protocol.version=0', ...args], {
      cwd,
      env,
    })
    await until(() => isStalled)
    child.kill('SIGINT')
    t.deepEqual([(await once(child, 'close'))[0], readdirSync(cwd)], [130, []], args[0])
  }
})
