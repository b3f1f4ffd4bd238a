// How a client gets on with its caller's streams, signals and mistakes.
import { createHash } from 'node:crypto'
import { getEventListeners, once } from 'node:events'
import { PassThrough, Readable, Writable } from 'node:stream'
import test from 'tape'
import {
  connect,
  fetch,
  fetchPack,
  lsRemote,
  push,
  sendPack,
  transport,
  uploadPack,
} from '../../index.js'
import { buildPack } from '../support/packs.js'
import { pkt, replay, script } from '../support/scripted.js'
import { gitHttp } from '../support/servers.js'
import { runToEnd, failureOf, fetchPackFrom, sendPackTo } from '../support/streams.js'

const hash = 'a'.repeat(40)
const greeting = script(`${hash} refs/heads/main\0side-band-64k report-status filter`, null)
const saying = (...items) => transport(replay(script(...items)))

test('a failure of what the pack is piped into fails the client, and frees its connection', async (t) => {
  const boom = new Error('boom')
  const socket = replay(script(greeting, 'NAK', pkt('\x01PACK')), { hangUp: false })
  const client = fetchPack({ want: ['main'] })
  client.pipe(transport(socket)).pipe(client)
  client.pack.pipe(new Writable({ write: (_, __, done) => done(boom) }).on('error', () => {}))
  const [[error]] = await Promise.all([once(client, 'error'), once(socket, 'close')])
  t.deepEqual([error.code, error.cause], ['CALLBACK_FAILED', boom])
})

test('so does a destination that had closed before the pack was piped into it', async (t) => {
  const gone = new PassThrough().destroy()
  await once(gone, 'close')
  const client = fetchPack({ want: ['main'] })
  client.pipe(transport(replay(script(greeting, 'NAK'), { hangUp: false }))).pipe(client)
  client.pack.pipe(gone)
  t.equal((await once(client, 'error'))[0].code, 'ABORTED')
})

test("a listener that throws is the caller's failure", async (t) => {
  const client = fetchPack()
  client.refs.on('data', () => JSON.parse('?'))
  t.equal((await runToEnd(client, saying(greeting))).error.code, 'CALLBACK_FAILED')
})

test('a stream that has been unpiped may be destroyed', async (t) => {
  const client = sendPack({ commands: [{ name: 'refs/heads/new', to: hash }] })
  const source = new PassThrough()
  source.pipe(client.pack)
  source.unpipe().destroy()
  await once(source, 'close')
  client.pack.end()
  const report = pkt('\x01', script('unpack ok', 'ok refs/heads/new', null))
  const { statuses } = await runToEnd(client, saying(greeting, report, null))
  t.deepEqual(statuses, [{ name: 'refs/heads/new', ok: true }])
})

test('any number of streams share one listener on a signal, and the last takes it away', async (t) => {
  const controller = new AbortController()
  const { signal } = controller
  const listings = Array.from({ length: 20 }, () => fetchPackFrom(saying(greeting), { signal }))
  t.equal(getEventListeners(signal, 'abort').length, 1)
  await Promise.all(listings)
  t.equal(getEventListeners(signal, 'abort').length, 0)

  const waiting = [1, 2].map(() => once(fetchPack({ signal }), 'error'))
  controller.abort()
  for (const [error] of await Promise.all(waiting)) t.equal(error.code, 'ABORTED')
})

test('a connection that has already ended is an error, not a wait', async (t) => {
  const socket = replay(Buffer.alloc(0))
  await once(socket.resume(), 'end')
  t.equal((await fetchPackFrom(transport(socket))).error.code, 'CONNECTION_CLOSED')
})

test('a string in place of a list is refused by name', async (t) => {
  for (const name of ['want', 'have', 'prefixes', 'deepenNot', 'shallow', 'serverOptions']) {
    t.throws(() => fetchPack({ [name]: 'main' }), new RegExp(`GitError: '${name}' must be`))
  }
  for (const name of ['commands', 'pushOptions', 'shallow']) {
    t.throws(() => sendPack({ [name]: 'main' }), new RegExp(`GitError: '${name}' must be`))
  }
  for (const options of [
    { want: [{ name: 'main' }] },
    { want: ['main'], have: [null] },
    { plan: () => ({ want: 'main' }) },
  ]) {
    t.equal((await fetchPackFrom(saying(greeting), options)).error.code, 'INVALID_ARGUMENT')
  }
})

test('an argument of the wrong kind is refused with advice', async (t) => {
  for (const [mistake, advice] of [
    [() => fetchPack({ signal: new AbortController() }), /controller\.signal/],
    [() => fetchPack({ timeout: '5s' }), /milliseconds/],
    [() => transport('git://example.com/x'), /connect\(\)/],
    [() => transport(new PassThrough({ encoding: 'utf8' })), /no encoding/],
    [() => once(Readable.from([greeting]).pipe(fetchPack()), 'close'), /takes packets/],
    [() => lsRemote(undefined), /give a URL/],
    [() => lsRemote(null), /give a URL/],
    [() => lsRemote('x', { patterns: 'main' }), /must be a list/],
    ...[fetch, push, uploadPack].map((start) => [() => start('repo.git'), /openRepository/]),
  ]) {
    const { name, message } = await failureOf(Promise.resolve().then(mistake))
    t.ok(name === 'GitError' && advice.test(message), message)
  }
})

test('an id that is advertised outside the prefixes may be wanted', async (t) => {
  const socket = replay(greeting, { hangUp: false })
  const client = fetchPack({ want: [hash], prefixes: ['refs/tags/'], filter: 'blob:limit=2k' })
  client.pipe(transport(socket)).pipe(client)
  await new Promise((resolve, reject) =>
    client.on('error', reject).on('data', ({ type }) => type === 'request-end' && resolve()),
  )
  await new Promise(setImmediate)
  client.destroy()
  t.match(socket.received, new RegExp(`want ${hash}`))
  t.match(socket.received, /filter blob:limit=2048\n/, 'a size is sent in full')
})

test('a second service header, and version 2 in answer to a push, break the protocol', async (t) => {
  const header = script('# service=git-upload-pack\n', null)
  t.equal((await fetchPackFrom(saying(header, header, greeting))).error?.code, 'PROTOCOL_ERROR')
  const commands = [{ name: 'refs/heads/new', to: hash }]
  t.equal((await sendPackTo(saying('version 2', null), { commands })).error?.code, 'PROTOCOL_ERROR')
})

test('more prefixes than a server may take are applied here instead', async (t) => {
  const socket = replay(
    script('version 2', 'ls-refs', null, `${hash} refs/heads/a`, `${hash} refs/tags/b`, null),
    { hangUp: false },
  )
  const options = { prefixes: ['refs/tags/', 'refs/x/'], limits: { refPrefixes: 2 } }
  const { refs } = await fetchPackFrom(transport(socket), options)
  t.deepEqual(
    [refs.map((ref) => ref.name), /prefix/.test(socket.received)],
    [['refs/tags/b'], false],
  )
})

test('a report that comes before the whole pack has gone ends the push', async (t) => {
  const { url, requests } = await gitHttp(({ method, headers }, response) => {
    const kind = method === 'GET' ? 'advertisement' : 'result'
    response.setHeader('content-type', `application/x-git-receive-pack-${kind}`)
    const report = script(pkt('\x01', script('unpack ok', 'ng refs/heads/new no', null)), null)
    response.end(method === 'GET' ? greeting : headers['content-length'] === '4' ? '' : report)
  })
  const body = Buffer.alloc(32 << 20, 'PACK')
  const client = sendPack({ commands: [{ name: 'refs/heads/new', to: hash }] })
  const pieces = Array.from({ length: 512 }, (_, at) => body.subarray(at << 16, (at + 1) << 16))
  Readable.from([...pieces, createHash('sha1').update(body).digest()]).pipe(client.pack)
  const { errors, statuses } = await runToEnd(client, connect(url('/x')))
  t.deepEqual([errors, statuses.map((status) => status.reason)], [[], ['no']])
  t.equal(requests.length, 3, 'the advertisement, the probe and the push')
})

test('a stray byte after a complete answer does not keep the client open', async (t) => {
  const refs = (capabilities) => script(`${hash} refs/heads/main\0${capabilities}`, null)
  const listing = script('version 2', 'ls-refs', 'fetch', null, `${hash} refs/heads/main`, null)
  const pack = script(pkt('\x01', buildPack([])), null)
  const server = (...parts) => transport(replay(Buffer.concat([...parts, Buffer.from('\0')])))
  for (const start of [
    [refs('side-band-64k'), script('NAK')],
    [listing, script('packfile')],
  ]) {
    const fetched = await fetchPackFrom(server(...start, pack), { want: ['main'] })
    t.deepEqual([fetched.error, fetched.pack.length], [undefined, 32])
  }
  const report = script('unpack ok', 'ok refs/heads/main', null)
  const client = sendPack({ commands: [{ name: 'refs/heads/main', to: null }] })
  const pushed = await runToEnd(client, server(refs('report-status delete-refs'), report))
  t.deepEqual([pushed.errors, pushed.statuses], [[], [{ name: 'refs/heads/main', ok: true }]])
})
