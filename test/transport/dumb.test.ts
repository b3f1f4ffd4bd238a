// Repositories as plain files, served by the real nginx and vsftpd.
import { createReadStream, existsSync, readdirSync, rmSync, statSync, writeFileSync } from 'node:fs'
import { basename, dirname, join } from 'node:path'
import { setTimeout as sleep } from 'node:timers/promises'
import { deflateSync } from 'node:zlib'
import test from 'tape'
import { lsRemote, mirror } from '../../index.js'
import {
  basicAuth,
  certificates,
  executableFile,
  installed,
  nginx,
  vsftpd,
} from '../support/gateways.js'
import {
  addCommits,
  cli,
  emptyRepository,
  fsck,
  git,
  gitBytes,
  refsOf,
  run,
  sampleRepository,
} from '../support/git.js'
import { openForTest } from '../support/history.js'
import { until } from '../support/our-servers.js'
import { requires, scratch } from '../support/sandbox.js'
import { gitHttp } from '../support/servers.js'
import {
  indexWithGit,
  countReachable,
  failureOf,
  fetchPackFrom,
  objectCount,
  sendPackTo,
} from '../support/streams.js'

const root = dirname(scratch())
const temporary = (process.env.TMPDIR = scratch())
const served = (dir) => (git(dir, 'update-server-info'), dir)
const pathOf = (dir) => dir.slice(root.length)
const loose = (dir, id) => join(dir, 'objects', id.slice(0, 2), id.slice(2))
const copyOf = (dir, ...flags) => {
  const copy = join(scratch(), 'copy.git')
  git('.', 'clone', '--bare', ...flags, dir, copy)
  return copy
}

// One pack, and three commits in loose objects.
const source = sampleRepository()
git(source, 'repack', '-adq')
const old = git(source, 'rev-parse', 'main')
addCommits(source, 3)
served(source)
const listing = git(source, 'ls-remote', '--symref', '.')

/** Serves static files. `intercept` sees each request first. */
const fileServer = (intercept = () => false) =>
  gitHttp(async (request, response) => {
    const path = decodeURIComponent(request.url.split('?')[0])
    if (await intercept(path, response, request)) return
    if (existsSync(path)) createReadStream(path).pipe(response)
    else response.writeHead(404).end()
  })

async function isTidied() {
  for (let tries = 0; tries < 500 && readdirSync(temporary).length > 0; tries++) await sleep(10)
  return readdirSync(temporary).length === 0
}

/** The tests that every server of plain files must pass. */
function testFileServer(name, urlOf, options = {}) {
  test(`${name}: the refs are git's, and a pack holds what is wanted and no more`, async (t) => {
    t.deepEqual(await lsRemote(urlOf(source), options), await lsRemote(source))
    const { pack, progress } = await fetchPackFrom(
      urlOf(source),
      { want: ['main'], includeTag: true },
      options,
    )
    t.doesNotThrow(() => indexWithGit(pack))
    t.equal(objectCount(pack), countReachable(source, 'main', 'v1'))
    t.match(progress, /Fetching objects: \d+, .* done/)
  })

  test(`${name}: a shallow fetch and a push fail with specific errors`, async (t) => {
    const shallow = await fetchPackFrom(urlOf(source), { want: ['main'], depth: 1 }, options)
    const push = await sendPackTo(urlOf(source), { commands: [] }, undefined, options)
    t.deepEqual([shallow.error.code, push.error.code], ['UNSUPPORTED', 'UNSUPPORTED'])
    t.match(
      `${shallow.error.message} ${push.error.message}`,
      /server cannot give a shallow.*cannot push to/,
    )
    t.equal((await failureOf(lsRemote(urlOf(`${root}/none`), options))).code, 'NOT_FOUND')
  })

  test(`${name}: objects are found in alternates`, async (t) => {
    const fork = copyOf(source, '--shared')
    addCommits(fork, 1)
    writeFileSync(join(fork, 'objects/info/alternates'), `../../..${pathOf(source)}/objects\n`)
    const target = emptyRepository()
    await mirror(urlOf(served(fork)), target, options)
    t.equal(refsOf(target), refsOf(fork))
    t.doesNotThrow(() => fsck(target))
  })
}

if (requires('nginx', installed('nginx'))) {
  const web = await nginx(1, ([port]) => [
    `listen 127.0.0.1:${port}; root ${root}; gzip on; gzip_types *;`,
  ])
  const urlOf = (dir) => `http://127.0.0.1:${web.ports[0]}${pathOf(dir)}`
  testFileServer('dumb HTTP', urlOf)

  test('the command lists plain files as git does', async (t) => {
    const args = ['ls-remote', '--symref', urlOf(source)]
    t.deepEqual(
      [(await cli(args)).stdout.trim(), (await run('git', args)).stdout.trim()],
      [listing, listing],
    )
  })

  test('only the packs that are needed are downloaded', async (t) => {
    const dir = copyOf(source)
    git(dir, 'repack', '-adq')
    addCommits(dir, 2)
    git(dir, 'repack', '-dq')
    const [have, before] = [[git(source, 'rev-parse', 'main')], web.log().length]
    const repository = await openForTest(t, source)
    const { pack } = await fetchPackFrom(
      urlOf(served(dir)),
      { want: ['main'], have },
      { repository: () => repository },
    )
    t.equal(objectCount(pack), countReachable(dir, 'main', `^${have[0]}`))
    t.equal(
      web
        .log()
        .slice(before)
        .filter((line) => line.includes('.pack ')).length,
      1,
    )
  })

  test('SHA-256, empty and detached repositories are read', async (t) => {
    const long = served(sampleRepository({ format: 'sha256' }))
    git(long, 'update-ref', '--no-deref', 'HEAD', 'main~1')
    const { pack, refs } = await fetchPackFrom(urlOf(long), { want: ['HEAD'] })
    t.deepEqual(refs, await lsRemote(long))
    t.doesNotThrow(() => indexWithGit(pack, emptyRepository({ format: 'sha256' })))
    t.deepEqual(await lsRemote(urlOf(served(emptyRepository()))), [])
  })
}

if (requires('vsftpd and openssl', ['vsftpd', 'openssl'].every(installed))) {
  const port = await vsftpd(root, ['max_per_ip=3'])
  testFileServer('FTP', (dir) => `ftp://127.0.0.1:${port}${pathOf(dir)}`)

  test('an FTP login comes from the URL, .netrc or a callback, and no error shows it', async (t) => {
    const list = executableFile('open-sesame\n')
    const settings = ['secure_email_list_enable=YES', `email_password_file=${list}`]
    const url = `ftp://127.0.0.1:${await vsftpd(root, settings)}${pathOf(source)}`
    const netrc = executableFile('machine 127.0.0.1 login ftp password open-sesame')
    t.equal((await lsRemote(url.replace('//', '//ftp:open-sesame@'))).length, 5)
    t.equal((await lsRemote(url, { credentials: { netrc } })).length, 5)
    t.equal(
      (await lsRemote(url, { auth: () => ({ username: 'ftp', password: 'open-sesame' }) })).length,
      5,
    )
    const { code, message } = await failureOf(lsRemote(url.replace('//', '//ftp:hunter2@')))
    t.deepEqual([code, message.includes('hunter2')], ['AUTH_FAILED', false], message)
    t.equal((await failureOf(lsRemote(`${url}%0D%0ANOOP`))).code, 'INVALID_URL')
    t.equal((await failureOf(lsRemote(url, { proxy: `127.0.0.1:${port}` }))).code, 'UNSUPPORTED')
  })

  test('ftps:// checks the certificate', async (t) => {
    const { ca, server } = certificates()
    const secure = await vsftpd(root, [
      'ssl_enable=YES\nimplicit_ssl=YES\nallow_anon_ssl=YES',
      `rsa_cert_file=${server.cert}\nrsa_private_key_file=${server.key}\nssl_ciphers=HIGH`,
    ])
    const args = ['ls-remote', '--symref', `ftps://127.0.0.1:${secure}${pathOf(source)}`]
    const trusting = await cli(args, { env: { GIT_SSL_CAINFO: ca } })
    t.equal(trusting.stdout.trim() + trusting.stderr, listing)
    t.match((await cli(args)).stderr, /certificate/)
  })
}

test('without a repository to look in, the walk stops at the haves', async (t) => {
  const { pack } = await fetchPackFrom((await fileServer()).url(source), {
    want: ['main'],
    have: [old],
  })
  const fresh = git(source, 'rev-list', 'main', `^${old}`).split('\n')
  t.equal(objectCount(pack), countReachable(source, '--no-walk', ...fresh))
})

test('a commit that the client has without its history is completed', async (t) => {
  const dir = emptyRepository()
  const have = [addCommits(dir, 1, { branch: 'unrelated' })]
  gitBytes(
    dir,
    ['hash-object', '-w', '-t', 'commit', '--stdin'],
    gitBytes(source, ['cat-file', 'commit', old]),
  )
  const repository = await openForTest(t, dir)
  const url = (await fileServer()).url(source)
  const { pack } = await fetchPackFrom(
    url,
    { want: ['main'], have },
    { repository: () => repository },
  )
  git(indexWithGit(pack, dir), 'update-ref', 'refs/heads/main', git(source, 'rev-parse', 'main'))
  t.doesNotThrow(() => fsck(dir))
})

test('a few requests run at once, and share one search for credentials', async (t) => {
  let [running, most, asked] = [0, 0, 0]
  const server = await fileServer(async (path, response, { headers }) => {
    most = Math.max(most, ++running)
    await sleep(30)
    running--
    const isOpen = !path.includes('/objects/') || headers.authorization === basicAuth('me:pw')
    return !isOpen && response.writeHead(401).end()
  })
  const auth = () => (asked++, { username: 'me', password: 'pw' })
  const { packEnded } = await fetchPackFrom(
    server.url(source),
    { want: ['refs/*'] },
    { auth, maxRequests: 3 },
  )
  t.deepEqual([packEnded, most > 1 && most <= 3, asked], [true, true, 1])
})

test('a server may return 403, or a page, for a file that it lacks', async (t) => {
  for (const status of [403, 200]) {
    const server = await fileServer(
      (path, response) => !existsSync(path) && response.writeHead(status).end('<html>'),
    )
    const { pack, error } = await fetchPackFrom(server.url(source), { want: ['main'] })
    t.equal(error ?? objectCount(pack), countReachable(source, 'main'))
  }
})

test('a pack may arrive while a page for one of its objects is still downloading', async (t) => {
  const [slow, other] = ['topic', 'light'].map((name) => git(source, 'rev-parse', name))
  const written = (ending) =>
    until(() => readdirSync(temporary, { recursive: true }).some((name) => name.endsWith(ending)))
  let hasOverlapped = false
  await isTidied()
  const server = await fileServer(async (path, response) => {
    if (path === loose(source, other)) await written(slow.slice(2))
    if (path !== loose(source, slow)) return false
    response.write('<html>')
    await written('.idx')
    hasOverlapped = true
    return response.end('</html>')
  })
  const { pack, error } = await fetchPackFrom(server.url(source), { want: ['topic', 'light'] })
  t.equal(error ?? objectCount(pack), countReachable(source, 'topic', 'light'))
  t.ok(hasOverlapped)
})

test('a wrong, damaged or missing object fails the fetch, and nothing is left behind', async (t) => {
  const tip = loose(source, git(source, 'rev-parse', 'main'))
  const cut = (path, response) =>
    createReadStream(path, { end: statSync(path).size - 30 }).pipe(response)
  for (const [intercept, code, limits] of [
    [(path, response) => path === tip && response.end(deflateSync('blob 2\0hi')), 'INVALID_OBJECT'],
    [(path, response) => path === tip && cut(path, response), 'INVALID_OBJECT'],
    [(path, response) => path === tip && response.writeHead(404).end(), 'MISSING_OBJECT'],
    [(path, response) => path === tip && response.writeHead(500).end(), 'HTTP_ERROR'],
    [(path, response) => path.endsWith('.pack') && cut(path, response), 'CORRUPT_PACK'],
    [(path, response) => path.endsWith('.idx') && cut(path, response), 'CORRUPT_PACK'],
    [
      (path, response) => path === tip && response.end(deflateSync(`blob ${2 ** 40}\0`)),
      'LIMIT_EXCEEDED',
    ],
    [undefined, 'LIMIT_EXCEEDED', { packBytes: 500 }],
  ]) {
    const { errors, packEnded } = await fetchPackFrom(
      (await fileServer(intercept)).url(source),
      { want: ['main'] },
      { limits },
    )
    t.deepEqual(
      [errors.map((error) => error.code), packEnded, await isTidied()],
      [[code], false, true],
      errors[0]?.message,
    )
  }
})

test('a download that stalls times out, and nothing is left behind', async (t) => {
  const server = await fileServer(
    (path, response) => path.endsWith('.pack') && (response.write('PACK'), true),
  )
  const { error } = await fetchPackFrom(server.url(source), { want: ['main'] }, { timeout: 1000 })
  t.deepEqual([error.code, await isTidied()], ['TIMEOUT', true])
})

test('an alternate on another origin is named in the error, and never requested', async (t) => {
  const [server, other, fork] = [
    await fileServer(),
    await fileServer(),
    served(copyOf(source, '--shared')),
  ]
  const list = join(fork, 'objects/info/http-alternates')
  writeFileSync(list, `${other.url(source)}/objects\n`)
  t.match(
    (await fetchPackFrom(server.url(fork), { want: ['main'] })).error.message,
    /on another origin/,
  )
  t.deepEqual(other.requests, [])
  writeFileSync(list, `../../${basename(fork)}/objects\n${server.url(source)}/objects/\n`)
  t.ok((await fetchPackFrom(server.url(fork), { want: ['main'] })).packEnded)
})

test('a response that is neither smart nor a list of refs is an error', async (t) => {
  const dir = served(emptyRepository())
  const url = (await fileServer()).url(dir)
  writeFileSync(join(dir, 'info/refs'), `${old}\trefs/heads/../x\n${old}\trefs/heads/a\r\n`)
  t.deepEqual(
    (await lsRemote(url)).map(({ name }) => name),
    ['refs/heads/a'],
  )
  rmSync(join(dir, 'HEAD'))
  for (const [text, pattern] of [
    ['', /empty answer/],
    ['Try later', /Try later/],
    [`${old}\trefs/a\nrubbish`, /line 2/],
  ]) {
    writeFileSync(join(dir, 'info/refs'), text)
    t.match((await failureOf(lsRemote(url))).message, pattern)
  }
})
