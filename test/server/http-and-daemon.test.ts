import { once } from 'node:events'
import { readdirSync } from 'node:fs'
import { createServer } from 'node:http'
import { connect } from 'node:net'
import { dirname, join } from 'node:path'
import { gzipSync } from 'node:zlib'
import express from 'express'
import test from 'tape'
import { daemon, GitError, httpHandler, openRepository } from '../../index.js'
import { emptyRepository, fsck, git, gitBytes, refsOf, sampleRepository } from '../support/git.js'
import { openForTest, randomHistory } from '../support/history.js'
import {
  gitAsync,
  ourDaemon,
  ourHttp,
  objectFilesAndLocks,
  tryGit,
  until,
} from '../support/our-servers.js'
import { blob, buildPack, commit, idOf, incompressibleBytes, tree } from '../support/packs.js'
import { scratch } from '../support/sandbox.js'
import { pkt, script } from '../support/scripted.js'
import { listen } from '../support/servers.js'
import { indexWithGit, fetchPackFrom, sendPackTo } from '../support/streams.js'

const source = sampleRepository()
const main = git(source, 'rev-parse', 'main')
const ZERO = '0'.repeat(40)

/** A commit of one file, and its pack. */
function change(content, ...parents) {
  const file = blob(content)
  const root = tree(['100644', 'file', idOf(file)])
  const top = commit(idOf(root), ...parents)
  return { id: idOf(top), pack: buildPack([top, root, file]) }
}

function repositoryOf({ id, pack }) {
  const dir = indexWithGit(pack)
  git(dir, 'update-ref', 'refs/heads/main', id)
  return dir
}

async function post(url, service, body, headers?) {
  const response = await fetch(`${url}/${service}`, {
    method: 'POST',
    body,
    headers: {
      'content-type': `application/x-${service}-request`,
      connection: 'close',
      ...headers,
    },
  })
  return `${response.status} ${await response.text()}`
}

/** Raw connections that have begun a request, and then send nothing. */
const begin = {
  'git://': (port, dir, service, bytes) => open(port, pkt(`${service} ${dir}\0`), bytes),
  HTTP(port, dir, service, bytes) {
    const length = bytes.length + Number(service === 'git-receive-pack')
    const head = `POST ${dir}/${service} HTTP/1.1\r\nHost: a\r\nContent-Length: ${length}\r\n`
    return open(port, `${head}Content-Type: application/x-${service}-request\r\n\r\n`, bytes)
  },
}
function open(port, ...pieces) {
  const socket = connect(port, '127.0.0.1').on('error', () => {})
  for (const piece of pieces) socket.write(piece)
  return socket
}

test('pushes are refused unless they are allowed, and a repository can turn a service off', async (t) => {
  const target = emptyRepository()
  const options = { open: (name) => openRepository(`/${name}`) }
  const http = await listen(createServer(httpHandler(options)))
  const plain = await listen(daemon(options))
  for (const [url, section] of [
    [`http://127.0.0.1:${http}${target}`, 'http'],
    [`git://127.0.0.1:${plain}${target}`, 'daemon'],
  ]) {
    t.match((await tryGit(source, 'push', url, 'main')).stderr, /does not take pushes/)
    t.equal((await fetchPackFrom(url)).error, undefined)
    git(target, 'config', `${section}.uploadpack`, 'false')
    t.match((await fetchPackFrom(url)).error.message, /turned off/)
    const missing = await fetchPackFrom(`${url}/nothing`)
    t.match(missing.error.message, /: repository not found($|; check the URL)/)
  }
  t.equal(refsOf(target), '')
})

test('a name that could lead out of a folder never reaches open', async (t) => {
  const asked = []
  const options = { open: (name) => void asked.push(name) }
  const servers = { HTTP: await ourHttp(options), 'git://': await ourDaemon(options) }
  for (const [kind, { port }] of Object.entries(servers)) {
    const escaped = kind === 'HTTP' ? ['/%2e%2e/a', '/a%2F..%2Fb', '/a%00b', '/%2Fa'] : []
    for (const name of ['/../a', '/a/..', '//etc', '/a/./b', '/a\\b', ...escaped, '/a/b.git']) {
      const socket = begin[kind](port, name, 'git-upload-pack', script(null))
      t.match(String(await once(socket, 'data')), /404 Not Found|ERR repository not found/)
      socket.destroy()
    }
  }
  t.deepEqual(asked, ['a/b.git', 'a/b.git'])
})

test('under Express, git pushes over 1 MiB in chunks, with credentials demanded on the POST alone', async (t) => {
  const large = change(incompressibleBytes(3 << 20))
  const [local, target] = [repositoryOf(large), emptyRepository()]
  const seen = []
  const handler = httpHandler({
    open: (name) => openRepository(join(dirname(target), name)),
    authorize({ request, credentials }) {
      seen.push(request.headers['transfer-encoding'] ?? request.headers['content-length'])
      if (credentials?.username === 'reader') throw new GitError('REJECTED', 'read-only account')
      return request.method === 'GET' || credentials?.password === 'pä:ss'
    },
  })
  const app = express()
    .use(express.json())
    .use('/git', handler)
    .get('/git/about', (_, response) => response.send('next'))
  const host = `127.0.0.1:${await listen(createServer(app))}`
  const pushAs = (username, password) => {
    const helper = `credential.helper=!f() { echo username=${username}; echo password=${password}; }; f`
    return tryGit(local, '-c', helper, 'push', `http://${host}/git/repo.git`, 'main')
  }
  t.match((await pushAs('me', 'wrong')).stderr, /HTTP 401/)
  t.match((await pushAs('reader', 'pä:ss')).stderr, /403/)
  t.equal((await pushAs('me', 'pä:ss')).status, 0)
  t.deepEqual(seen.slice(-2), ['4', 'chunked'])
  t.equal(fsck(target) + git(target, 'rev-parse', 'main'), large.id)
  t.equal(
    await (await fetch(`http://${host}/git/about`, { headers: { connection: 'close' } })).text(),
    'next',
  )
})

test('a gzipped request is read, and a bad one is refused with its reason', async (t) => {
  const { url } = await ourHttp({ limits: { requestBytes: 100_000 } })
  const send = (body, headers?) => post(url(source), 'git-upload-pack', body, headers)
  const gzip = { 'content-encoding': 'gzip' }
  const request = script(`want ${main}`, null, 'done')
  t.match(await send(gzipSync(request), gzip), /^200 0008NAK\nPACK/)
  t.match(await send(request, gzip), /^400 .*not valid gzip/)
  t.match(await send(request, { 'content-encoding': 'br' }), /^400 .*encoding/)
  t.match(await send(request, { 'content-type': 'text/plain' }), /^400 .*content type/)
  t.match(await send('<html>'), /^400 bad pkt-line/)
  const haves = Buffer.alloc(49 * 200_000, pkt(`have ${main}`))
  t.match(
    await send(gzipSync(script(`want ${main}`, null, haves)), gzip),
    /^413 .*limits\.requestBytes/,
  )

  const parsed = express().use(express.raw({ type: '*/*' }), httpHandler({ open: () => null }))
  const behind = `http://127.0.0.1:${await listen(createServer(parsed))}/a`
  t.match(await post(behind, 'git-upload-pack', request), /^500 /)
})

test('a repository that open shares is closed only when its last request has ended', async (t) => {
  const repo = await openForTest(t, source)
  let [running, release] = [0, undefined]
  const gate = new Promise((resolve) => (release = resolve))
  const closedAt = []
  const { url, outcomes } = await ourDaemon({
    open: () => repo,
    close: () => (closedAt.push(running), repo.close()),
    uploadPack: ({ name }) => ({
      preUpload: () => (++running === 3 ? release() : name === 'slow' ? gate : true),
      postUpload: () => running--,
    }),
  })
  for (const names of [['/slow', '/slow', '/quick'], ['/again']]) {
    const fetches = await Promise.all(
      names.map((name) => fetchPackFrom(url(name), { want: ['main'] })),
    )
    t.deepEqual(
      fetches.flatMap(({ errors }) => errors),
      [],
    )
    await until(() => outcomes.length >= 3 + Number(names.length === 1))
  }
  t.deepEqual(closedAt, [0, 0])
})

test('odd histories and names are unchanged by a push and a clone, while git gc runs', async (t) => {
  const { dir } = randomHistory(3, { skew: true })
  const head = git(dir, 'for-each-ref', '--count=1', '--format=%(objectname)', 'refs/heads')
  const link = gitBytes(dir, ['mktree'], `160000 commit ${'12'.repeat(20)}\tmodule\n`)
    .toString()
    .trim()
  const parents = git(dir, 'rev-list', '-4', '--all')
    .split('\n')
    .flatMap((id) => ['-p', id])
  const octopus = git(dir, 'commit-tree', '-m', 'octopus', ...parents, link)
  const empty = gitBytes(dir, ['hash-object', '-w', '--stdin'], '').toString().trim()
  for (const [name, id] of [
    ['of-tree', link],
    ['of-blob', empty],
    ['of-tag', 'of-blob'],
  ])
    git(dir, 'tag', '-am.', name, id)
  const odd = `create refs/heads/caf\xe9 ${octopus}\ncreate refs/heads/\xe6\x97\xa5 ${head}\n`
  gitBytes(dir, ['update-ref', '--stdin'], Buffer.from(odd, 'latin1'))

  const target = emptyRepository()
  const { url } = await ourHttp({ receivePack: { strict: true } })
  await gitAsync(dir, 'push', '--mirror', url(target))
  const clones = [0, 2].map(() => join(scratch(), 'clone'))
  const clone = (to, at) =>
    gitAsync('.', '-c', `protocol.version=${at * 2}`, 'clone', '--mirror', url(target), to)
  await Promise.all([...clones.map(clone), gitAsync(target, 'gc', '--prune=now')])
  for (const copy of [target, ...clones]) {
    fsck(copy)
    t.ok(gitBytes(copy, ['show-ref', '-d']).equals(gitBytes(dir, ['show-ref', '-d'])))
  }
})

test('of twenty racing pushes to one ref exactly one wins, and only its objects stay', async (t) => {
  const base = change('base')
  const target = repositoryOf(base)
  const racers = Array.from({ length: 20 }, (_, at) => change(`racer ${at}`, base.id))
  const local = repositoryOf(base)
  for (const { pack } of racers) indexWithGit(pack, local)
  let [arrived, release] = [0, undefined]
  const gate = new Promise((resolve) => (release = resolve))
  const options = { receivePack: { preReceive: () => (++arrived === 20 ? release() : gate) } }
  const servers = [await ourHttp(options), await ourDaemon(options)]
  const results = await Promise.all(
    racers.map(({ id }, at) =>
      tryGit(local, 'push', servers[at % 2].url(target), `${id}:refs/heads/main`),
    ),
  )
  const winners = racers.filter((_, at) => results[at].status === 0)
  t.deepEqual(
    winners.map(({ id }) => id),
    [git(target, 'rev-parse', 'main')],
  )
  t.equal(git(target, 'fsck', '--strict', '--unreachable'), '')
  t.equal(objectFilesAndLocks(target).length, 4, 'two packs and their indexes')
})

const huge = change(incompressibleBytes(24 << 20))
const hugeSource = repositoryOf(huge)

for (const [kind, start] of Object.entries({ HTTP: ourHttp, 'git://': ourDaemon })) {
  const halfPush = script(
    `${ZERO} ${huge.id} refs/heads/a\0report-status`,
    null,
    huge.pack.subarray(0, 100_000),
  )
  const unreadFetch = script(`want ${huge.id} side-band-64k`, null, 'done')

  test(`${kind}: clients that stall delay nobody, and their resources are freed when they disconnect`, async (t) => {
    const target = emptyRepository()
    const { port, url, outcomes } = await start()
    const sockets = [
      begin[kind](port, target, 'git-receive-pack', halfPush),
      begin[kind](port, hugeSource, 'git-upload-pack', unreadFetch),
    ]
    await until(() => objectFilesAndLocks(target).some((path) => path.includes('tmp_pack')))
    const other = change('other')
    const { statuses } = await sendPackTo(
      url(target),
      { commands: [{ name: 'refs/heads/a', to: other.id }] },
      other.pack,
    )
    t.deepEqual(statuses, [{ name: 'refs/heads/a', ok: true }])
    for (const socket of sockets) socket.destroy()
    await until(() => outcomes.filter(({ error }) => error).length === 2)
    t.equal(objectFilesAndLocks(target).length, 2, 'one pack and its index')
  })

  test(`${kind}: clients that neither write nor read are timed out`, async (t) => {
    const target = emptyRepository()
    const { port, server, outcomes } = await start({ timeout: 200 })
    const sockets = [
      begin[kind](port, target, 'git-receive-pack', halfPush),
      begin[kind](port, hugeSource, 'git-upload-pack', unreadFetch),
      ...(kind === 'HTTP' ? [] : [open(port)]),
    ]
    await until(() => outcomes.length === 2)
    await new Promise((resolve) => server.close(resolve))
    t.deepEqual(
      [outcomes.map(({ error }) => error.code), objectFilesAndLocks(target)],
      [['TIMEOUT', 'TIMEOUT'], []],
    )
    for (const socket of sockets) socket.destroy()
  })

  test(`${kind}: connections that are cut at any moment leave no descriptor behind`, async (t) => {
    const { port, server } = await start()
    const request = script(`want ${main} side-band-64k`, null, 'done')
    const descriptors = () => readdirSync('/dev/fd').length
    const before = descriptors()
    for (let round = 0; round < 90; round++) {
      const socket = begin[kind](
        port,
        source,
        'git-upload-pack',
        request.subarray(0, round % 3 ? undefined : round),
      )
      await once(socket, round % 3 === 1 ? 'data' : 'connect')
      await once(round % 3 === 2 ? socket.end().resume() : socket.resetAndDestroy(), 'close')
    }
    await new Promise((resolve) => server.close(resolve))
    await until(() => descriptors() < before)
    t.ok(descriptors() < before, 'not even the listening socket is left')
  })
}

test('the daemon answers an unknown service with an ERR line, and caps its connections', async (t) => {
  const { port, url } = await ourDaemon({ limits: { connections: 1 } })
  const idle = open(port)
  await once(idle, 'connect')
  t.ok((await fetchPackFrom(url(source))).error)
  idle.write(pkt(`git-upload-archive ${source}\0`))
  t.match(Buffer.concat(await idle.toArray()).toString(), /^....ERR expected git-upload-pack/)
})
