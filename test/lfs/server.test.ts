import { once } from 'node:events'
import { readdirSync, readFileSync, writeFileSync } from 'node:fs'
import { createServer, request as httpRequest } from 'node:http'
import { join } from 'node:path'
import { serve } from '@hono/node-server'
import express from 'express'
import test from 'tape'
import { compact, initDfsRepository, memoryStore, openDfsRepository } from '../../dfs.js'
import { GitError, httpHandler, openRepository, webHandler } from '../../index.js'
import { cli, emptyRepository, git } from '../support/git.js'
import { gitAsync, ourHttp, ourServe, tryGit, until } from '../support/our-servers.js'
import { incompressibleBytes } from '../support/packs.js'
import { newBucket, requiresS3, s3Environment } from '../support/s3.js'
import { scratch } from '../support/sandbox.js'
import { listen } from '../support/servers.js'
import { idsOf, lfsRepository, objectOf, objectPath, requiresGitLfs, storedIds } from './support.js'

const LARGE = incompressibleBytes(9 << 20)
const TEXT = '0123456789'
const TYPE = 'application/vnd.git-lfs+json'

const post = (url, message, headers = {}) =>
  new Request(`${url}/info/lfs/objects/batch`, {
    method: 'POST',
    headers: { 'content-type': TYPE, ...headers },
    body: typeof message === 'string' ? message : JSON.stringify(message),
  })
const batch = (url, operation, objects, headers?) => post(url, { operation, objects }, headers)
const linkTo = (url, data) => `${url}/info/lfs/objects/${Object.values(objectOf(data)).join('/')}`
const put = (url, data, body = data) => new Request(linkTo(url, data), { method: 'PUT', body })
const firstOf = async (response) => (await (await response).json()).objects[0]

const BASE = 'http://localhost/a.git'
const handlerFor = (open, options?) => webHandler({ open, lfs: true, allowPush: true, ...options })

/** What every store must do. Returns the handler. */
async function checkTransfers(t, open) {
  const handle = handlerFor(open)
  const statusOf = async (request) => (await handle(request)).status
  const damaged = Buffer.concat([LARGE.subarray(1), Buffer.from('x')])
  for (const body of [damaged, LARGE.subarray(1), Buffer.concat([LARGE, Buffer.from('x')])])
    t.equal(await statusOf(put(BASE, LARGE, body)), 422, 'wrong content is refused')
  t.equal(await statusOf(new Request(linkTo(BASE, LARGE))), 404)
  t.equal((await firstOf(handle(batch(BASE, 'download', [objectOf(LARGE)])))).error.code, 404)

  for (const data of [LARGE, TEXT, '']) {
    const { actions } = await firstOf(handle(batch(BASE, 'upload', [objectOf(data)])))
    t.equal(await statusOf(new Request(actions.upload.href, { method: 'PUT', body: data })), 200)
    t.same(await firstOf(handle(batch(BASE, 'upload', [objectOf(data)]))), objectOf(data))
    const { download } = (await firstOf(handle(batch(BASE, 'download', [objectOf(data)])))).actions
    const body = await (await handle(new Request(download.href))).arrayBuffer()
    t.ok(Buffer.from(body).equals(Buffer.from(data)), 'it comes back')
  }
  const ranges = {
    '2-4': [206, 'bytes 2-4/10', '234'],
    '7-': [206, 'bytes 7-9/10', '789'],
    '8-99': [206, 'bytes 8-9/10', '89'],
    '-1': [206, 'bytes 9-9/10', '9'],
    '10-': [416, 'bytes */10', ''],
    '4-2': [200, null, TEXT],
    '0-1,3-4': [200, null, TEXT],
  }
  for (const [range, expected] of Object.entries(ranges)) {
    const headers = { range: `bytes=${range}` }
    const response = await handle(new Request(linkTo(BASE, TEXT), { headers }))
    t.same(
      [response.status, response.headers.get('content-range'), await response.text()],
      expected,
    )
  }
  const otherSize = { ...objectOf(TEXT), size: 9 }
  t.equal((await firstOf(handle(batch(BASE, 'download', [otherSize])))).error.code, 404)
  return handle
}

test("on disk, objects are checked, stored in git-lfs's layout, and sent in ranges", async (t) => {
  const [dir, other] = [emptyRepository(), emptyRepository()]
  const handle = await checkTransfers(t, (name) => openRepository(name === 'a.git' ? dir : other))
  t.same(storedIds(dir), idsOf(LARGE, TEXT, ''), 'no temporary file is left')
  t.equal(readFileSync(objectPath(dir, TEXT), 'utf8'), TEXT)
  const elsewhere = await handle(new Request(linkTo('http://localhost/b.git', TEXT)))
  t.equal(elsewhere.status, 404, 'another repository does not have them')
})

test('a blob store does the same', async (t) => {
  const store = memoryStore()
  await initDfsRepository(store, 'a.git')
  await checkTransfers(t, (name) => openDfsRepository(store, name))
})

test('a download is authorized as a fetch, and an upload as a push', async (t) => {
  const dir = lfsRepository({ 'a.bin': TEXT })
  const seen = []
  const open = () => openRepository(dir)
  const requests = () => [
    batch(BASE, 'download', []),
    new Request(linkTo(BASE, TEXT)),
    batch(BASE, 'upload', []),
    put(BASE, 'new'),
  ]
  async function statuses(options) {
    const handle = webHandler({ open, lfs: true, ...options })
    const all = []
    for (const request of requests()) all.push((await handle(request)).status)
    return all
  }
  function authorize({ service, lfs }) {
    seen.push(`${service} ${lfs}`)
    return service === 'git-upload-pack'
  }
  t.same(await statuses({ authorize }), [200, 200, 401, 401])
  t.same(seen, [
    'git-upload-pack batch',
    'git-upload-pack download',
    'git-receive-pack batch',
    'git-receive-pack upload',
  ])
  t.same(await statuses({}), [200, 200, 403, 403], 'pushes are off by default')
  t.same(await statuses({ lfs: false, allowPush: true }), [404, 404, 404, 404])
  function refuse() {
    throw new GitError('REJECTED', 'no')
  }
  t.same(await statuses({ allowPush: true, receivePack: refuse }), [200, 200, 403, 403])
  git(dir, 'config', 'http.uploadpack', 'false')
  t.same(await statuses({}), [403, 403, 403, 403])
  t.same(storedIds(dir), idsOf(TEXT))
})

test('bad requests and those over a limit get an error in JSON', async (t) => {
  const dir = emptyRepository()
  const limits = { lfsObjectBytes: 9, lfsBatchObjects: 5, lfsMessageBytes: 100_000 }
  const handle = handlerFor((name) => (name === 'a.git' ? openRepository(dir) : null), { limits })
  const cases = [
    [post(BASE, '{'), 400, /not valid JSON/],
    [post(BASE, 'null'), 400, /malformed/],
    [post(BASE, { operation: 'upload', objects: [], transfers: ['tus'] }), 400, /basic/],
    [post(BASE, ' '.repeat(100_001)), 413, /lfsMessageBytes/],
    [batch(BASE, 'download', Array(6).fill({})), 413, /lfsBatchObjects/],
    [put(BASE, TEXT), 413, /lfsObjectBytes/],
    [batch('http://localhost/b.git', 'download', []), 404, /repository not found/],
    [new Request(`${BASE}/info/lfs/locks/verify`, { method: 'POST' }), 404, /locking/],
  ]
  for (const [request, status, message] of cases) {
    const response = await handle(request)
    t.same([response.status, response.headers.get('content-type')], [status, TYPE])
    t.match((await response.json()).message, message)
  }
  const objects = [
    objectOf(TEXT),
    { oid: '../../config', size: 1 },
    { ...objectOf(''), size: -1 },
    null,
  ]
  const answers = (await (await handle(batch(BASE, 'upload', objects))).json()).objects
  t.same(
    answers.map(({ error }) => error.code),
    [422, 422, 422, 422],
  )
  const nested = `{"operation":"upload","objects":[{"oid":${'['.repeat(40_000)}${']'.repeat(40_000)}}]}`
  t.equal((await firstOf(handle(post(BASE, nested)))).error.code, 422)
  const sha512 = { operation: 'download', objects: [objectOf('')], hash_algo: 'sha512' }
  t.equal((await firstOf(handle(post(BASE, sha512)))).error.code, 409)
  t.same(storedIds(dir), [])
})

test('links have the public URL, and credentials only where that is known to be safe', async (t) => {
  const dir = lfsRepository({ 'a.bin': TEXT })
  const open = () => openRepository(dir)
  const request = (url, headers?) =>
    batch(url, 'download', [objectOf(TEXT)], { authorization: 'Bearer abc', ...headers })
  const actionOf = async (response) => (await firstOf(response)).actions.download
  const header = { Authorization: 'Bearer abc' }
  t.same(await actionOf(handlerFor(open)(request(BASE))), { href: linkTo(BASE, TEXT) })

  const href = linkTo('https://localhost:8443/git/a.git', TEXT)
  const forwarded = {
    'x-forwarded-proto': 'https',
    'x-forwarded-host': 'localhost:8443',
    'x-forwarded-prefix': '/git/',
  }
  t.same(await actionOf(handlerFor(open)(request(BASE, forwarded))), { href, header })
  const lfs = { url: ({ name }) => `https://localhost:8443/git/${name}` }
  t.same(await actionOf(handlerFor(open, { lfs })(request(BASE))), { href, header })

  const app = express().use('/git', httpHandler({ open, lfs: true }))
  const mounted = `http://127.0.0.1:${await listen(createServer(app))}/git/a.git`
  t.equal((await actionOf(fetch(request(mounted)))).href, linkTo(mounted, TEXT))
})

test('an upload that is cut or stalls leaves nothing, and a stalled download ends', async (t) => {
  const huge = Buffer.alloc(32 << 20)
  const dir = lfsRepository({ 'a.bin': huge })
  const server = await ourHttp({ lfs: true, timeout: 500 })
  function startUpload() {
    const headers = { 'content-length': LARGE.length }
    const upload = httpRequest(linkTo(server.url(dir), LARGE), { method: 'PUT', headers })
    upload.on('error', () => {}).write(LARGE.subarray(0, 1000))
    return upload
  }
  const cut = startUpload()
  await until(() =>
    readdirSync(join(dir, 'lfs'), { recursive: true }).some((path) => /^tmp./.test(path)),
  )
  cut.destroy()
  await until(() => server.outcomes.length === 1)

  const stalled = startUpload()
  const download = httpRequest(linkTo(server.url(dir), huge)).on('response', () => {})
  download.on('error', () => {}).end()
  t.equal((await once(stalled, 'response'))[0].statusCode, 408)
  await until(() => server.outcomes.length === 3)
  t.same(
    server.outcomes.map(({ error }) => error.code),
    ['CONNECTION_CLOSED', 'TIMEOUT', 'TIMEOUT'],
  )
  t.same(storedIds(dir), idsOf(huge))
  for (const request of [stalled, download]) request.destroy()
})

test('serve refuses --lfs where it cannot work', async (t) => {
  t.match((await cli(['serve', scratch(), '--git', '0', '--lfs'])).stderr, /add --http/)
  t.match((await cli(['serve', scratch(), '--http', '0', '--lfs-presign'])).stderr, /root in S3/)
})

/** Pushes two files with git and git-lfs. */
async function pushWithGitLfs(url) {
  const work = scratch()
  git(work, 'init', '-b', 'main')
  git(work, 'lfs', 'track', '*.bin')
  writeFileSync(join(work, 'large.bin'), LARGE)
  writeFileSync(join(work, 'text.bin'), TEXT)
  git(work, 'add', '.')
  git(work, 'commit', '-m', 'Add files')
  git(work, 'remote', 'add', 'origin', url)
  await gitAsync(work, 'push', 'origin', 'main')
  return work
}

async function checkCloneWithGitLfs(t, url) {
  const work = scratch()
  await gitAsync(work, 'clone', url, '.')
  t.ok(readFileSync(join(work, 'large.bin')).equals(LARGE), 'a clone has the content')
  t.equal(readFileSync(join(work, 'text.bin'), 'utf8'), TEXT)
}

if (requiresGitLfs()) {
  test('git-lfs pushes to and clones from serve --lfs, with credentials and without .git', async (t) => {
    const root = scratch()
    const env = { GIT_DUPLEX_USER: 'user', GIT_DUPLEX_PASSWORD: 'secret' }
    const served = await ourServe([root, '--http', '0', '--lfs', '--allow-push', '--create'], {
      env,
    })
    t.teardown(served.stop)
    git(
      root,
      'config',
      '--global',
      `credential.${served.http}.helper`,
      '!printf "username=user\\npassword=secret\\n" #',
    )
    const work = await pushWithGitLfs(`${served.http}new`)
    t.same(readdirSync(root), ['new'])
    t.same(storedIds(join(root, 'new')), idsOf(LARGE, TEXT))
    await checkCloneWithGitLfs(t, `${served.http}new`)
    t.match((await tryGit(work, 'lfs', 'lock', 'text.bin')).stderr, /does not support locking/)
    t.match(served.log, /lfs-upload "new" \d+ms ok/)
  })

  test('git-lfs works with webHandler', async (t) => {
    const dir = emptyRepository()
    const server = serve({
      fetch: handlerFor(() => openRepository(dir)),
      port: 0,
      hostname: '127.0.0.1',
      overrideGlobalObjects: false,
    })
    await once(server.unref(), 'listening')
    const url = `http://127.0.0.1:${server.address().port}/a.git`
    await pushWithGitLfs(url)
    await checkCloneWithGitLfs(t, url)
  })

  if (requiresS3()) {
    test('in S3, objects outlast compaction, and presigned URLs carry them', async (t) => {
      const { bucket, store } = await newBucket()
      await initDfsRepository(store, 'a.git')
      await checkTransfers(t, (name) => openDfsRepository(store, name))

      const flags = ['--http', '0', '--lfs-presign', '--allow-push', '--create']
      const served = await ourServe([`s3://${bucket}`, ...flags], { env: s3Environment() })
      t.teardown(served.stop)
      await pushWithGitLfs(`${served.http}b.git`)
      const repo = await openDfsRepository(store, 'b.git')
      for (let round = 0; round < 2; round++) await compact(repo, { grace: 0 })
      await repo.close()
      await checkCloneWithGitLfs(t, `${served.http}b.git`)
      t.doesNotMatch(served.log, /lfs-download/)
    })
  }
}
