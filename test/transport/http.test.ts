import { execFileSync } from 'node:child_process'
import { randomBytes } from 'node:crypto'
import { readFileSync } from 'node:fs'
import { createServer } from 'node:https'
import { join } from 'node:path'
import { gzipSync } from 'node:zlib'
import test from 'tape'
import { lsRemote } from '../../index.js'
import { cli, emptyRepository, git, gitBytes, sampleRepository } from '../support/git.js'
import { requires, scratch } from '../support/sandbox.js'
import { script } from '../support/scripted.js'
import { closedPort, gitHttp, httpBackend, listen } from '../support/servers.js'
import { indexWithGit, failureOf, fetchPackFrom, packOf, sendPackTo } from '../support/streams.js'

const source = sampleRepository()
const ADVERTISEMENT = 'application/x-git-upload-pack-advertisement'
const answering = async (status, headers, body?) =>
  (await gitHttp((_, response) => response.writeHead(status, headers).end(body))).url('/x')
const guarded = (expected) =>
  gitHttp((request, response) => {
    if (request.headers.authorization === expected) httpBackend(request, response)
    else
      response
        .writeHead(401, { 'content-type': 'text/plain' })
        .end(`refused ${request.headers.authorization}`)
  })

test('one connection carries every request, and a long one is gzipped', async (t) => {
  const server = await gitHttp()
  const have = Array.from({ length: 40 }, (_, index) => String(index).padStart(40, 'f'))
  const { pack } = await fetchPackFrom(server.url(source), { want: ['main'], have })
  t.doesNotThrow(() => indexWithGit(pack))
  t.deepEqual(
    server.requests.map(({ headers }) => headers['content-encoding']),
    [undefined, undefined, undefined, 'gzip'],
  )
  t.equal(new Set(server.requests.map(({ port }) => port)).size, 1)
})

test('a gzipped response is inflated', async (t) => {
  const body = gzipSync(
    script(
      '# service=git-upload-pack\n',
      null,
      gitBytes('.', ['upload-pack', '--advertise-refs', source]),
    ),
  )
  t.equal(
    (
      await lsRemote(
        await answering(200, { 'content-type': ADVERTISEMENT, 'content-encoding': 'gzip' }, body),
      )
    ).length,
    5,
  )
})

test('a large push is chunked, after a probe', async (t) => {
  const [server, from] = [await gitHttp(), emptyRepository()]
  const to = gitBytes(from, ['hash-object', '-w', '--stdin'], randomBytes(2 << 20))
    .toString()
    .trim()
  const { statuses } = await sendPackTo(
    server.url(emptyRepository()),
    { commands: [{ name: 'refs/tags/big', to }] },
    packOf(from, to),
  )
  t.ok(statuses[0].ok)
  t.deepEqual(
    server.requests
      .slice(1)
      .map(({ headers }) => headers['content-length'] ?? headers['transfer-encoding']),
    ['4', 'chunked'],
  )
})

test('Basic credentials come from the URL or an option, and a Bearer token from an option', async (t) => {
  const basic = (await guarded(`Basic ${btoa('me@corp:p/w:d')}`)).url(source)
  t.equal((await lsRemote(basic.replace('//', '//me%40corp:p%2Fw:d@'))).length, 5)
  t.equal((await lsRemote(basic, { auth: { username: 'me@corp', password: 'p/w:d' } })).length, 5)
  t.equal(
    (await lsRemote((await guarded('Bearer t0ken')).url(source), { auth: { token: 't0ken' } }))
      .length,
    5,
  )
})

test('no secret reaches an error, even if the server repeats it', async (t) => {
  const url = (await guarded('other')).url(source)
  const port = await closedPort()
  for (const attempt of [
    lsRemote(url.replace('//', '//me:hunter2@')),
    lsRemote(url, { auth: { token: 'hunter2' } }),
    lsRemote(`http://me:hunter2@127.0.0.1:${port}/x`),
    lsRemote(`http://me:hunter2/x@127.0.0.1:${port}/x`),
  ].map(failureOf)) {
    const { message, cause } = await attempt
    t.doesNotMatch(`${message} ${cause}`, new RegExp(`hunter2|${btoa('me:hunter2')}`), message)
  }
})

test('the error for a response that is no advertisement describes that response', async (t) => {
  const [plain, smart] = [
    { 'content-type': 'text/plain; charset=utf-8' },
    { 'content-type': ADVERTISEMENT },
  ]
  for (const [answer, code, pattern] of [
    [[200, smart, script('ERR the repository is archived')], 'REMOTE_ERROR', /is archived/],
    [
      [200, smart, script('# service=git-upload-pack\n', null, 'ERR over quota')],
      'REMOTE_ERROR',
      /over quota/,
    ],
    [
      [200, { 'content-type': 'text/html' }, '<html>Sign in'],
      'PROTOCOL_ERROR',
      /text\/html.*login page/,
    ],
    [[200, smart, '<html>Sign in'], 'PROTOCOL_ERROR', /Sign in/],
    [[200, smart, ''], 'CONNECTION_CLOSED', /empty/],
    [[401, plain, 'token expired'], 'AUTH_FAILED', /401.*token expired/],
    [
      [403, plain, 'single sign-on \x1b[0mneeded'],
      'AUTH_FAILED',
      /403: single sign-on \\x1b\[0mneeded/,
    ],
    [[404, plain, 'no such project'], 'NOT_FOUND', /404: no such project/],
    [[500, plain, 'x'.repeat(1 << 20)], 'HTTP_ERROR', /500: x{4096}$/],
  ]) {
    const error = await failureOf(lsRemote(await answering(...answer)))
    t.deepEqual(
      [error.code, pattern.test(error.message)],
      [code, true],
      error.message.slice(0, 200),
    )
  }
})

test('the URL is used as typed, and the POSTs follow a redirect, without the credentials', async (t) => {
  const real = await gitHttp()
  const redirector = await gitHttp((_, response) =>
    response
      .writeHead(301, { location: `${real.url(source)}/info/refs?service=git-upload-pack` })
      .end(),
  )
  const { pack } = await fetchPackFrom(
    redirector.url('/old/name/'),
    { want: ['main'] },
    { auth: { token: 'secret' } },
  )
  t.doesNotThrow(() => indexWithGit(pack))
  t.deepEqual(
    redirector.requests.map(({ url }) => url),
    ['/old/name/info/refs?service=git-upload-pack'],
  )
  t.deepEqual(
    real.requests.map(({ method, headers }) => [method, headers.authorization]),
    [
      ['GET', undefined],
      ['POST', undefined],
      ['POST', undefined],
    ],
  )
})

test('a response that breaks off is an error, not the end of the pack', async (t) => {
  const server = await gitHttp((request, response) => {
    if (request.method === 'GET') return httpBackend(request, response)
    response.writeHead(200, { 'content-type': 'application/x-git-upload-pack-result' })
    return response.write(script('NAK\n', '\x01PACK'), () => response.destroy())
  })
  const { errors, packEnded } = await fetchPackFrom(server.url(source), {
    want: ['main'],
    version: 0,
  })
  t.deepEqual([errors.map((error) => error.code), packEnded], [['CONNECTION_CLOSED'], false])
})

const dir = scratch()
const [key, cert] = ['key', 'cert'].map((name) => join(dir, name))
function makeCertificate() {
  const subject = ['-subj', '/CN=127.0.0.1', '-addext', 'subjectAltName=IP:127.0.0.1']
  try {
    return execFileSync(
      'openssl',
      ['req', '-x509', '-newkey', 'ed25519', '-nodes', '-keyout', key, '-out', cert, ...subject],
      { stdio: 'pipe' },
    )
  } catch {
    return undefined
  }
}
if (requires('openssl', makeCertificate())) {
  test('HTTPS works with a trusted certificate, and only then', async (t) => {
    const url = `HTTPS://127.0.0.1:${await listen(createServer({ key: readFileSync(key), cert: readFileSync(cert) }, httpBackend))}${source}`
    const { bytes } = await cli(['fetch-pack', '--stdout', url, 'main'], {
      env: { NODE_EXTRA_CA_CERTS: cert },
    })
    t.equal(git(indexWithGit(bytes), 'cat-file', '-t', git(source, 'rev-parse', 'main')), 'commit')
    t.match((await failureOf(lsRemote(url))).message, /self-signed certificate/)
  })
}
