// What is requested, and over how many connections.
import { spawn } from 'node:child_process'
import { readdirSync } from 'node:fs'
import { createServer } from 'node:net'
import { join } from 'node:path'
import { pathToFileURL } from 'node:url'
import test from 'tape'
import {
  archive,
  changes,
  commit,
  listFiles,
  log,
  readFile,
  resolve,
  streamFile,
} from '../../../entries/content.js'
import { author, bytesOf, codeOf, gitCommit } from '../../content/support.js'
import { basicAuth, guardedHttp } from '../../support/gateways.js'
import { addCommits, emptyRepository, git, run } from '../../support/git.js'
import { until } from '../../support/our-servers.js'
import { incompressibleBytes } from '../../support/packs.js'
import { scratch } from '../../support/sandbox.js'
import { gitHttp, hasSshd, httpBackend, listen, openSsh } from '../../support/servers.js'
import { allowFilters, openCounted } from './support.js'

const paths = Array.from({ length: 60 }, (_, at) => `a${at % 4}/b${at % 15}/file${at}`)
const filesWith = (text) => Object.fromEntries(paths.map((path) => [path, `${text} ${path}`]))
const large = [1, 2, 3].map((digit) =>
  Buffer.concat([Buffer.of(digit), incompressibleBytes(200_000)]),
)

function newRepository() {
  const dir = emptyRepository()
  addCommits(dir, 100)
  gitCommit(dir, filesWith('old'))
  gitCommit(dir, filesWith('new'))
  gitCommit(dir, { ...large }, { branch: 'large' })
  return dir
}
const [dir, plain] = [allowFilters(newRepository()), newRepository()]

/** git's daemon. `sockets` has each connection. */
async function countingDaemon() {
  const sockets = []
  const port = await listen(
    createServer({ noDelay: true }, (socket) => {
      const flags = ['--inetd', '--export-all', '--enable=receive-pack']
      const child = spawn('git', ['daemon', ...flags], { stdio: ['pipe', 'pipe', 'ignore'] })
      sockets.push(socket.on('error', () => {}).on('close', () => child.stdin.destroy()))
      socket.pipe(child.stdin.on('error', () => {}))
      child.stdout.pipe(socket)
    }),
  )
  return { sockets, url: (path) => `git://127.0.0.1:${port}${path}` }
}
const daemon = await countingDaemon()

/** Returns the number of objects in each pack that is fetched. */
function packSizes() {
  const sizes = []
  const onProgress = ({ phase, done, total }) =>
    phase === 'receiving' && done === total && sizes.push(total)
  return { sizes, options: { onProgress, quiet: true } }
}

const allFiles = (repo) => Promise.all(paths.map((path) => readFile(repo, 'main', path)))
const cases = {
  // The commit, three trees and the blob.
  readFile: [(repo) => readFile(repo, 'main', paths[0]), [1, 1, 1, 1, 1]],
  listFiles: [(repo) => listFiles(repo, 'main').toArray(), [1, 68]],
  archive: [(repo) => archive(repo, 'main').toArray(), [1, 68 + 75]],
  changes: [(repo) => changes(repo, 'main~1', 'main').toArray(), [1, 3, 2, 8, 120]],
  log: [(repo) => log(repo, 'main', { limit: 20 }).toArray(), [21]],
}

for (const [name, [read, expected]] of Object.entries(cases)) {
  test(`${name} fetches only what it needs, a level at a time, and only once`, async (t) => {
    const { sizes, options } = packSizes()
    const { repo, requests } = await openCounted(t, daemon.url(dir), options)
    await read(repo)
    await read(repo)
    t.deepEqual(sizes, expected)
    t.deepEqual(requests, ['ls-refs', ...expected.map(() => 'fetch')])
  })
}

test('concurrent reads share their requests', async (t) => {
  const { sizes, options } = packSizes()
  const { repo, requests } = await openCounted(t, daemon.url(dir), options)
  await allFiles(repo)
  t.equal(
    sizes.reduce((sum, size) => sum + size),
    1 + 1 + 4 + 60 + 60,
  )
  // A read that is slow to reach a level goes in the next batch.
  t.ok(requests.length <= 1 + 2 * 5, `${requests.length} requests for 60 files, 5 objects deep`)
})

test('a commit fetches the trees on its paths, and pushes only its own objects', async (t) => {
  const target = allowFilters(newRepository())
  git(target, 'config', 'receive.unpackLimit', '1')
  const { sizes, options } = packSizes()
  const { repo } = await openCounted(t, daemon.url(target), options)
  const before = git(target, 'count-objects', '-v').match(/in-pack: (\d+)/)[1]
  await commit(repo, { branch: 'main', message: 'Edit', author, files: filesWith('newer') })
  t.deepEqual(sizes, [1, 1, 4, 60])
  t.equal(git(target, 'count-objects', '-v').match(/in-pack: (\d+)/)[1] - before, 1 + 65 + 60)
})

test('without filters, one shallow fetch serves a revision, and the next gets only what is new', async (t) => {
  for (const version of [0, 2]) {
    const { sizes, options } = packSizes()
    const { repo } = await openCounted(t, daemon.url(plain), { ...options, version })
    await allFiles(repo)
    await archive(repo, 'main').toArray()
    t.deepEqual(sizes, [1 + 68 + 75])
    await log(repo, 'main', { limit: 1 }).toArray()
    t.deepEqual(sizes.slice(1), [1 + 65 + 60])
  }
})

test('only the refs that are needed are listed', async (t) => {
  const lines = []
  const { repo } = await openCounted(t, daemon.url(dir), { trace: (line) => lines.push(line) })
  await resolve(repo, 'main')
  t.deepEqual(lines.join('\n').match(/(?<=git< \w{40} )\S+/g), ['refs/heads/main'])
  const names = []
  for await (const { name } of repo.refs.list()) names.push(name)
  t.deepEqual(names, ['refs/heads/large', 'refs/heads/main'])
  t.equal(await repo.refs.target('HEAD'), 'refs/heads/main')
})

test('one connection is kept, and replaced once the server has closed it', async (t) => {
  const { sockets, url } = await countingDaemon()
  const { repo } = await openCounted(t, url(dir))
  await readFile(repo, 'main', paths[0])
  await readFile(repo, 'main', paths[1])
  t.equal(sockets.length, 1)
  sockets[0].destroy()
  t.equal(String(await readFile(repo, 'main', paths[2])), `new ${paths[2]}`)
  t.equal(sockets.length, 2)
  await repo.close()
  await until(() => sockets[1].destroyed)
})

test('HTTP learns the capabilities and the credentials once, over one connection', async (t) => {
  const http = await guardedHttp((header) => header === basicAuth('user:secret'))
  let calls = 0
  const auth = () => (calls++, { username: 'user', password: 'secret' })
  const { repo } = await openCounted(t, http.url(dir), { auth, maxAge: 0 })
  await readFile(repo, 'main', paths[0])
  await log(repo, 'main', { limit: 5 }).toArray()
  t.equal(calls, 1)
  t.equal(http.requests.filter(({ method }) => method === 'GET').length, 2)
  t.equal(new Set(http.requests.map(({ port }) => port)).size, 1)
})

test("refs are reused for 'maxAge', and then show a move", async (t) => {
  const target = emptyRepository()
  const first = addCommits(target, 1)
  const kept = await openCounted(t, daemon.url(target))
  const fresh = [0, 2].map((version) => openCounted(t, daemon.url(target), { maxAge: 0, version }))
  const all = [kept, ...(await Promise.all(fresh))]
  const tips = () => Promise.all(all.map(({ repo }) => resolve(repo, 'refs/heads/main')))
  await tips()
  const second = addCommits(target, 1)
  t.deepEqual(await tips(), [first, second, second])
})

test("packs beyond 'cacheBytes' are dropped and fetched again, but not from under a stream", async (t) => {
  const { repo, requests } = await openCounted(t, daemon.url(dir), { cacheBytes: 300_000 })
  const stream = streamFile(repo, 'large', '0')[Symbol.asyncIterator]()
  const chunks = [(await stream.next()).value]
  for (const at of [1, 2]) t.ok(large[at].equals(await readFile(repo, 'large', `${at}`)))
  for await (const chunk of stream) chunks.push(chunk)
  t.ok(Buffer.concat(chunks).equals(large[0]))
  const before = requests.length
  await readFile(repo, 'large', '2')
  t.equal(requests.length, before, 'the latest is kept')
  t.ok((await bytesOf(streamFile(repo, 'large', '0'))).equals(large[0]))
  t.equal(requests.length, before + 1, 'the oldest is not')
})

test('a missing id fails only its own read, and fetches no history', async (t) => {
  const { sizes, options } = packSizes()
  const { repo } = await openCounted(t, daemon.url(dir), options)
  const ids = ['1'.repeat(40), git(dir, 'rev-parse', `main:${paths[0]}`), 'not an id']
  t.deepEqual(await Promise.all(ids.map((id) => repo.objects.has(id))), [false, true, false])
  t.deepEqual(sizes, [1, 1, 1])
})

test("a signal stops its own call and no other, and the repository's stops all", async (t) => {
  let onStall
  const http = await gitHttp((request, response) =>
    onStall ? onStall() : httpBackend(request, response),
  )
  const whole = new AbortController()
  const { repo } = await openCounted(t, http.url(dir), { signal: whole.signal })
  for (const path of paths.slice(0, 2)) {
    const controller = new AbortController()
    onStall = () => controller.abort()
    const { signal } = controller
    t.equal(await codeOf(() => readFile(repo, 'main', path, { signal })), 'ABORTED')
    onStall = undefined
    t.equal(String(await readFile(repo, 'main', path)), `new ${path}`)
  }
  onStall = () => whole.abort()
  t.equal(await codeOf(() => readFile(repo, 'main', paths[2])), 'ABORTED')
  t.equal(await codeOf(() => readFile(repo, 'main', paths[0])), 'ABORTED')
})

test('a program that never calls close() exits, and leaves no file behind', async (t) => {
  const urls = [daemon.url(dir), (await gitHttp()).url(dir), dir]
  if (hasSshd) urls.push((await openSsh()).url(dir))
  const module = (path) => pathToFileURL(join(import.meta.dirname, '../../..', path))
  const program = `
    import { openRemote } from '${module('index.js')}'
    import { readFile } from '${module('entries/content.js')}'
    for (const url of process.argv.slice(1)) {
      const repo = await openRemote(url, { timeout: 3_600_000 })
      await readFile(repo, 'large', '0')
      await repo.objects.write({ type: 'blob', data: Buffer.from('new') })
      await openRemote(url, { version: 0 })
    }
    // An idle connection is closed after some seconds, which would hide one that delays the exit.
    setTimeout(() => console.log(process.getActiveResourcesInfo()), 10_000).unref()`
  const TMPDIR = scratch()
  const args = ['--input-type=module', '-e', program, ...urls]
  const { status, stdout, stderr } = await run(process.execPath, args, { env: { TMPDIR } })
  t.deepEqual([status, stdout, stderr, readdirSync(TMPDIR)], [0, '', '', []])
})
