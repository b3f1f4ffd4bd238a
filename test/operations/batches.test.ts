// `batchBytes`, against git's own limit on a pack and a proxy's limit on a request.
import { randomBytes } from 'node:crypto'
import { readdirSync } from 'node:fs'
import { Readable } from 'node:stream'
import test from 'tape'
import { mirror, openRepository, push } from '../../index.js'
import { cli, emptyRepository, fsck, git, gitBytes, refsOf } from '../support/git.js'
import { writeHook } from '../support/our-servers.js'
import { scratch } from '../support/sandbox.js'
import { gitDaemon, gitHttp, httpBackend } from '../support/servers.js'
import { copyOf } from '../support/side-by-side.js'
import { failureOf } from '../support/streams.js'

const batchBytes = 50_000
const FILE_BYTES = 8000
const TEMPORARY = /refs\/git-duplex\/batch\//
let clock = 1_700_000_000

/** Adds commits that each have a new file which does not compress. Returns the tip. */
function addFiles(dir, branch, count, { from = '', merge = '', bytes = FILE_BYTES } = {}) {
  const script = Array.from({ length: count }, (_, at) => [
    `commit refs/heads/${branch}\ncommitter T <t@example.com> ${++clock} +0000\ndata 0\n`,
    at === 0 && from ? `from ${git(dir, 'rev-parse', from)}\n` : '',
    at === 0 && merge ? `merge ${git(dir, 'rev-parse', merge)}\n` : '',
    `M 100644 inline dir${at % 3}/${clock}\ndata ${bytes}\n`,
    randomBytes(bytes),
  ])
  gitBytes(
    dir,
    ['fast-import', '--force'],
    Buffer.concat(script.flat().map((part) => Buffer.from(part))),
  )
  return git(dir, 'rev-parse', branch)
}

// 24 commits. The one merge brings more than a batch.
const source = emptyRepository()
addFiles(source, 'main', 8)
addFiles(source, 'side', 9, { from: 'main~5' })
addFiles(source, 'main', 4, { from: 'main', merge: 'side' })
addFiles(source, 'topic', 3, { from: 'main~6' })
git(source, 'tag', '-a', '-m', 'one', 'v1', 'main~10')

const daemon = await gitDaemon()

/** Git behind a proxy that answers 413 to a large push, and 502 to all but `allowed` pushes. */
async function limitedHost() {
  const host = { sizes: [], allowed: Infinity, password: undefined }
  const { url } = await gitHttp(async (request, response) => {
    if (host.password && request.headers.authorization !== `Bearer ${host.password}`)
      return response.writeHead(401, { 'www-authenticate': 'Bearer' }).end()
    if (!request.url.endsWith('/git-receive-pack')) return httpBackend(request, response)
    const body = Buffer.concat(await request.toArray())
    if (body.length > batchBytes) return response.writeHead(413).end()
    if (host.sizes.length >= host.allowed) return response.writeHead(502).end()
    host.sizes.push(body.length)
    const { url, method, headers } = request
    httpBackend(Object.assign(Readable.from([body]), { url, method, headers }), response)
  })
  return Object.assign(host, { url })
}

function limitedRepository() {
  const dir = emptyRepository()
  git(dir, 'config', 'receive.maxInputSize', String(batchBytes))
  return dir
}

const operations = {
  mirror: (from, to, options) => mirror(daemon.url(from), to, { prune: true, ...options }),
  async push(from, to, options) {
    const repo = await openRepository(from)
    return push(repo, to, { mirror: true, ...options }).finally(() => repo.close())
  },
}

for (const [name, copy] of Object.entries(operations)) {
  test(`${name}: a push that is too large advises batches`, async (t) => {
    const [to, host] = [limitedRepository(), await limitedHost()]
    for (const [url, expected] of [
      [host.url(to), 'HTTP_ERROR'],
      [daemon.url(to), 'REMOTE_ERROR'],
      [to, 'REMOTE_ERROR'],
    ]) {
      const { code, message } = await failureOf(copy(source, url))
      t.equal(code, expected)
      t.match(message, /batchBytes \(--batch-size\)/)
    }
  })

  test(`${name}: a run that is cut resumes, and each ref moves once`, async (t) => {
    const [to, host] = [limitedRepository(), await limitedHost()]
    // The destination's main is ahead of the first batches, on a line of its own.
    const old = addFiles(to, 'main', 1)
    writeHook(to, 'post-receive', 'cat >> updates')
    let prompts = 0
    const options = { batchBytes, auth: () => (prompts++, { token: 'secret' }) }
    Object.assign(host, { allowed: 3, password: 'secret' })
    t.equal((await failureOf(copy(source, host.url(to), options))).code, 'OUTCOME_UNKNOWN')
    t.equal(git(to, 'rev-parse', 'main'), old)
    t.match(refsOf(to), TEMPORARY)

    host.allowed = Infinity
    const results = await copy(source, host.url(to), options)
    t.deepEqual(
      results.map(({ ok }) => ok),
      [true, true, true, true],
    )
    t.deepEqual([refsOf(to), fsck(to), prompts], [refsOf(source), '', 2])
    const sent = host.sizes.reduce((sum, size) => sum + size)
    t.ok(sent < 26 * FILE_BYTES, `the 24 files are sent once, in ${sent} bytes`)
    t.equal(git(to, 'grep', '--no-index', '-hc', 'refs/heads/main', 'updates'), '1')
  })

  test(`${name}: a commit that does not fit is named`, async (t) => {
    const [from, to] = [copyOf(source), copyOf(source)]
    addFiles(from, 'main', 2, { from: 'main' })
    const large = addFiles(from, 'main', 1, { from: 'main', bytes: batchBytes })
    addFiles(from, 'main', 2, { from: 'main' })
    const { code, message } = await failureOf(copy(from, to, { batchBytes }))
    t.equal(code, 'LIMIT_EXCEEDED')
    t.match(message, new RegExp(`commit ${large} alone does not fit in a batch of 50000 bytes`))
    t.equal(git(to, 'rev-parse', 'main'), git(source, 'rev-parse', 'main'))
    await copy(from, to, { batchBytes: 2 * batchBytes })
    t.deepEqual([refsOf(to), fsck(to)], [refsOf(from), ''])
  })

  test(`${name}: very many refs, and tags of large blobs, go in several requests`, async (t) => {
    const [from, to, host] = [copyOf(source), copyOf(source), await limitedHost()]
    const lines = Array.from(
      { length: 250 },
      (_, at) => `create refs/tags/${at}${'x'.repeat(150)} main\n`,
    )
    gitBytes(from, ['update-ref', '--stdin'], lines.join(''))
    for (const tag of ['a', 'b']) {
      const blob = gitBytes(from, ['hash-object', '-w', '--stdin'], randomBytes(30_000))
      git(from, 'tag', '-a', '-m', tag, tag, String(blob).trim())
    }
    git(from, 'tag', '-a', '-m', 'on a commit that the destination has', 'v0', 'main~11')
    git(from, 'branch', '-m', 'topic', 'topic/part')
    await copy(from, host.url(to), { batchBytes })
    t.deepEqual([refsOf(to), fsck(to)], [refsOf(from), ''])
  })
}

test('a push that fits is one request, with no temporary ref', async (t) => {
  const [from, to, host] = [copyOf(source), copyOf(source), await limitedHost()]
  addFiles(from, 'main', 2, { from: 'main' })
  await mirror(from, host.url(to), { batchBytes, strict: true })
  t.deepEqual(await mirror(from, host.url(to), { batchBytes }), [])
  t.deepEqual([host.sizes.length, refsOf(to), fsck(to)], [1, refsOf(from), ''])
})

test('an atomic push in batches moves all refs or none', async (t) => {
  const to = limitedRepository()
  writeHook(to, 'update', 'test "$1" != refs/tags/v1')
  const results = await operations.push(source, daemon.url(to), { batchBytes, atomic: true })
  t.deepEqual([results.map(({ ok }) => ok), refsOf(to)], [[false, false, false, false], ''])
})

test('temporary refs that cannot be created are an error, and undeleted ones are results', async (t) => {
  const to = emptyRepository()
  writeHook(to, 'update', 'case $1 in refs/git-duplex/*) exit 1;; esac')
  const { code, message } = await failureOf(mirror(source, to, { batchBytes }))
  t.equal(code, 'REJECTED')
  t.match(message, TEMPORARY)

  writeHook(to, 'update', 'echo $3 | grep -q "[1-9]"')
  for (const copy of Object.values(operations)) {
    const refused = (await copy(source, to, { batchBytes })).filter(({ ok }) => !ok)
    t.equal(
      refused
        .map(({ from, name }) => `${from} ${name}`)
        .sort()
        .join('\n'),
      refsOf(to)
        .match(/.*git-duplex.*/g)
        .join('\n'),
    )
  }
})

test('--batch-size takes a size as git writes it, and leaves no temporary file', async (t) => {
  const env = { TMPDIR: scratch() }
  for (const command of [
    ['mirror', source],
    ['-C', source, 'push', '--mirror'],
  ]) {
    const to = limitedRepository()
    const { status } = await cli([...command, daemon.url(to), '--batch-size', '48k'], { env })
    t.deepEqual([status, refsOf(to), readdirSync(env.TMPDIR)], [0, refsOf(source), []])
  }
  t.equal((await cli(['mirror', '--batch-size', 'big', source, source])).status, 129)
  for (const size of [0, 1.5, '2g'])
    t.equal(
      (await failureOf(mirror(source, source, { batchBytes: size }))).code,
      'INVALID_ARGUMENT',
    )
})
