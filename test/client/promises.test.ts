// What every stream promises, shown on the clients and their transports.
import { once } from 'node:events'
import { randomBytes } from 'node:crypto'
import { connect as connectSocket, createServer } from 'node:net'
import { PassThrough, Readable, Writable } from 'node:stream'
import { pipeline } from 'node:stream/promises'
import { setTimeout as sleep } from 'node:timers/promises'
import test from 'tape'
import { connect, fetchPack, GitError, pktLine, sendPack, tracer, transport } from '../../index.js'
import { addCommits, emptyRepository, git, gitBytes, sampleRepository } from '../support/git.js'
import { editedGit, pkt, replay, script, withoutCapabilities } from '../support/scripted.js'
import { closedPort, gitDaemon, gitHttp, listen } from '../support/servers.js'
import {
  indexWithGit,
  countReachable,
  runToEnd,
  failureOf,
  fetchPackFrom,
  objectCount,
  sendPackTo,
} from '../support/streams.js'

const source = sampleRepository()
const daemon = await gitDaemon()
const url = daemon.url(source)
const hash = 'a'.repeat(40)
const closed = (stream) =>
  new Promise((resolve) => (stream.closed ? resolve() : stream.on('close', resolve)))

const tiny = emptyRepository()
const tip = addCommits(tiny, 2)
const exchanges = {
  'a version 0 fetch': [
    'upload-pack',
    {},
    (peer) => fetchPackFrom(peer, { want: ['main'], depth: 1 }),
  ],
  'an unframed fetch': [
    'upload-pack',
    { edit: withoutCapabilities('side-band', 'side-band-64k') },
    (peer) => fetchPackFrom(peer, { want: ['main'], depth: 1 }),
  ],
  'a version 2 fetch': [
    'upload-pack',
    { version: 2 },
    (peer) => fetchPackFrom(peer, { want: ['main'], depth: 1 }),
  ],
  'a push': [
    'receive-pack',
    {},
    (peer) => sendPackTo(peer, { commands: [{ name: 'refs/tags/new', to: tip }] }),
  ],
}
for (const [name, [service, options, talk]] of Object.entries(exchanges)) {
  test(`${name} is the same one byte at a time, and one error when cut at any byte`, async (t) => {
    const real = editedGit(service, tiny, options)
    const essence = ({ refs, pack, statuses, progress, errors }) => ({
      refs,
      pack,
      statuses,
      progress,
      errors,
    })
    const whole = essence(await talk(real))
    const recording = Buffer.concat(real.record.sent)
    t.deepEqual(whole.errors, [])
    t.deepEqual(essence(await talk(transport(replay(recording, { size: 1 })))), whole)

    const wrong = []
    for (let length = 0; length < recording.length; length++) {
      const { errors, packEnded } = await talk(transport(replay(recording.subarray(0, length))))
      if (errors.length !== 1 || !(errors[0] instanceof GitError) || packEnded) wrong.push(length)
    }
    t.deepEqual(wrong, [], `${recording.length} cuts`)
  })
}

test('an unread pack stops the socket, and the wait is no timeout', async (t) => {
  const dir = emptyRepository()
  git(dir, 'config', 'core.compression', '0')
  const blob = gitBytes(dir, ['hash-object', '-w', '--stdin'], randomBytes(24 << 20))
    .toString()
    .trim()
  const socket = connectSocket(daemon.port, '127.0.0.1')
  const client = fetchPack({ want: [blob] })
  client.pipe(transport(socket, { url: daemon.url(dir), timeout: 5000 })).pipe(client)
  await once(client.pack, 'readable')
  await sleep(5500)
  t.ok(socket.bytesRead < 4 << 20, `${socket.bytesRead} bytes were read`)
  t.ok(Buffer.concat(await client.pack.toArray()).length > 24 << 20)
})

test('a server that does not read stops the source of a push', async (t) => {
  const greeting = script(`${hash} refs/heads/main\0report-status\n`, null)
  const sockets = []
  const port = await listen(
    createServer(
      (socket) => sockets.push(socket.on('error', () => {}).pause()) && socket.write(greeting),
    ),
  )
  let produced = 0
  const client = sendPack({ commands: [{ name: 'refs/heads/new', to: hash }] })
  new Readable({
    read() {
      this.push(Buffer.alloc(1 << 16, 'PACK'))
      produced += 1 << 16
    },
  }).pipe(client.pack)
  const { error } = await runToEnd(client, `git://127.0.0.1:${port}/x`, { timeout: 1500 })
  t.equal(error.code, 'TIMEOUT')
  t.ok(produced < 32 << 20, `${produced} bytes were produced`)
  sockets.forEach((socket) => socket.destroy())
})

test('unread refs and progress neither stall the exchange nor grow, and a slow reader loses nothing', async (t) => {
  const real = editedGit('upload-pack', tiny)
  const { pack } = await fetchPackFrom(real, { want: ['main'] })
  const refs = Array.from({ length: 30_000 }, (_, index) => `${tip} refs/tags/${index}`)
  const noise = Array(100).fill(`\x02${'.'.repeat(60_000)}`)
  const bytes = script(
    `${tip} refs/heads/main\0side-band-64k`,
    ...refs,
    null,
    'NAK',
    ...noise,
    pkt('\x01', pack),
    null,
  )

  const client = fetchPack({ want: ['main'] })
  client.pipe(transport(replay(bytes, { size: 65536 }))).pipe(client)
  t.ok(Buffer.concat(await client.pack.toArray()).equals(pack))
  t.ok(client.refs.readableLength <= 10_000 && client.progress.readableLength < 200_000)
  t.equal((await failureOf(client.refs.toArray())).code, 'LIMIT_EXCEEDED', 'a late reader is told')

  const lister = fetchPack()
  lister.pipe(transport(replay(bytes, { size: 65536 }))).pipe(lister)
  let count = 0
  for await (const ref of lister.refs) if (ref && ++count === 1) await sleep(200)
  t.equal(count, 30_001)
})

test("every kind of failure reaches the client's one listener once, and destroys its sub-streams", async (t) => {
  const boom = new Error('boom')
  const failing = () =>
    new Readable({
      read() {
        this.destroy(boom)
      },
    })
  const raise = () => {
    throw boom
  }
  const push = () => sendPack({ commands: [{ name: 'refs/heads/new', to: hash }] })
  const cases = {
    want: () => [fetchPack({ want: raise })],
    plan: () => [fetchPack({ plan: async () => raise() })],
    'have stream': () => [fetchPack({ want: ['main'], have: failing() })],
    'have iterator': () => [
      fetchPack({ want: ['main'], have: { [Symbol.iterator]: () => ({ next: raise }) } }),
    ],
    pack: (client = fetchPack({ want: ['main'] })) => (client.pack.destroy(boom), [client]),
    refs: (client = fetchPack({ want: ['main'] })) => (client.refs.destroy(boom), [client]),
    "a push's source": (client = push()) => (failing().pipe(client.pack), [client]),
    socket: (socket = new PassThrough()) => (
      setImmediate(() => socket.destroy(boom)),
      [fetchPack(), transport(socket)]
    ),
    transport: (peer = connect(url)) => (peer.destroy(boom), [fetchPack(), peer]),
  }
  for (const [name, make] of Object.entries(cases)) {
    const [client, peer = url] = make()
    const { errors } = await runToEnd(client, peer)
    t.deepEqual(
      errors.map((error) => [error instanceof GitError, error.cause]),
      [[true, boom]],
      name,
    )
    t.ok(client.pack.destroyed && client.progress.destroyed)
  }
})

test('failures cross streams that are piped in between', async (t) => {
  const between = () => new PassThrough({ objectMode: true })
  const client = fetchPack()
  client
    .pipe(between())
    .pipe(connect(`git://127.0.0.1:${await closedPort()}/x`))
    .pipe(between())
    .pipe(client)
  t.match((await once(client, 'error'))[0].message, /127\.0\.0\.1.*ECONNREFUSED/)

  const socket = connectSocket(daemon.port, '127.0.0.1')
  const other = fetchPack({ plan: () => other.destroy() && {} })
  other.pipe(between()).pipe(transport(socket, { url })).pipe(between()).pipe(other)
  await closed(socket)
  t.ok(socket.destroyed)
})

const stops = {
  'destroy()': [undefined, (client) => client.destroy()],
  'pack.destroy()': [undefined, (client) => client.pack.destroy()],
  "the client's signal": [
    'ABORTED',
    (_, controller) => controller.abort(),
    (signal) => [{ signal }],
  ],
  "the transport's signal": [
    'ABORTED',
    (_, controller) => controller.abort(),
    (signal) => [{}, { signal }],
  ],
  "the client's timeout": ['TIMEOUT', () => {}, () => [{ timeout: 1000 }]],
  "the transport's timeout": ['TIMEOUT', () => {}, () => [{}, { timeout: 1000 }]],
}
test('each way of stopping releases the socket or the child process', async (t) => {
  const attempts = ['git', 'http', 'ssh'].flatMap((scheme) =>
    Object.entries(stops).map(async ([name, [code, stop, options = () => []]]) => {
      const server = createServer((socket) => socket.on('error', () => {}).resume())
      const port = await listen(server)
      const controller = new AbortController()
      const [own, peer] = options(controller.signal)
      const client = fetchPack(own)
      // Stands in for an ssh that hangs: the socket closes only when it has ended.
      const sshCommand = `exec bash -c 'exec 3<>/dev/tcp/127.0.0.1/${port}; exec sleep 600' --`
      const outcome = runToEnd(client, `${scheme}://127.0.0.1:${port}/x`, {
        sshCommand,
        sshVariant: 'ssh',
        ...peer,
      })
      const [socket] = await once(server, 'connection')
      stop(client, controller)
      await closed(socket)
      t.deepEqual(
        (await outcome).errors.map((error) => error.code),
        code ? [code] : [],
        `${name} over ${scheme}`,
      )
    }),
  )
  await Promise.all(attempts)
})

test('a signal that has already fired stops the exchange before it starts', async (t) => {
  const http = await gitHttp()
  const { error } = await fetchPackFrom(http.url(source), { signal: AbortSignal.abort() })
  t.deepEqual([error.code, http.requests], ['ABORTED', []])
})

test("the caller's own slowness is no timeout", async (t) => {
  const want = (ref) => ref.name === 'HEAD' && sleep(3500, true)
  const urls = [url, (await gitHttp()).url(source)]
  const outcomes = await Promise.all(
    urls.map((peer) => fetchPackFrom(peer, { want, timeout: 3000 }, { timeout: 3000 })),
  )
  t.deepEqual(
    outcomes.map(({ errors, packEnded }) => [errors, packEnded]),
    [
      [[], true],
      [[], true],
    ],
  )
})

test('pipeline(), for await, a tracer and a bare codec all carry a fetch', async (t) => {
  const lines = []
  const client = fetchPack({ want: ['main'] })
  const peer = connect(url)
  const chunks = []
  const sink = new Writable({ write: (chunk, _, done) => (chunks.push(chunk), setImmediate(done)) })
  await Promise.all([
    pipeline(
      client,
      peer,
      tracer('in', (line) => lines.push(line)),
      client,
    ),
    pipeline(client.pack, sink),
  ])
  t.doesNotThrow(() => indexWithGit(Buffer.concat(chunks)))
  t.deepEqual(
    [lines[0], lines.filter((line) => line.includes('PACK')).length],
    ['packet:            in version 2\n', 1],
  )

  const socket = connectSocket(daemon.port, '127.0.0.1')
  socket.write(pkt(`git-upload-pack ${source}\0`))
  const bare = fetchPack({ want: ['main'] })
  bare.pipe(pktLine.encode()).pipe(socket).pipe(pktLine.decode()).pipe(bare)
  for await (const ref of bare.refs) if (ref.name === 'HEAD') break
  t.equal(objectCount(Buffer.concat(await bare.pack.toArray())), countReachable(source, 'main'))
})
