import { once } from 'node:events'
import { createRequire } from 'node:module'
import { connect } from 'node:net'
import test from 'tape'
import { git, sampleRepository } from '../support/git.js'
import { closedPort, gitDaemon } from '../support/servers.js'
import { indexWithGit, countReachable, objectCount, packOf } from '../support/streams.js'

const require = createRequire(import.meta.url)
const through = require('through')
const gitclient = require('../../lib/compat/git-fetch-pack.js')()
const transports = {
  ours: require('../../lib/compat/git-transport-protocol.js'),
  'the old': require('git-transport-protocol'),
}

const source = sampleRepository()
const daemon = await gitDaemon()
const wantMain = (ref, ready) => setImmediate(ready, ref.name === 'refs/heads/main')

/** The old README's program. */
async function oldProgram(transport, ...args) {
  const tcp = connect({ host: '127.0.0.1', port: daemon.port })
  const client = gitclient(daemon.url(source), ...args)
  const [refs, chunks] = [[], []]
  client.refs.on('data', (ref) => refs.push(ref))
  client.pipe(transport(tcp)).pipe(client)
  client.pack.pipe(through((chunk) => chunks.push(chunk)))
  await Promise.all([once(client.pack, 'end'), once(tcp, 'close')])
  return { refs, pack: Buffer.concat(chunks) }
}

/** Like git-walk-refs: it emits without being read, and the common commits are written to it. */
function walk(hashes, written) {
  const stream = through((hash) => written.push(hash))
  process.nextTick(() =>
    [...hashes.map((hash) => ({ hash })), null].forEach((item) => stream.queue(item)),
  )
  return stream
}

for (const [name, transport] of Object.entries(transports)) {
  test(`with ${name} transport, an old program lists, clones and fetches`, async (t) => {
    const { refs } = await oldProgram(transport)
    t.deepEqual(refs.at(-1), {
      name: 'refs/tags/v1',
      hash: git(source, 'rev-parse', 'v1'),
      commit: git(source, 'rev-parse', 'v1^{}'),
    })

    for (const capabilities of [undefined, [], ['side-band', 'multi_ack']]) {
      const { pack } = await oldProgram(transport, wantMain, null, capabilities)
      t.equal(countReachable(indexWithGit(pack), refs[0].hash), countReachable(source, 'main'))
    }

    const haves = git(source, 'rev-list', 'main~2').split('\n')
    const { pack } = await oldProgram(transport, wantMain, walk(haves, []))
    t.equal(objectCount(pack), countReachable(source, 'main', '^main~2'))
    t.doesNotThrow(() =>
      indexWithGit(pack, indexWithGit(packOf(source, 'main~2')), ['--fix-thin', '--strict']),
    )
  })
}

test('an endless have stream receives the common commits, and is ended', async (t) => {
  const written = []
  const common = git(source, 'rev-parse', 'main~1')
  const stream = through(
    (hash) => written.push(hash),
    () => written.push('end'),
  )
  for (let index = 0; index < 100; index++)
    process.nextTick(() => stream.queue({ hash: index ? String(index).padStart(40, 'f') : common }))
  await oldProgram(transports.ours, wantMain, stream)
  t.deepEqual(written, [common, 'end'])
})

test('the old client works over our transport', async (t) => {
  const client = require('git-fetch-pack')(daemon.url(source))
  const names = []
  client.refs.on('data', (ref) => names.push(ref.name))
  const tcp = connect(daemon.port, '127.0.0.1')
  client.pipe(transports.ours(tcp)).pipe(client)
  await once(tcp, 'close')
  t.ok(names.includes('refs/heads/topic'))
})

test("a failure of the socket or of the server arrives on the client's one listener", async (t) => {
  for (const [port, words] of [
    [await closedPort(), /ECONNREFUSED/],
    [daemon.port, /not exported/],
  ]) {
    const client = gitclient({ hostname: '127.0.0.1', pathname: '/none' })
    client.pipe(transports.ours(connect(port, '127.0.0.1'))).pipe(client)
    t.match((await once(client, 'error'))[0].message, words)
  }
})
