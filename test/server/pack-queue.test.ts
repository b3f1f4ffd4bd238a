// Requests for packs past `limits.concurrentPacks` wait, up to `limits.queuedPacks` of them.
import { spawn } from 'node:child_process'
import { setTimeout as sleep } from 'node:timers/promises'
import test from 'tape'
import { clone, httpHandler, openRepository, webHandler } from '../../index.js'
import { emptyRepository, fsck, git, gitBytes, run, sampleRepository } from '../support/git.js'
import { ourDaemon, ourHttp, tryGit, until } from '../support/our-servers.js'
import { incompressibleBytes } from '../support/packs.js'
import { scratch } from '../support/sandbox.js'
import { script } from '../support/scripted.js'

const source = sampleRepository()
const CLONE = ['clone', '--bare', '--single-branch', '--progress']

/** A server whose packs stop in the middle, when they list the tags, until `release` is called. */
async function heldServer(start, limits, options?) {
  const counts = { arrived: 0, started: 0 }
  let release
  const released = new Promise((resolve) => (release = resolve))
  function uploadPack() {
    let state = 'negotiating'
    return {
      // Identical requests would share one place in the queue.
      cache: false,
      keepAlive: 20,
      preUpload() {
        counts.arrived++
        state = 'arrived'
      },
      async refFilter() {
        if (state !== 'arrived') return true
        state = 'started'
        counts.started++
        await released
        return true
      },
    }
  }
  const server = await start({ limits, uploadPack, ...options })
  const url = server.url(source)
  async function startClone(...flags) {
    const [dir, before] = [scratch(), counts.arrived]
    const env = { GIT_TRACE_PACKET: '1' }
    const done = run('git', [...flags, ...CLONE, url, dir], { env })
    await until(() => counts.arrived > before)
    return { dir, done }
  }
  return { ...server, url, counts, release, startClone }
}

for (const [name, start] of Object.entries({ httpHandler: ourHttp, daemon: ourDaemon })) {
  test(`${name} makes clones wait past its timeout, and refuses those past its queue`, async (t) => {
    const timeout = 1500
    const server = await heldServer(start, { concurrentPacks: 1, queuedPacks: 2 }, { timeout })
    const clones = []
    for (const version of [2, 2, 0])
      clones.push(await server.startClone('-c', `protocol.version=${version}`))

    for (const version of [0, 2]) {
      const refused = await (await server.startClone('-c', `protocol.version=${version}`)).done
      t.equal(refused.status, 128)
      t.match(refused.stderr, /the server is busy with other fetches; try again/)
    }
    await until(() => server.outcomes.filter(({ error }) => error?.code === 'BUSY').length === 2)
    t.equal((await tryGit('.', 'ls-remote', server.url)).status, 0, 'a listing does not wait')
    await sleep(timeout)
    t.equal(server.counts.started, 1, 'one pack is being made')

    server.release()
    for (const [index, { dir, done }] of clones.entries()) {
      const { status, stderr } = await done
      t.same([status, fsck(dir)], [0, ''])
      t.equal(/remote: Waiting for other fetches/.test(stderr), index > 0, 'it says if it waits')
      t.ok(stderr.match(/sideband< \\1$/gm)?.length > 5, 'keep-alives were sent')
    }
  })

  test(`a client that leaves the queue of ${name} frees its place`, async (t) => {
    const server = await heldServer(start, { concurrentPacks: 1, queuedPacks: 1 })
    const first = await server.startClone()
    const leaving = spawn('git', [...CLONE, server.url, scratch()], {
      detached: true,
      stdio: 'ignore',
    })
    await until(() => server.counts.arrived === 2)
    // Its helper for HTTP is in its process group.
    process.kill(-leaving.pid, 'SIGKILL')
    await until(() => server.outcomes.some(({ error }) => error))
    const last = await server.startClone()
    server.release()
    t.same([(await first.done).status, (await last.done).status], [0, 0])
    t.equal(server.counts.started, 2, 'no pack was begun for the one that left')
  })
}

const large = emptyRepository()
const blob = gitBytes(large, ['hash-object', '-w', '--stdin'], incompressibleBytes(4 << 20))
git(large, 'tag', 'large', String(blob).trim())
const fetchRequest = () =>
  new Request('http://localhost/a/git-upload-pack', {
    method: 'POST',
    headers: {
      'git-protocol': 'version=2',
      'content-type': 'application/x-git-upload-pack-request',
    },
    body: script('command=fetch', Buffer.from('0001'), `want ${blob}`.trim(), 'done', null),
  })

test('stalled readers let other packs start, even with no timeout', async (t) => {
  const limits = { concurrentPacks: 2, queuedPacks: 1 }
  const options = { timeout: 0, limits, uploadPack: { cache: false } }
  const handle = webHandler({ open: () => openRepository(large), ...options })
  const stalled = [await handle(fetchRequest()), await handle(fetchRequest())]
  const waiting = await handle(fetchRequest())
  const refused = await handle(fetchRequest())
  t.same([refused.status, refused.headers.get('retry-after')], [503, '5'])
  t.match(await refused.text(), /busy/)
  for (const response of [waiting, ...stalled])
    t.ok((await response.arrayBuffer()).byteLength > 4 << 20, 'the whole pack arrives')
})

test('a pack that fails frees its place', async (t) => {
  const limits = { concurrentPacks: 1, queuedPacks: 0 }
  const server = await ourHttp({ limits, uploadPack: { pack: { window: -1 } } })
  for (let round = 0; round < 2; round++) {
    const { stderr } = await tryGit('.', ...CLONE, server.url(source), scratch())
    t.match(stderr, /window must be a whole number/)
  }
})

test('our client repeats a request that found the queue full', async (t) => {
  const server = await heldServer(ourHttp, { concurrentPacks: 1, queuedPacks: 0 })
  const first = await server.startClone()
  const cloning = clone(server.url, scratch())
  await until(() => server.outcomes.some(({ error }) => error?.code === 'BUSY'))
  server.release()
  const repo = await cloning
  t.equal((await repo.refs.get('HEAD')).hash, git(source, 'rev-parse', 'HEAD'))
  await Promise.all([repo.close(), first.done])
})

test('a server that could make no pack is refused', async (t) => {
  const options = { open: () => null, limits: { concurrentPacks: 0 } }
  t.throws(() => httpHandler(options), /concurrentPacks must be at least 1/)
})
