// How the client finds an endpoint, whom it gives credentials, and what it does when requests fail.
import { writeFileSync } from 'node:fs'
import { createServer } from 'node:http'
import { join } from 'node:path'
import { json } from 'node:stream/consumers'
import { setTimeout as sleep } from 'node:timers/promises'
import test from 'tape'
import { readFile, streamFile } from '../../entries/content.js'
import { clone, httpHandler, mirror, openRemote, openRepository, push } from '../../index.js'
import { apiUrlOf, discoverEndpoint } from '../../lib/lfs/client/discover.js'
import { loadConfig } from '../../lib/store/config/load.js'
import { cli, emptyRepository, git, refsOf } from '../support/git.js'
import { until } from '../support/our-servers.js'
import { incompressibleBytes } from '../support/packs.js'
import { scratch } from '../support/sandbox.js'
import { listen } from '../support/servers.js'
import {
  commitFiles,
  failureOf,
  idsOf,
  lfsRepository,
  objectOf,
  requiresGitLfs,
  storedIds,
  storeObject,
  withRepository,
} from './support.js'

const DATA = incompressibleBytes(1 << 20)
const source = lfsRepository({ 'a.bin': DATA })
const lfs = true
const newPath = () => join(scratch(), 'copy.git')

/** Our server, behind `intercept`, which returns true if it has answered. */
async function startServer(intercept?, options = {}) {
  const handler = httpHandler({
    open: (name) => openRepository(`/${name}`),
    allowPush: true,
    lfs,
    ...options,
  })
  const requests = []
  const port = await listen(
    createServer((request, response) => {
      requests.push(request)
      if (!intercept?.(request, response)) handler(request, response)
    }),
  )
  const origin = `http://127.0.0.1:${port}`
  return { origin, requests, url: (dir) => origin + dir }
}
const isBatch = ({ url }) => url.endsWith('/objects/batch')
const isObject = ({ url }) => /\/objects\/\w{64}/.test(url)
const reply = (response, status, body?, headers = {}) =>
  response
    .writeHead(status, { 'content-type': 'application/vnd.git-lfs+json', ...headers })
    .end(JSON.stringify(body))
const answering = (answer) => (request, response) =>
  isBatch(request) && reply(response, 200, { objects: [{ ...objectOf(DATA), ...answer() }] })
const linkAt = (server) =>
  `${server.url(source)}/info/lfs/objects/${objectOf(DATA).oid}/${DATA.length}`

async function cloned(url, options?) {
  const dir = newPath()
  await (await clone(url, dir, { lfs, ...options })).close()
  return storedIds(dir)
}

async function endpointFor(url, settings = [], committed = '', operation = 'download') {
  const config = loadConfig({ overrides: settings })
  const remote = { url, name: 'origin', config, readLfsConfig: async () => committed }
  return apiUrlOf(await discoverEndpoint(remote, operation))?.href
}

test('.lfsconfig gives only safe keys, and only URLs of servers', async (t) => {
  const url = 'https://localhost/a.git'
  const included = join(scratch(), 'included')
  writeFileSync(included, '[lfs]\nurl = https://localhost/included')
  for (const text of [
    `[include]\npath = ${included}`,
    '[remote "origin"]\nlfspushurl = https://localhost/b',
  ])
    t.equal(await endpointFor(url, [], text, 'upload'), `${url}/info/lfs`)
  for (const value of [source, `file://${source}`, 's3://bucket/a.git'])
    t.match(await failureOf(endpointFor(url, [], `[lfs]\nurl = ${value}`)), /^INVALID_CONFIG/)
  t.match(
    await failureOf(endpointFor(url, [], '[lfs]\nurl = ssh://-oProxyCommand=x/a')),
    /^INVALID_URL/,
  )
  t.match(await failureOf(endpointFor(url, [], '[lfs')), /^INVALID_CONFIG.*\.lfsconfig/)
  const settings = ['lfs.url=https://localhost/down', 'lfs.pushurl=https://localhost/up']
  t.equal(await endpointFor(url, settings, '', 'upload'), 'https://localhost/up')
})

if (requiresGitLfs()) {
  test('the endpoint is the one that git-lfs names', async (t) => {
    const work = scratch()
    git(work, 'init')
    const committed = '[lfs]\nurl = https://localhost/committed'
    for (const [url, settings = [], text = ''] of [
      ['https://localhost/team/a'],
      ['https://localhost:8443/a.git/'],
      ['git@localhost:team/a.git'],
      ['ssh://git@localhost:2222/team/a'],
      ['git://localhost/a.git', ['lfs.gitprotocol=http']],
      ['https://localhost/a', ['remote.origin.lfsurl=https://localhost/own']],
      ['https://localhost/a', ['remote.origin.lfsurl=https://localhost/own'], committed],
      ['https://localhost/a', ['lfs.url=https://localhost/own'], committed],
      ['https://localhost/a', [], '[remote "origin"]\nlfsurl = https://localhost/committed'],
    ]) {
      writeFileSync(join(work, '.lfsconfig'), text)
      const flags = [`remote.origin.url=${url}`, ...settings].flatMap((setting) => ['-c', setting])
      const expected = /^Endpoint=(\S+)/m.exec(git(work, ...flags, 'lfs', 'env'))[1]
      t.equal(await endpointFor(url, settings, text), expected, expected)
    }
  })
}

test("a server that .lfsconfig names gets only its own credentials, and not a mirror's uploads", async (t) => {
  const other = await startServer(undefined, {
    authorize: ({ credentials }) => credentials?.password === 'its-own',
  })
  const from = commitFiles(lfsRepository({ 'a.bin': DATA }), {
    '.lfsconfig': `[lfs]\nurl = ${other.url(source)}/info/lfs\n`,
  })
  const remote = await startServer(undefined, { lfs: false })
  const netrc = join(scratch(), 'netrc')
  writeFileSync(netrc, 'default login user password remote-secret')
  const url = remote.url(from).replace('//', '//user:remote-secret@')
  for (const options of [
    { auth: { token: 'remote-secret' } },
    { auth: () => ({ token: 'remote-secret' }) },
    { headers: { 'x-token': 'remote-secret' }, credentials: { netrc } },
  ])
    t.match(await failureOf(cloned(url, options)), /^AUTH_FAILED.*are not sent there/)
  const flags = ['-c', 'http.extraHeader=X-Token: remote-secret', 'cat', '--lfs', url, 'a.bin']
  t.match((await cli(flags)).stderr, /are not sent there/)
  t.same(
    other.requests.map(({ headers }) => headers.authorization ?? headers['x-token']),
    Array(4).fill(undefined),
  )

  const helpers = ['!printf "username=user\\npassword=its-own\\n" #']
  const credentials = (href) => (href.startsWith(other.origin) ? { helpers } : {})
  t.same(await cloned(url, { credentials }), idsOf(DATA))
  const [to, dir] = [await startServer(), emptyRepository()]
  await mirror(url, to.url(dir), { from: { credentials } })
  await mirror(url, to.url(dir), { lfs, from: { credentials } })
  t.same(storedIds(dir), idsOf(DATA))

  commitFiles(from, { 'b.bin': 'only at the other server' })
  storeObject(source, 'only at the other server')
  await mirror(url, to.url(dir), { lfs: { newOnly: true }, from: { credentials } })
  t.same(storedIds(dir), idsOf(DATA, 'only at the other server'))
})

test("a link gets its own headers, and neither they nor the remote's credentials go further", async (t) => {
  const last = await startServer()
  const first = await startServer((request, response) =>
    response.writeHead(307, { location: linkAt(last) }).end(),
  )
  const download = {
    href: `${first.origin}/object`,
    header: { Authorization: 'Token of-the-link', 'X-Key': 'key' },
  }
  const remote = await startServer(answering(() => ({ actions: { download } })))
  t.same(
    await cloned(remote.url(source), { auth: { token: 'remote' }, headers: { 'x-remote': '1' } }),
    idsOf(DATA),
  )
  const sent = ({ headers }) => [headers.authorization, headers['x-key'], headers['x-remote']]
  t.same(sent(remote.requests.find(isBatch)), ['Bearer remote', undefined, '1'])
  t.same(first.requests.map(sent), [['Token of-the-link', 'key', undefined]])
  t.same(last.requests.map(sent), [[undefined, undefined, undefined]])
})

test('a 429, a 502 and an expired link are retried, for downloads and uploads', async (t) => {
  let faults = []
  const server = await startServer((request, response) => {
    if (!faults[0]?.[0](request)) return false
    return reply(response, faults.shift()[1], {}, { 'retry-after': '0' })
  })
  const all = () => [
    [isBatch, 429],
    [isBatch, 502],
    [isObject, 429],
    [isObject, 403],
    [isObject, 502],
  ]
  faults = all()
  t.same([await cloned(server.url(source)), faults], [idsOf(DATA), []])
  t.equal(server.requests.filter(isBatch).length, 5, 'a failed link is replaced')
  faults = all()
  const dir = emptyRepository()
  await withRepository(source, (repo) => push(repo, server.url(dir), { lfs, refspecs: ['main'] }))
  t.same([storedIds(dir), faults], [idsOf(DATA), []])

  let batches = 0
  const link = () =>
    batches++ === 0
      ? { href: '/stale', expires_in: -1 }
      : { href: linkAt(server), expires_at: '0001-01-01T00:00:00Z' }
  const expiring = await startServer(answering(() => ({ actions: { download: link() } })))
  t.same([await cloned(expiring.url(source)), batches], [idsOf(DATA), 2])
  t.notOk(
    expiring.requests.some(({ url }) => url === '/stale'),
    'a link that is known to have expired is not used',
  )
})

test('a download that is cut resumes, even if the server ignores the range', async (t) => {
  for (const ignoresRange of [false, true]) {
    const ranges = []
    const server = await startServer((request, response) => {
      if (!isObject(request)) return false
      if (ranges.push(request.headers.range) > 1) return ignoresRange && response.end(DATA)
      response.writeHead(200, { 'content-length': DATA.length })
      response.write(DATA.subarray(0, 1000), () => setTimeout(() => response.destroy(), 50))
      return true
    })
    t.same([await cloned(server.url(source)), ranges], [idsOf(DATA), [undefined, 'bytes=1000-']])
  }
})

test('a large object, whose chunks are freed on the way, arrives whole by each route', async (t) => {
  const large = Buffer.concat(Array(17).fill(DATA))
  const [from, server] = [lfsRepository({ 'a.bin': large }), await startServer()]
  for (const [fromUrl, toUrl] of [
    [String, server.url],
    [server.url, server.url],
    [server.url, String],
    [String, String],
  ]) {
    const dir = emptyRepository()
    await mirror(fromUrl(from), toUrl(dir), { lfs })
    t.same(storedIds(dir), idsOf(large))
  }
})

test('an upload is verified if the server asks, and a refusal keeps the refs where they are', async (t) => {
  const [stored, dir, verified] = [emptyRepository(), emptyRepository(), []]
  let status = 404
  const href = (server) => linkAt(server).replace(source, stored)
  const answer = answering(() => ({
    actions: { upload: { href: href(server) }, verify: { href: '/verify' } },
  }))
  const server = await startServer((request, response) =>
    request.url === '/verify'
      ? json(request).then(
          (body) => verified.push(body) && reply(response, status, { message: 'not here' }),
        )
      : answer(request, response),
  )
  const pushed = () =>
    withRepository(source, (repo) => push(repo, server.url(dir), { lfs, refspecs: ['main'] }))
  t.match(await failureOf(pushed()), /HTTP 404 for the check of the LFS object \w+: not here/)
  t.equal(refsOf(dir), '')
  status = 200
  await pushed()
  t.same([verified.at(-1), storedIds(stored)], [objectOf(DATA), idsOf(DATA)])
})

test("a server's failures and bad answers are clear errors, without tokens", async (t) => {
  let intercept
  const server = await startServer(
    (request, response) => request.url.includes('/lfs/') && intercept(request, response),
  )
  const link = (download) => answering(() => ({ actions: { download } }))
  const signed = link({
    href: '/lfs/object?signature=token-in-query',
    header: { Authorization: 'Bearer token-in-header' },
  })
  const cases = [
    [
      (_, response) => reply(response, 404, { message: 'LFS is off' }),
      /^NOT_FOUND.*LFS is off.*lfs\.url/,
    ],
    [(_, response) => reply(response, 500), /^HTTP_ERROR.*HTTP 500/],
    [(_, response) => response.end('<html>'), /^PROTOCOL_ERROR.*not valid JSON/],
    [(_, response) => response.end(' '.repeat(3 << 20)), /^LIMIT_EXCEEDED.*lfsMessageBytes/],
    [
      (_, response) => reply(response, 200, { objects: [null, 1] }),
      /^PROTOCOL_ERROR.*did not answer/,
    ],
    [(_, response) => reply(response, 200, { transfer: 'tus' }), /^UNSUPPORTED/],
    [
      answering(() => ({ error: { code: 403, message: 'over quota\x1b[0m' } })),
      /^REMOTE_ERROR.*over quota\\x1b/,
    ],
    [link({ href: `file://${source}/config` }), /^PROTOCOL_ERROR.*not an HTTP URL/],
    [link({ href: '/lfs/a', header: { a: 'b\r\nc: d' } }), /^PROTOCOL_ERROR.*header/],
    [
      (request, response) => signed(request, response) || response.end(Buffer.concat([DATA, DATA])),
      /^INVALID_OBJECT.*more than/,
    ],
    [
      (request, response) =>
        signed(request, response) ||
        reply(response, 403, { message: `bad ${request.url} ${request.headers.authorization}` }),
      /^AUTH_FAILED(?!.*token-in).*HTTP 403.*bad \/lfs\/object/,
    ],
  ]
  const repo = await openRemote(server.url(source), { limits: { retries: 1 } })
  for (const [handler, expected] of cases) {
    intercept = handler
    t.match(await failureOf(readFile(repo, 'main', 'a.bin', { lfs })), expected)
  }
  await repo.close()
})

test('a stalled transfer times out or is aborted, and a slow reader is no timeout', async (t) => {
  const stalling = await startServer(isObject)
  const dir = emptyRepository()
  t.match(await failureOf(cloned(stalling.url(source), { timeout: 1000 })), /^TIMEOUT/)
  const controller = new AbortController()
  const pushing = failureOf(
    withRepository(source, (repo) =>
      push(repo, stalling.url(dir), { lfs, refspecs: ['main'], signal: controller.signal }),
    ),
  )
  await until(() => stalling.requests.some(({ method }) => method === 'PUT'))
  controller.abort()
  t.match(await pushing, /^ABORTED/)

  const large = Buffer.alloc(8 << 20)
  const repo = await openRemote((await startServer()).url(lfsRepository({ 'a.bin': large })), {
    timeout: 1000,
  })
  let bytes = 0
  for await (const chunk of streamFile(repo, 'main', 'a.bin', { lfs })) {
    if (bytes === 0) await sleep(1300)
    bytes += chunk.length
  }
  t.equal(bytes, large.length)
  await repo.close()
})

test('transfers run in parallel, as many as lfs.concurrentTransfers says', async (t) => {
  const files = Object.fromEntries(Array.from({ length: 8 }, (_, n) => [`${n}.bin`, `file ${n}`]))
  const from = lfsRepository(files)
  const contents = new Map(Object.values(files).map((data) => [objectOf(data).oid, data]))
  for (const [count, config] of [[8], [2, ['lfs.concurrentTransfers=2']]]) {
    const [waiting, sizes] = [[], new Set()]
    function release() {
      sizes.add(waiting.length)
      for (const response of waiting.splice(0))
        response.end(contents.get(/\w{64}/.exec(response.req.url)[0]))
    }
    const server = await startServer((request, response) => {
      if (isObject(request) && waiting.push(response) === count) setTimeout(release, 20)
      return isObject(request)
    })
    t.equal((await cloned(server.url(from), { config })).length, 8)
    t.same([...sizes], [count])
  }
})
