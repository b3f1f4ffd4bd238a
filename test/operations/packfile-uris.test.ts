// Our client's `sideband-all` and `packfile-uris`, with git as the server.
import { randomBytes } from 'node:crypto'
import { existsSync, readdirSync, readFileSync, writeFileSync } from 'node:fs'
import { Agent, createServer } from 'node:https'
import { join } from 'node:path'
import test from 'tape'
import { clone, fetch, mirror, openRepository, transport } from '../../index.js'
import { basicAuth, certificates, guardedHttp } from '../support/gateways.js'
import { addCommits, cli, emptyRepository, fsck, git, gitBytes, refsOf } from '../support/git.js'
import { objectFilesAndLocks } from '../support/our-servers.js'
import { scratch } from '../support/sandbox.js'
import { pkt, replay, script } from '../support/scripted.js'
import { gitDaemon, gitHttp, httpBackend, listen } from '../support/servers.js'
import { failureOf, fetchPackFrom, objectCount } from '../support/streams.js'

const [daemon, http] = [await gitDaemon(), await gitHttp()]
const uriProtocols = ['http']
const PATH = '/SECRET-path/pack?sig=SECRET-query'

/** A repository whose server leaves out the blobs of `files`, and a web server with their pack. */
async function offloaded(files = { large: randomBytes(200_000) }, format = 'sha1') {
  const work = scratch()
  git(work, 'init', '-b', 'main', `--object-format=${format}`)
  for (const [name, data] of Object.entries({ ...files, small: 'inline' }))
    writeFileSync(join(work, name), data)
  git(work, 'add', '.')
  git(work, 'commit', '-m', 'files')
  const dir = join(work, '.git')
  const blobs = Object.keys(files).map((name) => git(dir, 'rev-parse', `main:${name}`))
  const pack = gitBytes(dir, ['pack-objects', '--stdout', '-q'], blobs.join('\n'))
  const hash = pack.subarray(-blobs[0].length / 2).toString('hex')
  const host = { dir, pack, hash, answer: (_, response) => response.end(pack) }
  host.cdn = await gitHttp((request, response) => host.answer(request, response))
  host.listAt = (origin, listed = hash) => {
    const key = 'uploadpack.blobPackfileUri'
    for (const [n, blob] of blobs.entries())
      git(dir, 'config', n ? '--add' : '--replace-all', key, `${blob} ${listed} ${origin}${PATH}`)
  }
  host.origin = `http://127.0.0.1:${host.cdn.port}`
  host.listAt(host.origin)
  git(dir, 'config', 'uploadpack.allowSidebandAll', 'true')
  return host
}

async function cloned(url, options) {
  const copy = scratch()
  await (await clone(url, copy, options)).close()
  fsck(copy)
  return copy
}

test('sideband-all is requested only with the option, and covers every section', async (t) => {
  const dir = emptyRepository()
  const base = addCommits(dir, 5)
  addCommits(dir, 2)
  git(dir, 'config', 'uploadpack.allowSidebandAll', 'true')
  git(dir, 'config', 'uploadpack.allowRefInWant', 'true')
  const unknown = Array.from({ length: 40 }, () => randomBytes(20).toString('hex'))
  const plan = { want: ['main'], have: [...unknown, base], depth: 4 }
  for (const { url } of [daemon, http]) {
    const results = []
    for (const sidebandAll of [undefined, true]) {
      let trace = ''
      const tracing = { trace: (line) => (trace += line) }
      const { error, pack, client } = await fetchPackFrom(
        url(dir),
        { ...plan, sidebandAll },
        tracing,
      )
      t.error(error)
      for (const section of ['acknowledgments', 'shallow-info', 'wanted-refs', 'packfile'])
        t.ok(trace.includes(`< ${sidebandAll ? '\\1' : ''}${section}\n`), section)
      results.push([objectCount(pack), client.shallow])
    }
    t.same(results[1], results[0])
  }
  const { error } = await fetchPackFrom(daemon.url(dir), {
    want: ['1'.repeat(40)],
    sidebandAll: true,
  })
  t.equal(error.code, 'REMOTE_ERROR')
})

test('fetchPack lists the URIs, once for each pack, and downloads nothing', async (t) => {
  const { dir, hash, origin, cdn } = await offloaded({ a: 'one', b: 'two' })
  let trace = ''
  const { client, pack } = await fetchPackFrom(
    daemon.url(dir),
    { want: ['main'], uriProtocols },
    { trace: (line) => (trace += line) },
  )
  t.same([client.packfileUris, objectCount(pack)], [[{ hash, uri: origin + PATH }], 3])
  t.ok(trace.includes(`${hash} ${origin}/<redacted>`) && !trace.includes('SECRET'))
  for (const options of [{}, { uriProtocols: ['https'] }, { uriProtocols, version: 0 }]) {
    const whole = await fetchPackFrom(daemon.url(dir), { want: ['main'], ...options })
    t.same([whole.client.packfileUris, objectCount(whole.pack)], [[], 5])
  }
  t.equal(cdn.requests.length, 0)
  const { error } = await fetchPackFrom(daemon.url(dir), { want: ['main'], uriProtocols: ['file'] })
  t.equal(error.code, 'INVALID_ARGUMENT')
})

test('the negotiator skips keep-alives, and refuses URIs that it did not ask for', async (t) => {
  const id = (digit) => digit.repeat(40)
  const answer = (lines, options = { uriProtocols }) => {
    const bytes = script(
      ...['version 2', 'ls-refs', 'fetch=sideband-all packfile-uris', pkt(null), pkt(null)],
      ...['\x02', '\x01', '\x02counting\n', '\x01packfile-uris', ...lines.map((l) => `\x01${l}`)],
      ...[Buffer.from('0001'), '\x03the end'],
    )
    return fetchPackFrom(transport(replay(bytes, { size: 3 })), { want: [id('1')], ...options })
  }
  const good = [`${id('a')} http://127.0.0.1/SECRET`, `${id('b')} http://127.0.0.1/SECRET`]
  const { error, progress } = await answer(good)
  t.same([error.message, progress], ['remote error: the end', 'counting\n'])
  for (const [code, ...args] of [
    ['PROTOCOL_ERROR', [`${id('a')} https://127.0.0.1/SECRET`]],
    ['PROTOCOL_ERROR', [`${id('a')} file:///SECRET`]],
    ['PROTOCOL_ERROR', ['abc http://127.0.0.1/SECRET']],
    ['PROTOCOL_ERROR', good, { sidebandAll: true }],
    ['LIMIT_EXCEEDED', good, { uriProtocols, limits: { packfileUris: 1 } }],
  ]) {
    const { error } = await answer(...args)
    t.ok(error.code === code && !error.message.includes('SECRET'), error.message)
  }
})

test('a password is hidden in a line on the data band', async (t) => {
  const { url } = await gitHttp((request, response) => {
    const isFirst = request.resume().method === 'GET'
    response.setHeader('content-type', 'application/x-git-upload-pack-advertisement')
    const asked = ['version 2', 'ls-refs', 'fetch=sideband-all', pkt(null)]
    response.end(isFirst ? script(...asked) : replies.shift())
  })
  const replies = [pkt(null), pkt('\x01Password hunter22 is wrong')]
  const auth = { username: 'me', password: 'hunter22' }
  const options = { want: ['1'.repeat(40)], sidebandAll: true }
  t.match((await fetchPackFrom(url('/r'), options, { auth })).error.message, /Password \*\*\* is/)
})

test('clone, fetch and the commands download the packs, and mirror asks for none', async (t) => {
  const { dir, cdn } = await offloaded()
  const setting = 'fetch.uriProtocols=ftp,http'
  const [byFetch, byFetchPack, byCommand] = [emptyRepository(), emptyRepository(), scratch()]
  git(byFetch, 'config', ...setting.split('='))
  const repo = await openRepository(byFetch)
  await fetch(repo, http.url(dir), { refspecs: ['main:main'], strict: true })
  await repo.close()
  await cli(['-c', setting, 'clone', daemon.url(dir), byCommand])
  await cli(['-c', setting, 'fetch-pack', '--all', http.url(dir)], { cwd: byFetchPack })
  git(byFetchPack, 'update-ref', 'refs/heads/main', git(dir, 'rev-parse', 'main'))
  const copies = [byFetch, byFetchPack, byCommand, await cloned(http.url(dir), { uriProtocols })]
  t.equal(cdn.requests.splice(0).length, 4)

  const [mirrored, byMirrorCommand] = [emptyRepository(), emptyRepository()]
  await mirror(http.url(dir), mirrored, { uriProtocols })
  await cli(['-c', setting, 'mirror', http.url(dir), byMirrorCommand])
  const piped = await cli(['-c', setting, 'fetch-pack', '--stdout', http.url(dir)])
  t.equal(piped.status, 0)
  copies.push(mirrored, byMirrorCommand, await cloned(http.url(dir)))
  copies.push(await cloned(http.url(dir), { config: [setting], uriProtocols: [] }))
  t.equal(cdn.requests.length, 0)
  for (const copy of copies) t.same([refsOf(copy), fsck(copy)], [refsOf(dir), ''])

  const sha256 = await offloaded({ a: 'one' }, 'sha256')
  t.equal(refsOf(await cloned(http.url(sha256.dir), { uriProtocols })), refsOf(sha256.dir))
  t.equal(sha256.cdn.requests.length, 1)
})

test('strict checks a .gitmodules whose tree is in another pack', async (t) => {
  const { dir, cdn } = await offloaded({ '.gitmodules': '[submodule "a"]\nurl = -evil\n' })
  const error = await failureOf(clone(http.url(dir), scratch(), { uriProtocols, strict: true }))
  t.match(error.message, /gitmodulesUrl/)
  t.equal(cdn.requests.length, 1)
})

test('a failed download moves no ref, leaves no file and shows no secret', async (t) => {
  const [host, other] = [await offloaded(), await offloaded({ other: 'other' })]
  const { dir, pack } = host
  const into = emptyRepository()
  const repo = await openRepository(into)
  t.teardown(() => repo.close())
  async function fails(code, answer, options = {}) {
    host.answer = answer
    const all = { refspecs: ['main:main'], uriProtocols, ...options }
    const error = await failureOf(fetch(repo, http.url(dir), all))
    t.equal(error.code, code, error.message)
    t.notOk(`${error.stack} ${error.cause?.stack}`.includes('SECRET'))
    t.same([refsOf(into), objectFilesAndLocks(into)], ['', []])
  }
  const sending = (bytes) => (_, response) => response.end(bytes)
  const redirect = (location) => (_, response) => response.writeHead(302, { location }).end()
  const stall = (then) => (_, response) =>
    response.write(pack.subarray(0, 999), () => then(response))
  const controller = new AbortController()

  await fails('CORRUPT_PACK', sending(other.pack))
  await fails('CORRUPT_PACK', sending(''))
  await fails('CORRUPT_PACK', sending(pack.subarray(0, -1)))
  await fails('CORRUPT_PACK', sending(Buffer.concat([pack, pack])))
  await fails('CORRUPT_PACK', sending(Buffer.from(pack).fill(0, 5000, 5010)))
  await fails('CORRUPT_PACK', (_, response) => response.write('<html>a page that never ends'))
  await fails('NOT_FOUND', ({ url }, response) => response.writeHead(403).end(`expired: ${url}`))
  await fails(
    'CONNECTION_CLOSED',
    stall((response) => response.destroy()),
  )
  await fails(
    'TIMEOUT',
    stall(() => {}),
    { timeout: 1500 },
  )
  await fails(
    'ABORTED',
    stall(() => controller.abort()),
    { signal: controller.signal },
  )
  await fails('LIMIT_EXCEEDED', sending(pack), { limits: { packBytes: 100_000 } })
  await fails('LIMIT_EXCEEDED', redirect('/SECRET-again'))
  await fails('HTTP_ERROR', redirect(`https://127.0.0.1:${other.cdn.port}/SECRET`))
  await fails('HTTP_ERROR', redirect(`ftp://127.0.0.1:${other.cdn.port}/SECRET`))
  // The pack is the one that was listed, but it lacks the blob.
  host.listAt(host.origin, other.hash)
  await fails('MISSING_OBJECT', sending(other.pack))
  await fails('MISSING_OBJECT', sending(other.pack), { strict: true })

  const folder = join(scratch(), 'copy.git')
  await failureOf(clone(http.url(dir), folder, { uriProtocols }))
  t.notOk(existsSync(folder))
})

test("credentials, headers and cookies go only to the remote's own origin", async (t) => {
  const [host, next] = [await offloaded(), await offloaded({ a: 'a' })]
  const remote = await guardedHttp((header) => header === basicAuth('me:hunter22'))
  const cookieFile = join(scratch(), 'cookies')
  writeFileSync(cookieFile, '127.0.0.1\tFALSE\t/\tFALSE\t0\tsession\tcookie\n')
  const asked = []
  const options = {
    uriProtocols,
    cookieFile,
    headers: { 'x-token': 'token' },
    auth: (request) => (asked.push(request), { username: 'me', password: 'hunter22' }),
    credentials: { helpers: ['!f() { echo username=me; echo password=hunter22; }; f'] },
  }
  const secretsIn = ({ headers }) => [headers.authorization, headers.cookie, headers['x-token']]
  host.answer = (_, response) => response.writeHead(307, { location: `${next.origin}/p` }).end()
  next.answer = (_, response) => response.end(host.pack)
  await cloned(remote.url(host.dir), options)
  t.ok(secretsIn(remote.requests.at(-1)).every(Boolean))

  next.answer = (_, response) => response.writeHead(401, { 'www-authenticate': 'Basic' }).end()
  t.equal((await failureOf(cloned(remote.url(host.dir), options))).code, 'AUTH_FAILED')
  host.answer = next.answer
  t.equal((await failureOf(cloned(remote.url(host.dir), options))).code, 'AUTH_FAILED')
  host.answer = (_, response) => response.end(host.pack)
  const withPassword = remote.url(host.dir).replace('//', '//me:hunter22@')
  const settings = ['fetch.uriProtocols=http', 'http.extraHeader=x-token: token']
  const flags = settings.flatMap((setting) => ['-c', setting])
  t.equal((await cli([...flags, 'clone', withPassword, scratch()])).status, 0)
  const elsewhere = [...host.cdn.requests, ...next.cdn.requests]
  t.same([elsewhere.length, elsewhere.flatMap(secretsIn).filter(Boolean)], [6, []])

  const both = await gitHttp((request, response) =>
    request.url === PATH ? response.end(host.pack) : httpBackend(request, response),
  )
  host.listAt(`http://127.0.0.1:${both.port}`)
  await cloned(both.url(host.dir), { ...options, auth: { username: 'me', password: 'hunter22' } })
  t.ok(secretsIn(both.requests.find(({ url }) => url === PATH)).every(Boolean))
})

test('no client certificate goes to another origin, and its own CA setting applies', async (t) => {
  const [host, paths] = [await offloaded(), certificates()]
  const read = ({ cert, key }) => ({ cert: readFileSync(cert), key: readFileSync(key) })
  const [ca, subjects] = [readFileSync(paths.ca), []]
  const settings = { ...read(paths.server), ca, requestCert: true, rejectUnauthorized: false }
  const serve = async (handle) =>
    `https://127.0.0.1:${await listen(createServer(settings, handle))}`
  const remote = await serve((request, response) =>
    request.socket.authorized ? httpBackend(request, response) : response.writeHead(403).end(),
  )
  const origin = await serve(({ socket }, response) => {
    subjects.push(socket.getPeerCertificate().subject)
    response.end(host.pack)
  })
  host.listAt(origin)
  const tls = { ca, ...read(paths.client) }
  await cloned(remote + host.dir, { uriProtocols: ['https'], tls })
  const options = { uriProtocols: ['https'], agent: new Agent(tls) }
  t.match((await failureOf(cloned(remote + host.dir, options))).message, /client certificate/)

  const copy = scratch()
  const flags = ['-c', 'fetch.uriProtocols=https', '-c', `http.${origin}.sslCAInfo=${paths.ca}`]
  t.equal((await cli([...flags, 'clone', daemon.url(host.dir), copy])).status, 0)
  t.ok(readdirSync(join(copy, 'objects/pack')).includes(`pack-${host.hash}.pack`))
  t.same(subjects, [undefined, undefined])
})
