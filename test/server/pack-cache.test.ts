// Identical requests share one pack, but never one that the client may no longer see.
import { existsSync, mkdirSync, readdirSync, readlinkSync, rmSync } from 'node:fs'
import { join } from 'node:path'
import test from 'tape'
import { initDfsRepository, memoryStore, openDfsRepository } from '../../dfs.js'
import { GitError, openRepository, setCacheSizes, uploadPack, webHandler } from '../../index.js'
import { importRepository } from '../support/blob-stores.js'
import {
  addCommits,
  emptyRepository,
  fsck,
  git,
  gitBytes,
  sampleRepository,
} from '../support/git.js'
import { gitAsync, ourDaemon, ourHttp, tryGit, until } from '../support/our-servers.js'
import { incompressibleBytes } from '../support/packs.js'
import { scratch } from '../support/sandbox.js'
import { script } from '../support/scripted.js'
import { fetchPackFrom, indexWithGit, objectCount } from '../support/streams.js'

const MiB = 1 << 20
const defaults = setCacheSizes({})

function useSizes(t, sizes) {
  setCacheSizes({ sentPacks: 0, sentPackFiles: 0 })
  setCacheSizes({ ...defaults, ...sizes })
  t.teardown(() => setCacheSizes(defaults))
}

/** The bytes on the data band of a response to `fetch`. */
function packIn(response) {
  const parts = []
  for (let at = 0, size; at < response.length; at += Math.max(size, 4)) {
    size = parseInt(response.toString('latin1', at, at + 4), 16)
    if (size > 4 && response[at + 4] === 1) parts.push(response.subarray(at + 5, at + size))
  }
  return Buffer.concat(parts)
}

/** A handler that opens a new repository for each request. `cached` has an item for each pack sent. */
function serve(open, options = {}) {
  const server = { cached: [], outcomes: [], uploadPack: {} }
  const handle = webHandler({
    open: typeof open === 'string' ? () => openRepository(open) : open,
    timeout: 0,
    log: (outcome) => server.outcomes.push(outcome),
    uploadPack: () => ({
      postUpload: (_, { cached }) => void server.cached.push(cached),
      ...server.uploadPack,
    }),
    ...options,
  })
  const request = (...lines) =>
    handle(
      new Request('http://localhost/a/git-upload-pack', {
        method: 'POST',
        headers: {
          'git-protocol': 'version=2',
          'content-type': 'application/x-git-upload-pack-request',
        },
        body: script('command=fetch', Buffer.from('0001'), ...lines, 'done', null),
      }),
    )
  const read = async (response) => Buffer.from(await (await response).arrayBuffer())
  const fetch = async (...lines) => packIn(await read(request(...lines)))
  return Object.assign(server, { request, read, fetch })
}

/**
 * A server whose packs stop while they select objects, until `release` is called. `start` resolves
 * once a request is making a pack or waiting for one.
 */
function heldServer(dir, options?) {
  let release
  const released = new Promise((resolve) => (release = resolve))
  const counts = { keyed: 0, started: 0 }
  async function open() {
    const repo = await openRepository(dir)
    let listings = 0
    // The tags are listed first for the key, and again by whoever makes a pack.
    async function* list(prefixes) {
      const listing = prefixes?.[0] === 'refs/tags/' ? ++listings : 0
      if (listing === 2) counts.started++
      if (listing === 2) await released
      yield* repo.refs.list(prefixes)
      if (listing === 1) counts.keyed++
    }
    return { ...repo, refs: { ...repo.refs, list } }
  }
  const server = serve(open, options)
  async function start(want) {
    const before = counts.keyed
    const response = await server.request('include-tag', `want ${want}`)
    await until(() => counts.keyed > before && counts.started > 0)
    return response
  }
  return Object.assign(server, { counts, start, release })
}

/** Two packs of 3 MiB, which the cache keeps in files. */
const large = emptyRepository()
const blobs = [0, 1].map((at) => {
  const data = incompressibleBytes(3 * MiB + at)
  const id = String(gitBytes(large, ['hash-object', '-w', '--stdin'], data)).trim()
  git(large, 'tag', `large${at}`, id)
  return id
})
git(large, 'repack', '-ad', '--window=0')
const expected = await serve(large, { uploadPack: { cache: false } }).fetch(`want ${blobs[0]}`)
indexWithGit(expected)

async function checkWhole(t, server, responses) {
  for (const response of responses)
    t.ok(packIn(await server.read(response)).equals(expected), 'the whole pack arrives')
}

for (const [name, start, version] of [
  ['httpHandler', ourHttp, 2],
  ['daemon', ourDaemon, 0],
]) {
  test(`${name} repeats a pack in version ${version}, and runs its hooks each time`, async (t) => {
    const [dir, seen] = [sampleRepository(), []]
    let isAllowed = true
    const hooks = {
      preUpload: ({ message }) => (message('hello'), isAllowed),
      postUpload: (_, { cached, commits }) => seen.push([cached, commits]),
    }
    const server = await start({ uploadPack: hooks })
    const clone = ['clone', '--bare', '--depth=2', server.url(dir)]
    for (let round = 0; round < 2; round++) {
      const copy = scratch()
      const { stderr } = await gitAsync('.', '-c', `protocol.version=${version}`, ...clone, copy)
      t.same([fsck(copy), /remote: hello/.test(stderr)], ['', true])
    }
    t.same(seen.flat(), [false, 2, true, 2])
    isAllowed = false
    t.match((await tryGit('.', ...clone, scratch())).stderr, /preUpload hook declined/)
  })
}

test('uploadPack alone caches only if it is told to', async (t) => {
  const [repo, seen] = [await openRepository(sampleRepository()), []]
  const postUpload = (_, { cached }) => seen.push(cached)
  for (const cache of [undefined, true, true, undefined])
    await fetchPackFrom(uploadPack(repo, { cache, postUpload }), { want: ['main'] })
  t.same(seen, [false, false, true, false])
  await repo.close()
})

test('a request that differs in any way gets the pack that it would get with no cache', async (t) => {
  const dir = sampleRepository()
  git(dir, 'config', 'uploadpack.allowFilter', 'true')
  const id = (name) => git(dir, 'rev-parse', name)
  const [server, plain] = [serve(dir), serve(dir, { uploadPack: { cache: false } })]
  const have = `have ${id('main~3')}`
  const requests = [
    [],
    ['ofs-delta'],
    ['include-tag'],
    ['deepen 1'],
    ['deepen 2'],
    ['deepen 4', `shallow ${id('main~1')}`],
    ['filter blob:none'],
    [`want ${id('topic')}`],
    [have],
    [have, 'thin-pack'],
    [have, `shallow ${id('main~3')}`],
  ].map((lines) => [`want ${id('main')}`, ...lines])
  for (const lines of [...requests, ...requests])
    t.ok((await server.fetch(...lines)).equals(await plain.fetch(...lines)), lines.join(', '))
  t.same(server.cached, [...requests.map(() => false), ...requests.map(() => true)])

  git(dir, 'config', 'pack.window', '0')
  await server.fetch(...requests[0])
  server.uploadPack = { pack: { compression: 0 } }
  await server.fetch(...requests[0])
  t.same(server.cached.slice(-2), [false, false], 'settings and options count too')
})

test('hiding or deleting a ref takes effect at once', async (t) => {
  const dir = sampleRepository()
  const server = serve(dir)
  const [main, topic] = ['main', 'topic'].map((name) => git(dir, 'rev-parse', name))
  const counts = async () => [
    objectCount(await server.fetch('include-tag', `want ${main}`)),
    objectCount(await server.fetch(`want ${main}`, `have ${topic}`)),
  ]
  const refusal = async () => String(await server.read(server.request(`want ${topic}`)))
  const [withTag, withHave] = await counts()
  t.doesNotMatch(await refusal(), /not our ref/)

  server.uploadPack = { hideRefs: ['refs/tags/v1', 'refs/heads/topic'] }
  t.same(await counts(), [withTag - 1, withTag - 1], 'no hidden tag is sent, nor hidden have used')
  t.match(await refusal(), /not our ref/)

  server.uploadPack = {}
  t.same([await counts(), server.cached.slice(-2)].flat(), [withTag, withHave, true, true])
  git(dir, 'tag', '-d', 'v1')
  git(dir, 'branch', '-D', 'topic')
  t.equal((await counts())[0], withTag - 1)
  t.match(await refusal(), /not our ref/)
})

test('a pack is not shared if a tag appears while it is made', async (t) => {
  const dir = sampleRepository()
  const [server, main] = [heldServer(dir), git(dir, 'rev-parse', 'main')]
  const first = await server.start(main)
  git(dir, 'tag', '-a', '-m', 'brief', 'brief', 'main')
  server.release()
  const withTag = objectCount(packIn(await server.read(first)))
  git(dir, 'tag', '-d', 'brief')
  t.equal(objectCount(await server.fetch('include-tag', `want ${main}`)), withTag - 1)
})

for (const storage of ['loose', 'packed']) {
  test(`a ${storage} object that is pruned is not sent again`, async (t) => {
    const dir = emptyRepository()
    const secret = String(gitBytes(dir, ['hash-object', '-w', '--stdin'], 'secret')).trim()
    const tree = String(gitBytes(dir, ['mktree'], `100644 blob ${secret}\ta\n`)).trim()
    git(dir, 'tag', 'tree', tree)
    if (storage === 'packed') git(dir, 'repack', '-ad')
    const server = serve(dir)
    for (let round = 0; round < 2; round++) await server.fetch(`want ${tree}`)
    t.same(server.cached, [false, true])

    // The want itself stays, so only the cache's own check can notice.
    const kept = gitBytes(dir, ['pack-objects', '--stdout'], `${tree}\n`)
    rmSync(join(dir, 'objects'), { recursive: true })
    mkdirSync(join(dir, 'objects/pack'), { recursive: true })
    indexWithGit(kept, dir, [])
    await server.fetch(`want ${tree}`)
    await until(() => server.outcomes.length === 3)
    t.equal(server.outcomes[2].error.code, 'MISSING_OBJECT')
  })
}

test('a push to another branch leaves a pack cached, and another repository has its own', async (t) => {
  const [dir, copy] = [sampleRepository(), scratch()]
  git(dir, 'gc')
  git('.', 'clone', '--mirror', dir, copy)
  const [server, other] = [serve(dir), serve(copy)]
  const want = `want ${git(dir, 'rev-parse', 'main')}`
  await server.fetch('include-tag', want)
  addCommits(dir, 1, { branch: 'topic' })
  git(dir, 'repack', '-d')
  for (const one of [server, other]) await one.fetch('include-tag', want)
  t.same([server.cached, other.cached], [[false, true], [false]])
})

test('a repository in a blob store is cached across handles', async (t) => {
  const [dir, store] = [sampleRepository(), memoryStore()]
  for (const name of ['a', 'b']) await importRepository(await initDfsRepository(store, name), dir)
  const [server, other] = ['a', 'b'].map((name) => serve(() => openDfsRepository(store, name)))
  const want = `want ${git(dir, 'rev-parse', 'main')}`
  const packs = [await server.fetch(want), await server.fetch(want), await other.fetch(want)]
  t.same([server.cached, other.cached], [[false, true], [false]])
  t.same(packs[1], packs[0])
  indexWithGit(packs[1])
})

test('identical requests take one place in the queue, and stalled ones delay nobody', async (t) => {
  useSizes(t, {})
  const server = heldServer(large, { limits: { concurrentPacks: 1, queuedPacks: 0 } })
  const responses = []
  for (let count = 0; count < 4; count++) responses.push(await server.start(blobs[0]))
  server.release()
  await checkWhole(t, server, responses.slice(2))
  t.equal(objectCount(await server.fetch(`want ${blobs[1]}`)), 1, 'the queue is free')
  t.same(server.cached, [true, true, false], 'the first two are still stalled')
  setCacheSizes({ sentPackFiles: 0 })
  await checkWhole(t, server, responses.slice(0, 2))
  t.equal(server.counts.started, 1)
})

test('the others get the pack if its first client leaves', async (t) => {
  useSizes(t, {})
  const server = heldServer(large)
  const [first, second, third] = [
    await server.start(blobs[0]),
    await server.start(blobs[0]),
    await server.start(blobs[0]),
  ]
  await Promise.all([first.body.cancel(), second.body.cancel()])
  await until(() => server.outcomes.length === 1)
  server.release()
  await checkWhole(t, server, [third])
  await until(() => server.outcomes.length === 3)
  t.same([server.counts.started, server.cached], [1, [true]])
})

test('the work stops when every client has left', async (t) => {
  useSizes(t, {})
  const server = heldServer(large, { limits: { concurrentPacks: 1, queuedPacks: 0 } })
  for (const response of [await server.start(blobs[0]), await server.start(blobs[0])])
    await response.body.cancel()
  await until(() => server.outcomes.length === 2)
  server.release()
  await checkWhole(t, server, [await server.start(blobs[0])])
  t.same(server.cached, [false])
})

test("the first request's failure is not passed to the others", async (t) => {
  const dir = sampleRepository()
  const [server, main] = [heldServer(dir), git(dir, 'rev-parse', 'main')]
  let isBroken = false
  server.uploadPack.refFilter = () => {
    if (isBroken) throw new GitError('REJECTED', 'your session has expired')
    return true
  }
  const first = await server.start(main)
  server.uploadPack = {}
  const second = await server.start(main)
  isBroken = true
  server.release()
  t.match(String(await server.read(first)), /your session has expired/)
  indexWithGit(packIn(await server.read(second)))
})

const obstacles = {
  'no writable disk'(t) {
    useSizes(t, {})
    const { TMPDIR } = process.env
    process.env.TMPDIR = join(scratch(), 'missing')
    t.teardown(() => (TMPDIR ? (process.env.TMPDIR = TMPDIR) : delete process.env.TMPDIR))
  },
  'a pack that outgrows the cache': (t) => useSizes(t, { sentPackFiles: 5 * MiB }),
}
for (const [name, obstruct] of Object.entries(obstacles)) {
  test(`with ${name}, each request makes its own pack`, async (t) => {
    const dir = scratch()
    git('.', 'clone', '--mirror', large, dir)
    obstruct(t)
    const server = heldServer(dir)
    const [first, second] = [await server.start(blobs[0]), await server.start(blobs[0])]
    server.release()
    await checkWhole(t, server, [second, first, await server.start(blobs[0])])
    t.same(server.cached, [false, false, false])
  })
}

test('the least recently used pack is evicted, and files are few and have no name', async (t) => {
  const dir = sampleRepository()
  const server = serve(dir)
  const fetch = (count) => server.fetch(...Array(count).fill(`want ${blob}`))
  const blob = git(dir, 'rev-parse', 'main:dir0/file0.txt')
  git(dir, 'tag', 'blob', blob)
  useSizes(t, { sentPacks: 0 })
  for (let count = 2; count <= 70; count++) for (const each of [1, count]) await fetch(each)
  for (const count of [1, 70, 2]) await fetch(count)
  t.same(server.cached.slice(-3), [true, true, false])

  if (!existsSync('/proc/self/fd')) return
  const target = (fd) => existsSync(`/proc/self/fd/${fd}`) && readlinkSync(`/proc/self/fd/${fd}`)
  const files = () =>
    readdirSync('/proc/self/fd').filter((fd) => /git-duplex-[^/]*pack \(deleted/.test(target(fd)))
  await until(() => files().length === 64)
  setCacheSizes({ sentPackFiles: 0 })
  await until(() => files().length === 0)
})
