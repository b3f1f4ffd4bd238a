// Calls webHandler directly. runtimes/web-handler.test.ts has git as its client.
import { getEventListeners } from 'node:events'
import { setTimeout as sleep } from 'node:timers/promises'
import { gzipSync } from 'node:zlib'
import test from 'tape'
import { GitError, openRepository, webHandler } from '../../index.js'
import { emptyRepository, git, gitBytes, refsOf, sampleRepository } from '../support/git.js'
import { objectFilesAndLocks, until } from '../support/our-servers.js'
import { incompressibleBytes } from '../support/packs.js'
import { script } from '../support/scripted.js'
import { packOf } from '../support/streams.js'

const SIZE = 8 << 20
const source = sampleRepository()
const blob = String(gitBytes(source, ['hash-object', '-w', '--stdin'], incompressibleBytes(SIZE)))
git(source, 'tag', 'large', blob.trim())
const DELIM = Buffer.from('0001')
const listing = script('command=ls-refs', null)
const fetching = script('command=fetch', DELIM, `want ${blob.trim()}`, 'done', null)
const pushing = Buffer.concat([
  script(`${'0'.repeat(40)} ${blob.trim()} refs/tags/large\0 report-status`, null),
  packOf(source, 'large'),
])
const ADVERTISEMENT = 'http://localhost/a.git/info/refs?service=git-upload-pack'

function post(service, body, { headers = {}, signal = undefined } = {}) {
  const type = `application/x-git-${service}-request`
  return new Request(`http://localhost/a.git/git-${service}`, {
    method: 'POST',
    headers: { 'git-protocol': 'version=2', 'content-type': type, ...headers },
    body,
    duplex: 'half',
    signal,
  })
}

/** `ended` resolves with the first request's outcome, and whether its repository was closed. */
function serve(dir, options?) {
  let [log, isClosed] = [undefined, false]
  const ended = new Promise((resolve) => (log = (outcome) => resolve({ ...outcome, isClosed })))
  const close = (repo) => repo.close().then(() => (isClosed = true))
  const open = (name) => (name === 'a.git' ? openRepository(dir) : null)
  return { handle: webHandler({ open, close, log, allowPush: true, ...options }), ended }
}

/** A body that gives `bytes` as it is read, and then calls `atEnd`. */
function streamOf(bytes, atEnd = (controller) => controller.close()) {
  const state = { sent: 0, isCancelled: false }
  const stream = new ReadableStream({
    pull(controller) {
      if (state.sent >= bytes.length) return atEnd(controller)
      controller.enqueue(new Uint8Array(bytes.subarray(state.sent, (state.sent += 65_536))))
    },
    cancel: () => void (state.isCancelled = true),
  })
  return Object.assign(state, { stream })
}
const never = () => new Promise(() => {})

test('the callbacks get the Request, and refusals have the statuses of httpHandler', async (t) => {
  const seen = []
  const { handle } = serve(source, {
    authorize({ request, credentials }) {
      seen.push(request)
      if (credentials?.token === 'banned') throw new GitError('REJECTED', 'not you')
      return credentials?.token === 'good'
    },
  })
  const as = (token) => ({ headers: { authorization: `Bearer ${token}` } })
  const request = new Request(ADVERTISEMENT, as('good'))
  const response = await handle(request)
  t.equal(seen[0], request)
  t.equal(response.headers.get('content-type'), 'application/x-git-upload-pack-advertisement')
  t.match(await response.text(), /^001e# service=git-upload-pack\n0000[^]*refs\/heads\/main/)
  await until(() => getEventListeners(request.signal, 'abort').length === 0)

  const head = await handle(new Request(ADVERTISEMENT, { method: 'HEAD', ...as('good') }))
  t.same([head.status, head.body], [200, null])
  const anonymous = await handle(new Request(ADVERTISEMENT))
  t.match(anonymous.headers.get('www-authenticate'), /^Basic/)
  const read = post('upload-pack', listing)
  await read.text()
  for (const [refused, status, text] of [
    [new Request(ADVERTISEMENT), 401, /credentials/],
    [new Request(ADVERTISEMENT, as('banned')), 403, /^not you/],
    [new Request(ADVERTISEMENT.replace('a.git', 'b.git'), as('good')), 404, /not found/],
    [new Request(ADVERTISEMENT.replace('a.git', '..%2Fa.git'), as('good')), 404, /not found/],
    [new Request('http://localhost/a.git/HEAD'), 404, /smart protocol/],
    [post('upload-pack', listing, { headers: { 'content-type': 'text/plain' } }), 400, /type/],
    [read, 500, /its own log/],
  ]) {
    const refusal = await handle(refused)
    t.equal(refusal.status, status)
    t.match(await refusal.text(), text)
  }
})

test('a gzipped request is inflated, within its limit', async (t) => {
  const { handle } = serve(source, { limits: { requestBytes: 1000 } })
  const send = (body) =>
    handle(post('upload-pack', body, { headers: { 'content-encoding': 'gzip' } }))
  t.match(await (await send(gzipSync(listing))).text(), /refs\/heads\/main/)
  t.equal((await send(listing)).status, 400)
  t.equal((await send(gzipSync(Buffer.alloc(2000, '0')))).status, 413)
})

test('a push is read no faster than the server takes it', async (t) => {
  let proceed
  const [dir, body] = [emptyRepository(), streamOf(pushing)]
  const advertise = () => new Promise((resolve) => (proceed = resolve))
  const responding = serve(dir, { receivePack: { advertise } }).handle(
    post('receive-pack', body.stream),
  )
  await until(() => proceed)
  await sleep(100)
  t.ok(body.sent < SIZE / 4, `${body.sent} bytes were read ahead`)
  proceed()
  t.match(await (await responding).text(), /unpack ok\n.*ok refs\/tags\/large/)
  t.equal(refsOf(dir), `${blob.trim()} refs/tags/large`)
})

const departures = {
  'the response is cancelled': (reader) => reader.cancel(),
  'the signal fires': (_, controller) => controller.abort(),
}
for (const [how, leave] of Object.entries(departures)) {
  test(`a fetch waits for its reader, and ends when ${how}`, async (t) => {
    let isSent = false
    const postUpload = () => (isSent = true)
    const { handle, ended } = serve(source, { uploadPack: { postUpload } })
    const controller = new AbortController()
    const response = await handle(post('upload-pack', fetching, { signal: controller.signal }))
    const reader = response.body.getReader()
    for (let bytes = 0; bytes < 1 << 20;) bytes += (await reader.read()).value.length
    await sleep(300)
    await leave(reader, controller)
    const { error, isClosed } = await ended
    t.same([error.code, isClosed, isSent], ['CONNECTION_CLOSED', true, false])
  })
}

test('a response that nobody reads times out, and does not look complete', async (t) => {
  const { handle, ended } = serve(source, { timeout: 500 })
  const response = await handle(post('upload-pack', fetching))
  t.equal((await ended).error.code, 'TIMEOUT')
  t.match(await response.arrayBuffer().catch(({ message }) => message), /cut short/)
})

for (const encoding of ['identity', 'gzip']) {
  const half = (encoding === 'gzip' ? gzipSync(pushing, { level: 0 }) : pushing).subarray(
    0,
    SIZE / 2,
  )
  const headers = { 'content-encoding': encoding }

  test(`a push whose body fails leaves nothing (${encoding})`, async (t) => {
    const dir = emptyRepository()
    const { handle, ended } = serve(dir)
    const body = streamOf(half, (controller) => controller.error(new Error('reset')))
    t.equal((await handle(post('receive-pack', body.stream, { headers }))).status, 400)
    const { error, isClosed } = await ended
    t.same([error.code, isClosed, objectFilesAndLocks(dir)], ['CONNECTION_CLOSED', true, []])
  })

  test(`a push whose signal fires leaves nothing, and its body is cancelled (${encoding})`, async (t) => {
    const [dir, controller] = [emptyRepository(), new AbortController()]
    const { handle, ended } = serve(dir)
    const body = streamOf(half, () => (controller.abort(), never()))
    await handle(post('receive-pack', body.stream, { headers, signal: controller.signal }))
    t.ok((await ended).isClosed)
    t.same([body.isCancelled, objectFilesAndLocks(dir)], [true, []])
  })
}

test('a client that has left before its request is served gets no pack', async (t) => {
  const { handle, ended } = serve(source, { uploadPack: { preUpload: () => t.fail('preUpload') } })
  await handle(post('upload-pack', fetching, { signal: AbortSignal.abort() }))
  const { error, isClosed } = await ended
  t.same([error.code, isClosed], ['CONNECTION_CLOSED', true])
})

test('the body of a refused request is discarded, and cancelled if it does not end', async (t) => {
  const body = streamOf(pushing, never)
  const { handle } = serve(source, { allowPush: false })
  t.equal((await handle(post('receive-pack', body.stream))).status, 403)
  await until(() => body.isCancelled)
  t.ok(body.sent >= pushing.length)
})
