// Behaviour of real HTTP servers that `git http-backend` alone does not show.
import { randomBytes } from 'node:crypto'
import { writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { PassThrough } from 'node:stream'
import test from 'tape'
import { lsRemote, mirror, openRepository, push } from '../../index.js'
import { basicAuth, installed, tinyproxy } from '../support/gateways.js'
import { emptyRepository, git, gitBytes, sampleRepository } from '../support/git.js'
import { requires } from '../support/sandbox.js'
import { pkt, script } from '../support/scripted.js'
import { closedPort, gitHttp, httpBackend } from '../support/servers.js'
import { indexWithGit, failureOf, fetchPackFrom, packOf, sendPackTo } from '../support/streams.js'

const source = sampleRepository()
const pack = packOf(source, 'main')
const main = git(source, 'rev-parse', 'main')
const commands = [{ name: 'refs/heads/main', to: main }]

/** Git's backend, with the head of each response passed through `edit`. */
const editing = (edit) =>
  gitHttp((request, response) => {
    const writeHead = (...head) => response.writeHead(...edit(request, ...head))
    const body = Object.assign(new PassThrough(), { writeHead })
    httpBackend(request, body)
    body.pipe(response)
  })
/** Git's backend for the advertisement, and a fixed reply to each POST. */
const replying = (body, status = 200, headers = {}) =>
  gitHttp((request, response) => {
    if (request.method === 'GET') httpBackend(request, response)
    else request.resume().on('end', () => response.writeHead(status, headers).end(body))
  })

test("a POST's reply may have any type or none, and any successful status", async (t) => {
  for (const [status, type] of [
    [200],
    [200, 'application/x-git-upload-pack-advertisement'],
    [200, 'text/html'],
    [203, 'text/plain'],
  ]) {
    const server = await editing(({ method }, ...head) =>
      method === 'GET' ? head : [status, type && { 'content-type': type }],
    )
    const target = emptyRepository()
    const { statuses } = await sendPackTo(server.url(target), { commands }, pack)
    t.deepEqual(statuses, [{ name: 'refs/heads/main', ok: true }])
    const fetched = await fetchPackFrom(server.url(target), { want: ['main'] })
    t.equal(git(indexWithGit(fetched.pack), 'cat-file', '-t', main), 'commit')
  }
})

test('a reply that is not git is quoted only if it is text', async (t) => {
  for (const [answer, ending] of [
    [['down for repairs'], /not with git's protocol.*: down for repairs$/],
    [[pack.subarray(6)], /not with git's protocol.*give credentials$/],
    [[pack, 500], /HTTP 500$/],
    [[pack, 400, { 'content-type': 'text/plain' }], /HTTP 400$/],
  ])
    t.match((await failureOf(lsRemote((await replying(...answer)).url(source)))).message, ending)
})

const padding = Object.fromEntries(Array.from({ length: 3000 }, (_, n) => [`x-${n}`, 'a']))
const padded = await editing((_, status, headers) => [
  status,
  { 'content-security-policy': 'a'.repeat(100_000), ...padding, ...headers },
])

test('headers may be long and many, up to a limit', async (t) => {
  t.equal((await lsRemote(padded.url(source))).length, 5)
  t.equal((await lsRemote(padded.url(source), { limits: { headerBytes: Infinity } })).length, 5)
  const limits = { headerBytes: 50_000 }
  const { code, message } = await failureOf(lsRemote(padded.url(source), { limits }))
  t.deepEqual([code, /limits\.headerBytes/.test(message)], ['LIMIT_EXCEEDED', true])
  const late = await replying('', 200, { long: 'a'.repeat(2 << 20) })
  const { error } = await sendPackTo(late.url(emptyRepository()), { commands }, pack)
  t.deepEqual([error.code, error.cause.code], ['OUTCOME_UNKNOWN', 'LIMIT_EXCEEDED'])
})

if (requires('tinyproxy', installed('tinyproxy'))) {
  test('long headers pass through a proxy', async (t) => {
    const proxy = `http://proxyuser:proxypass@127.0.0.1:${(await tinyproxy()).port}`
    const server = await editing((_, status, headers) => [
      status,
      { ...headers, 'content-security-policy': 'a'.repeat(40_000) },
    ])
    t.equal((await lsRemote(server.url(source), { proxy })).length, 5)
  })
}

test('a redirect to a sign-in page is reported as one, whatever its status', async (t) => {
  const expectNamed = async (url, label) => {
    const { message } = await failureOf(lsRemote(url))
    t.match(message, /redirects? to http:\S+\/signin\b.*sign-in/, label)
    t.doesNotMatch(message, /state=/)
  }
  const html = { 'content-type': 'text/html' }
  const redirecting = (location, status, headers) =>
    gitHttp(({ url }, response) => {
      if (url.startsWith('/signin')) response.writeHead(status, headers).end('Sign in')
      else response.writeHead(302, { location }).end()
    })
  for (const status of [200, 203, 204, 400, 401, 403, 404, 500])
    for (const headers of [html, {}])
      await expectNamed((await redirecting('/signin?state=1', status, headers)).url('/x'), status)
  const lookalike = '/signin?state=/x/info/refs&service=git-upload-pack'
  await expectNamed((await redirecting(lookalike, 200, html)).url('/x'), 'a URL that ends alike')
  await expectNamed((await replying('', 302, { location: '/signin?state=1' })).url(source), 'POST')

  const away = await redirecting(`http://127.0.0.1:${await closedPort()}/signin`)
  t.match((await failureOf(lsRemote(away.url('/x')))).message, /signin \(a redirect from /)
})

const password = 'hunter2/é "x"'
const auth = { username: 'me', password }
const band = (number, bytes) => pkt([number], bytes)
const byteByByte = (number, bytes) => [...Buffer.from(bytes)].map((byte) => band(number, [byte]))

/** Pushes to a server that sends `reply`. Returns all the text that the caller can see. */
async function seenAfter(reply, options = { auth }, ...head) {
  const lines = []
  const { error, statuses, progress } = await sendPackTo(
    (await replying(reply, ...head)).url(emptyRepository()),
    { commands },
    pack,
    { ...options, trace: (line) => lines.push(line) },
  )
  const reasons = statuses.map(({ reason }) => reason)
  return { shown: [error?.message, error?.cause?.message, reasons, progress].join(), lines }
}

test('a repeated secret is hidden wherever it is in a reply, however it is split', async (t) => {
  const sentence = `no ${password} here`
  const report = script('unpack ok\n', 'ok refs/heads/main\n', null)
  for (const reply of [
    script(`ERR ${sentence}`),
    script(sentence),
    script(band(3, sentence)),
    script(...byteByByte(2, `${sentence}\n`), band(1, report), null),
    script(...byteByByte(1, script(`ERR ${sentence}`)), null),
    script(...byteByByte(1, script('unpack ok\n', `ng refs/heads/main ${sentence}\n`, null)), null),
    script(band(1, script(`unpack ${sentence}\n`, null)), null),
    script(band(1, sentence), null),
    sentence,
  ]) {
    const { shown, lines } = await seenAfter(reply)
    t.match(shown, /no \*\*\* here/)
    t.doesNotMatch(shown + lines.join(), /hunter2/)
  }
  // After the first packet, the parser quotes only the four bytes of a bad length.
  const { shown, lines } = await seenAfter(script(band(2, 'hello\n'), Buffer.from(sentence)))
  t.match(shown, /bad pkt-line length at 'no h';/)
  t.doesNotMatch(shown + lines.join(), /hunter2/)
})

test('a repeated secret is hidden in each form that it takes', async (t) => {
  const header = basicAuth(`me:${password}`)
  for (const [options, form] of [
    [{ auth }, encodeURIComponent(password)],
    [{ auth }, JSON.stringify(password).slice(1, -1)],
    [{ auth }, header.slice('Basic '.length)],
    [{ headers: { Authorization: header } }, password],
    [{ headers: { Authorization: 'Bearer abc' } }, 'abc'],
    [{ headers: { 'X-Pass': 'ab/cd/ef' } }, 'ab/cd/ef'],
    [{ auth: { username: 'hunter2', password: 'x-oauth-basic' } }, 'hunter2'],
  ])
    t.match((await seenAfter(script(`ERR no ${form} here`), options)).shown, /no \*\*\* here/)
  const location = `/signin/${encodeURIComponent(password)}`
  t.match((await seenAfter('', { auth }, 302, { location })).shown, /signin\/\*\*\* /)
})

test('hiding a secret changes no ref name, and loses no progress', async (t) => {
  const [server, target] = [await gitHttp(), emptyRepository()]
  const hook = '#!/bin/sh\nprintf "%0125d main remains ma" 0'
  writeFileSync(join(target, 'hooks/pre-receive'), hook, { mode: 0o755 })
  const options = { auth: { token: 'main' } }
  const { statuses, progress } = await sendPackTo(server.url(target), { commands }, pack, options)
  t.deepEqual(statuses, [{ name: 'refs/heads/main', ok: true }])
  t.match(progress, /0 \*\*\* remains ma$/)
  t.equal((await lsRemote(server.url(target), options)).at(-1).name, 'refs/heads/main')
})

const large = emptyRepository()
const blob = String(gitBytes(large, ['hash-object', '-w', '--stdin'], randomBytes(12 << 20))).trim()
git(large, 'tag', 'large', blob)

test('a large push is made again, however the server ends its 401', async (t) => {
  const repo = await openRepository(large)
  t.teardown(() => repo.close())
  const head = 'HTTP/1.1 401 Unauthorized\r\nContent-Length: 0\r\n\r\n'
  const refusals = {
    'after reading all': (request, response) =>
      request.resume().on('end', () => response.writeHead(401).end()),
    'without reading': ({ socket }) => socket.pause().unref().write(head),
    'and closes': (_, response) => response.writeHead(401, { connection: 'close' }).end(),
    'and resets': ({ socket }) => socket.write(head, () => socket.destroy()),
  }
  for (const [how, refuse] of Object.entries(refusals)) {
    const server = await gitHttp((request, response) => {
      const { authorization, 'transfer-encoding': isStreamed } = request.headers
      if (isStreamed && !authorization) refuse(request, response)
      else httpBackend(request, response)
    })
    const [pushed, mirrored] = [emptyRepository(), emptyRepository()]
    await push(repo, server.url(pushed), { refspecs: ['large'], auth: () => auth })
    await mirror(large, server.url(mirrored), { auth })
    for (const target of [pushed, mirrored]) t.equal(git(target, 'rev-parse', 'large'), blob, how)
  }
})

test('a token that expires before the streamed pack is renewed', async (t) => {
  const server = await gitHttp((request, response) => {
    const { authorization, 'transfer-encoding': isStreamed } = request.headers
    if (isStreamed ? authorization === 'Bearer new' : authorization) httpBackend(request, response)
    else request.resume().on('end', () => response.writeHead(401).end())
  })
  const target = emptyRepository()
  const renew = ({ refused }) => ({ token: refused ? 'new' : 'old' })
  await mirror(source, server.url(target), { postBuffer: 100, auth: renew })
  t.equal(git(target, 'rev-parse', 'main'), main)
})
