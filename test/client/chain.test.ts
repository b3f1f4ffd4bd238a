// The four streams piped by hand, against git's own programs.
import { spawn } from 'node:child_process'
import { randomBytes } from 'node:crypto'
import { once } from 'node:events'
import { readFileSync } from 'node:fs'
import { connect as connectSocket, createServer } from 'node:net'
import { Readable } from 'node:stream'
import { pipeline } from 'node:stream/promises'
import { setTimeout as sleep } from 'node:timers/promises'
import ssh2 from 'ssh2'
import test from 'tape'
import through2 from 'through2'
import { advertisement } from '../../entries/advertisement.js'
import { commands } from '../../entries/commands.js'
import { negotiator } from '../../entries/negotiator.js'
import { pktLine } from '../../entries/pkt-line.js'
import { connect, fetchPack, GitError, haves, openRepository } from '../../index.js'
import { emptyRepository, fsck, git, gitBytes, sampleRepository } from '../support/git.js'
import { requires } from '../support/sandbox.js'
import { pkt, replay, script } from '../support/scripted.js'
import { gitDaemon, gitHttp, hasSshd, listen, openSsh } from '../support/servers.js'
import { indexWithGit, countReachable, failureOf, objectCount, packOf } from '../support/streams.js'

const daemon = await gitDaemon()
const sources = { sha1: sampleRepository(), sha256: sampleRepository({ format: 'sha256' }) }
const source = sources.sha1
const main = git(source, 'rev-parse', 'main')
const closed = (stream) => stream.closed || new Promise((resolve) => stream.on('close', resolve))

/** Each starts a service, and gives its output, its input, and what closes when it is released. */
const connections = {
  stdio(service, dir, version) {
    const env = { ...process.env, GIT_PROTOCOL: `version=${version}` }
    const child = spawn(service, [dir], { env, stdio: ['pipe', 'pipe', 'ignore'] })
    return [child.stdout, child.stdin, closed(child)]
  },
  tcp(service, dir, version) {
    const socket = connectSocket(daemon.port, '127.0.0.1')
    socket.write(pkt(`${service} ${dir}\0host=localhost\0\0version=${version}\0`))
    return [socket, socket, closed(socket)]
  },
}
if (requires("OpenSSH's sshd", hasSshd)) {
  const { port, username, key } = await openSsh()
  const ssh = new ssh2.Client()
  await once(
    ssh.connect({ host: '127.0.0.1', port, username, privateKey: readFileSync(key) }),
    'ready',
  )
  test.onFinish(() => ssh.end())
  connections.ssh2 = (service, dir, version) =>
    new Promise((resolve) => {
      const env = { GIT_PROTOCOL: `version=${version}` }
      ssh.exec(`${service} ${dir}`, { env }, (_, channel) =>
        resolve([channel, channel, closed(channel)]),
      )
    })
}

const linksTo = (last, first = advertisement()) => [pktLine.decode(), first, last, pktLine.encode()]
const withThroughs = (links) =>
  links.flatMap((link, at) =>
    at === 0
      ? link
      : [through2.obj((packet, _, done) => setImmediate(done, null, { ...packet })), link],
  )
const pipeAll = (streams) => streams.reduce((from, to) => from.pipe(to))

/** Each joins the streams, and settles with the chain. */
const joins = {
  'pipe()': (streams, last) => pipeAll(streams) && once(last, 'close'),
  'pipeline()': (streams) => pipeline(streams),
  'through2 in between': ([output, ...links], last) =>
    pipeAll([output, ...withThroughs(links.slice(0, -1)), links.at(-1)]) && once(last, 'close'),
}

for (const [name, start] of Object.entries(connections)) {
  for (const [format, from] of Object.entries(sources)) {
    test(`${name}, ${format}: the chains fetch and push in every version`, async (t) => {
      const tip = git(from, 'rev-parse', 'main')
      for (const version of [0, 1, 2]) {
        for (const [how, join] of Object.entries(joins)) {
          const listing = advertisement()
          const fetching = negotiator({ want: ['refs/heads/main'] })
          const [output, input, released] = await start('git-upload-pack', from, version)
          const [refs, chunks] = await Promise.all([
            listing.refs.toArray(),
            fetching.pack.toArray(),
            join([output, ...linksTo(fetching, listing), input], fetching),
            released,
          ])

          const to = emptyRepository({ format })
          const pushing = commands({ commands: [{ name: 'refs/heads/main', to: tip }] })
          const [answers, requests, ended] = await start('git-receive-pack', to, version)
          Readable.from(chunks).pipe(pushing.pack)
          const [statuses] = await Promise.all([
            pushing.status.toArray(),
            join([answers, ...linksTo(pushing), requests], pushing),
            ended,
          ])
          t.deepEqual(
            [listing.server.version, refs.length, statuses, git(to, 'rev-parse', 'main'), fsck(to)],
            [version, 5, [{ name: 'refs/heads/main', ok: true }], tip, ''],
            `version ${version}, ${how}`,
          )
        }
      }
    })
  }
}

test('the links work over connect(), and haves() leaves out what a repository has', async (t) => {
  const dir = indexWithGit(packOf(source, 'main~4'))
  git(dir, 'branch', 'main', git(source, 'rev-parse', 'main~4'))
  const repo = await openRepository(dir)
  t.teardown(() => repo.close())
  t.deepEqual(await haves(repo).toArray(), git(dir, 'rev-list', 'main').split('\n'))
  const http = await gitHttp()
  for (const version of [0, 2]) {
    const listing = advertisement({ version })
    const fetching = negotiator({ want: ['main'], have: haves(repo) })
    pipeAll([listing, fetching, connect(http.url(source)), listing])
    const pack = Buffer.concat(await fetching.pack.toArray())
    t.equal(objectCount(pack), countReachable(source, 'main', '^main~4'))
  }
  const listing = advertisement()
  const pushing = commands({ commands: [{ name: 'refs/heads/main', to: main }] })
  pipeAll([listing, pushing, connect(http.url(dir)), listing])
  pushing.pack.end(packOf(source, 'main'))
  t.deepEqual(await pushing.status.toArray(), [{ name: 'refs/heads/main', ok: true }])
})

const greeting = script(`${main} refs/heads/main\0side-band-64k report-status`, null)
const smallPack = packOf(source, 'main~19')
const exchanges = {
  fetch: [
    () => negotiator({ want: ['main'] }),
    script(greeting, 'NAK', pkt('\x01', smallPack), null),
    (link) => link.pack,
  ],
  push: [
    () => commands({ commands: [{ name: 'refs/heads/main', to: null }] }),
    script(
      `${main} refs/heads/main\0side-band-64k report-status delete-refs`,
      null,
      pkt('\x01', script('unpack ok', 'ok refs/heads/main', null)),
      null,
    ),
    (link) => link.status,
  ],
}
for (const [name, [make, bytes, resultOf]] of Object.entries(exchanges)) {
  test(`a ${name} is the same one byte at a time, and one error when cut at any byte`, async (t) => {
    const run = async (socket, arrange = (links) => links) => {
      const last = make()
      const errors = []
      pipeAll([
        socket,
        ...arrange(linksTo(last.on('error', (error) => errors.push(error)))),
        socket,
      ])
      const [items] = await Promise.all([
        resultOf(last)
          .toArray()
          .catch(() => []),
        closed(last),
      ])
      return { errors, result: name === 'fetch' ? Buffer.concat(items) : items }
    }
    const whole = await run(replay(bytes))
    t.ok(whole.errors.length === 0 && whole.result.length > 0)
    t.deepEqual(await run(replay(bytes, { size: 1 })), whole)
    const wrong = []
    for (let length = 0; length < bytes.length; length++) {
      const { errors, result } = await run(
        replay(bytes.subarray(0, length)),
        length % 2 ? withThroughs : undefined,
      )
      if (errors.length !== 1 || !(errors[0] instanceof GitError) || result.length > 0)
        wrong.push(length)
    }
    t.deepEqual(wrong, [])
  })
}

test("every failure reaches the last link's one listener, also past a user's streams", async (t) => {
  const boom = new Error('boom')
  const later = (action) => (streams) => setTimeout(action, 20, streams)
  for (const arrange of [(links) => links, withThroughs]) {
    for (const [bytes, code, act] of [
      [script('ERR go away'), 'REMOTE_ERROR'],
      [Buffer.from('<html>'), 'PROTOCOL_ERROR'],
      [script('no ref', null), 'PROTOCOL_ERROR'],
      [script(`${main} refs/heads/other`, null), 'NOT_FOUND'],
      [script(greeting, 'NAK', '\x03disk on fire'), 'REMOTE_ERROR'],
      [script(greeting, 'NAK', pkt('\x01', smallPack.subarray(0, -1)), null), 'CORRUPT_PACK'],
      [greeting, 'CONNECTION_FAILED', later(([socket]) => socket.destroy(boom))],
      [greeting, 'ABORTED', later(([socket]) => socket.destroy())],
      [greeting, 'ABORTED', later(([, , listing]) => listing.destroy())],
    ]) {
      const socket = replay(bytes, { hangUp: false })
      const errors = []
      const fetching = negotiator({ want: ['main'] }).on('error', (error) =>
        errors.push(error.code),
      )
      const links = linksTo(fetching)
      pipeAll([socket, ...arrange(links), socket])
      act?.([socket, ...links])
      await Promise.all([closed(fetching), closed(socket)])
      t.deepEqual(errors, [code])
    }
  }
  const socket = replay(script('ERR go away'))
  const failure = await failureOf(pipeline(socket, ...linksTo(negotiator()), socket))
  t.equal(failure.message, 'remote error: go away', 'pipeline() gives it to its callback')
})

const large = emptyRepository()
git(large, 'config', 'core.compression', '0')
const blob = gitBytes(large, ['hash-object', '-w', '--stdin'], randomBytes(24 << 20)).toString()
git(large, 'tag', 'large', blob.trim())

test('an unread pack stops the socket', async (t) => {
  const fetching = negotiator({ want: ['large'] })
  const [socket] = connections.tcp('git-upload-pack', large, 2)
  pipeAll([socket, ...linksTo(fetching), socket])
  await once(fetching.pack, 'readable')
  await sleep(700)
  t.ok(socket.bytesRead < 4 << 20, `${socket.bytesRead} bytes were read`)
  t.ok(Buffer.concat(await fetching.pack.toArray()).length > 24 << 20)
})

test('pipeline() succeeds though the server hangs up long before the pack is read', async (t) => {
  const medium = gitBytes(large, ['hash-object', '-w', '--stdin'], randomBytes(400_000))
  git(large, 'tag', 'medium', medium.toString().trim())
  for (const [name, start] of Object.entries(connections)) {
    const fetching = negotiator({ want: ['medium'] })
    const [output, input] = await start('git-upload-pack', large, 0)
    const reading = sleep(400).then(() => fetching.pack.toArray())
    await pipeline(output, ...linksTo(fetching), input)
    t.ok(Buffer.concat(await reading).length > 400_000, name)
  }
})

test("a program's input ends with the last request, since its exit would cut pipeline() short", async (t) => {
  const fetching = negotiator({ want: ['large'] })
  const [output, input] = connections.stdio('git-upload-pack', large, 0)
  const done = pipeline(output, ...linksTo(fetching), input)
  await once(fetching.pack, 'readable')
  t.ok(input.writableEnded)
  await Promise.all([done, fetching.pack.toArray()])
})

test('destroy() and a signal release the connection in the middle of a pack', async (t) => {
  for (const [name, start] of Object.entries(connections)) {
    for (const arrange of [(links) => links, withThroughs]) {
      const controller = new AbortController()
      const fetching = negotiator({ want: ['large'], signal: controller.signal })
      const [output, input, released] = await start('git-upload-pack', large, 0)
      pipeAll([output, ...arrange(linksTo(fetching.on('error', () => {}))), input])
      await once(fetching.pack, 'readable')
      if (arrange === withThroughs) fetching.destroy()
      else controller.abort()
      await released
      t.equal(fetching.pack.errored.code, 'ABORTED', name)
    }
  }
})

test('a timeout on either link releases a server that never answers or hangs up', async (t) => {
  const accepted = []
  const port = await listen(createServer({ allowHalfOpen: true }, (end) => accepted.push(end)))
  t.teardown(() => accepted.forEach((end) => end.destroy()))
  const timeout = 50
  for (const make of [
    () => [advertisement({ timeout }), negotiator()],
    () => [advertisement(), negotiator({ timeout })],
    () => [advertisement(), commands({ timeout })],
  ]) {
    const [first, last] = make()
    const socket = connectSocket(port, '127.0.0.1')
    pipeAll([socket, ...linksTo(last, first), socket])
    const [[error]] = await Promise.all([once(last, 'error'), closed(socket)])
    t.equal(error.code, 'TIMEOUT')
  }
})

const manyRefs = script(
  ...Array.from({ length: 12_000 }, (_, index) => `${main} refs/tags/${index}`),
  null,
)

test('advertisement() alone lists refs, and gives what it learned and then the rest', async (t) => {
  const alone = replay(manyRefs, { size: 65536 }).pipe(pktLine.decode()).pipe(advertisement())
  t.equal((await alone.refs.toArray()).length, 12_000, 'its own output need not be read')

  const listing = replay(script(greeting, 'NAK')).pipe(pktLine.decode()).pipe(advertisement())
  t.deepEqual(
    [...new Set((await listing.toArray()).map(({ type }) => type))],
    ['open', 'refs', 'advertised', 'pkt-line', 'close'],
  )
  const refused = replay(script('ERR no')).pipe(pktLine.decode()).pipe(advertisement())
  t.equal((await once(refused, 'error'))[0].code, 'REMOTE_ERROR')
})

test('unread refs do not stall a chain, and a slow reader of them is no timeout', async (t) => {
  for (const isRead of [false, true]) {
    const socket = replay(manyRefs, { size: 65536, hangUp: false })
    const [listing, fetching] = [advertisement(), negotiator({ timeout: 1000 })]
    pipeAll([socket, ...linksTo(fetching, listing), socket])
    let count = 0
    if (isRead) for await (const ref of listing.refs) if (ref && ++count === 1) await sleep(1500)
    await once(fetching, 'close')
    t.deepEqual([count, socket.received], [isRead ? 12_000 : 0, '0000'])
  }
})

test('a link that is left out is named', async (t) => {
  const noListing = replay(greeting).pipe(pktLine.decode()).pipe(negotiator())
  t.match((await once(noListing, 'error'))[0].message, /advertisement\(\)/)
  const [socket, fetching] = [replay(greeting), negotiator()]
  pipeAll([socket, pktLine.decode(), advertisement(), fetching, socket])
  t.match((await once(fetching, 'error'))[0].message, /pktLine\.encode\(\)/)
})

test('fetchPack has the members of a present-day Duplex', async (t) => {
  const client = fetchPack()
  t.deepEqual([client.closed, client.errored, typeof client.toArray], [false, null, 'function'])
  const [error] = await once(client.destroy(new Error('boom')), 'error')
  t.deepEqual([error.code, error.cause.message], ['CALLBACK_FAILED', 'boom'])
  t.equal((await failureOf(client.refs.toArray())).code, 'CALLBACK_FAILED')
})
