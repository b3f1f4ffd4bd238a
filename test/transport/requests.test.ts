// Redirects, retries, headers and cookies, against scripted servers.
import { readFileSync, statSync } from 'node:fs'
import { Agent } from 'node:http'
import test from 'tape'
import { lsRemote } from '../../index.js'
import { executableFile, redirectingTo, withConfig } from '../support/gateways.js'
import { cli, emptyRepository, git, run, sampleRepository } from '../support/git.js'
import { gitHttp, httpBackend } from '../support/servers.js'
import { failureOf, packOf, sendPackTo } from '../support/streams.js'

const source = sampleRepository()
const pack = packOf(source, 'main')
const commands = [{ name: 'refs/heads/main', to: git(source, 'rev-parse', 'main') }]
const answer = (status, headers?) => (request, response) => {
  request.resume()
  response.writeHead(status, headers).end()
}
const reset = (request) => request.socket.resetAndDestroy()
/** Responds with each of `handlers` in turn, and then as git does. */
const scripted = (...handlers) => gitHttp((...args) => (handlers.shift() ?? httpBackend)(...args))

test('only the first request is redirected, unless followRedirects says otherwise', async (t) => {
  const real = await gitHttp()
  const redirector = (await redirectingTo(`http://127.0.0.1:${real.port}`)).url(source)
  t.match(
    (await failureOf(lsRemote(redirector, { followRedirects: false }))).message,
    /302.*followRedirects/,
  )
  const late = async () =>
    (
      await scripted(httpBackend, answer(307, { location: `${real.url(source)}/git-upload-pack` }))
    ).url(source)
  t.equal((await failureOf(lsRemote(await late()))).code, 'HTTP_ERROR')
  t.equal((await lsRemote(await late(), { followRedirects: true })).length, 5)
})

test('a redirect may pass through other URLs, but not loop, leave HTTP or end at a login page', async (t) => {
  const back = `${source}/info/refs?service=git-upload-pack`
  const detour = await scripted(answer(302, { location: '/sso' }), answer(302, { location: back }))
  t.equal((await lsRemote(detour.url('/old'))).length, 5)

  const loop = await gitHttp(answer(302, { location: back }))
  t.match((await failureOf(lsRemote(loop.url(source)))).message, /limits\.redirects/)
  t.equal(loop.requests.length, 21)
  for (const [location, pattern] of [
    [`file://${back}`, /not a safe kind/],
    [`ftp://127.0.0.1:${loop.port}${back}`, /not a safe kind/],
    ['/login?token=hunter2', /login, which is not a repository/],
  ]) {
    const server = await scripted(answer(302, { location }), answer(200))
    t.match((await failureOf(lsRemote(server.url(source)))).message, pattern)
  }
})

test('a read is repeated after 429, 503 or a reset of a kept connection', async (t) => {
  const past = new Date(0).toUTCString()
  const server = await scripted(
    answer(429, { 'retry-after': past }),
    answer(503),
    httpBackend,
    reset,
  )
  t.equal((await lsRemote(server.url(source))).length, 5)
  t.deepEqual(
    server.requests.map(({ method }) => method),
    ['GET', 'GET', 'GET', 'POST', 'POST'],
  )
})

test('Retry-After is honoured, and does not count as idle time', async (t) => {
  const times = []
  const note =
    (handle) =>
    (...args) => (times.push(Date.now()), handle(...args))
  const server = await scripted(note(answer(429, { 'retry-after': '3' })), note(httpBackend))
  await lsRemote(server.url(source), { timeout: 2500 })
  t.ok(times[1] - times[0] >= 2990)
})

test('retries and their waits are bounded, and the signal ends a wait', async (t) => {
  const busy = (seconds) => gitHttp(answer(503, { 'retry-after': seconds }))
  const server = await busy('0')
  t.deepEqual(
    [(await failureOf(lsRemote(server.url('/x')))).code, server.requests.length],
    ['HTTP_ERROR', 4],
  )
  t.match((await failureOf(lsRemote((await busy('301')).url('/x')))).message, /limits\.retryAfter/)
  const signal = AbortSignal.timeout(200)
  t.equal((await failureOf(lsRemote((await busy('299')).url('/x'), { signal }))).code, 'ABORTED')
})

test('a push is never replayed, and a lost report is an unknown outcome', async (t) => {
  for (const [handler, code] of [
    [reset, 'OUTCOME_UNKNOWN'],
    [answer(503, { 'retry-after': '0' }), 'OUTCOME_UNKNOWN'],
    [answer(303, { location: '/done' }), 'OUTCOME_UNKNOWN'],
    [answer(413), 'HTTP_ERROR'],
  ]) {
    const server = await scripted(httpBackend, handler)
    const { error } = await sendPackTo(server.url(emptyRepository()), { commands }, pack, {
      followRedirects: true,
    })
    t.deepEqual([error.code, server.requests.length], [code, 2], error.message)
  }
})

test('the error names an unsupported authentication scheme', async (t) => {
  const server = await scripted(answer(401, { 'www-authenticate': ['Negotiate', 'NTLM'] }))
  t.match((await failureOf(lsRemote(server.url(source)))).message, /wants Negotiate/)
})

test("the caller's agent carries the requests, and stays open", async (t) => {
  const [server, agent] = [await gitHttp(), new Agent({ keepAlive: true })]
  for (const given of [agent, () => agent]) await lsRemote(server.url(source), { agent: given })
  t.equal(new Set(server.requests.map(({ port }) => port)).size, 1)
  agent.destroy()
})

test('http.<url>.* settings choose the same headers as in git', async (t) => {
  const server = await gitHttp()
  const origin = `http://127.0.0.1:${server.port}`
  const config = withConfig(
    'http.extraHeader=X-Tag: dropped',
    'http.extraHeader=',
    'http.extraHeader=X-Tag: all',
    `http.HTTP://*.0.0.1:${server.port}.extraHeader=X-Tag: wildcard`,
    `http.${origin}${source}/.extraHeader=X-Tag: exact`,
    `http.${origin}.extraHeader=X-Tag: too far`,
    `http.${origin}${source}.userAgent=git/closest`,
    `http.http://me@127.0.0.1:${server.port}.userAgent=git/user`,
    `http.${origin}${source.slice(0, -1)}.userAgent=git/half-a-name`,
    `http.http://127.0.0.1${source}.userAgent=git/other-port`,
    'http.userAgent=git/general',
  )
  const sent = () =>
    server.requests.splice(0).map(({ headers }) => [headers['x-tag'], headers['user-agent']])
  await run('git', [...config, 'ls-remote', server.url(source)])
  const fromGit = sent()
  await cli([...config, 'ls-remote', server.url(source)])
  t.deepEqual(sent(), fromGit)
  t.deepEqual(fromGit[0], ['all, wildcard, exact', 'git/closest'])
  await cli([...config, 'ls-remote', server.url(source)], {
    env: { GIT_HTTP_USER_AGENT: 'git/env' },
  })
  t.equal(sent()[0][1], 'git/env')
})

test('a malformed header is refused without being quoted', async (t) => {
  const url = (await gitHttp()).url(source)
  for (const headers of [{ 'Bearer hunter2': 'x' }, { Token: 'hunter2\r\nHost: x' }]) {
    const { code, message } = await failureOf(lsRemote(url, { headers }))
    t.deepEqual([code, message.includes('hunter2')], ['INVALID_ARGUMENT', false])
  }
})

test('cookies are sent as git sends them, and saved so that git reads them', async (t) => {
  const server = await gitHttp((request, response) => {
    response.setHeader('set-cookie', [
      'new=1; Path=/; Max-Age=600; HttpOnly',
      'gone=; Path=/; Expires=Sat, 01 Jan 2000 00:00:00 GMT',
    ])
    httpBackend(request, response)
  })
  const lines = [
    '# Netscape HTTP Cookie File',
    '127.0.0.1\tFALSE\t/\tFALSE\t0\tgone\tsoon',
    '#HttpOnly_127.0.0.1\tFALSE\t/\tFALSE\t4102444800\tkept\ta=b',
    '127.0.0.1\tFALSE\t/\tFALSE\t1\texpired\tx',
    '127.0.0.1\tFALSE\t/elsewhere\tFALSE\t0\tpath\tx',
    '.other.test\tTRUE\t/\tTRUE\t0\tother\tx',
  ].join('\r\n')
  const file = executableFile(lines)
  const list = [...withConfig(`http.cookieFile=${file}`), 'ls-remote', server.url(source)]
  const sent = () =>
    server.requests.splice(0).map(({ headers }) => headers.cookie.split('; ').sort().join())
  await run('git', list)
  const fromGit = sent()
  await cli(list)
  t.deepEqual(sent(), [fromGit[0], 'kept=a=b,new=1'])
  t.equal(fromGit[0], 'gone=soon,kept=a=b')
  t.equal(readFileSync(file, 'utf8'), lines)

  await cli([...withConfig('http.saveCookies=true'), ...list])
  sent()
  await run('git', list)
  t.equal(sent()[0], 'kept=a=b,new=1')
  t.match(readFileSync(file, 'utf8'), /^\.other\.test\tTRUE\t\/\tTRUE\t0\tother\tx$/m)
  t.equal(statSync(file).mode & 0o777, 0o600)
})

test('a cookie file may be untidy, but must hold cookies', async (t) => {
  const server = await gitHttp()
  const untidy = '\ufeffMy cookies\n 127.0.0.1  false / false 0  pasted 1 \nSet-Cookie: header=2'
  await lsRemote(server.url(source), { cookieFile: executableFile(Buffer.from(untidy, 'utf16le')) })
  t.equal(server.requests[0].headers.cookie, 'pasted=1; header=2')
  const cookieFile = executableFile('[{ "name": "id", "value": "hunter2" }]')
  const { message } = await failureOf(lsRemote(server.url(source), { cookieFile }))
  t.deepEqual(
    [/line 1 .* is not a cookie/.test(message), message.includes('hunter2')],
    [true, false],
  )
})
