import { createHash } from 'node:crypto'
import { writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { Readable } from 'node:stream'
import test from 'tape'
import { transport } from '../../index.js'
import { addCommits, emptyRepository, git, gitBytes, sampleRepository } from '../support/git.js'
import { editedGit, pkt, replay, script, withoutCapabilities } from '../support/scripted.js'
import { gitDaemon, gitHttp, httpBackend } from '../support/servers.js'
import {
  indexWithGit,
  countReachable,
  fetchPackFrom,
  objectCount,
  packOf,
} from '../support/streams.js'

const source = sampleRepository()
const id = (revision) => git(source, 'rev-parse', revision)
const unknown = (seed) => createHash('sha1').update(String(seed)).digest('hex')
const unknowns = (count) => Array.from({ length: count }, (_, index) => unknown(index))
const [daemon, http] = [await gitDaemon(), await gitHttp()]
const lacking = (...names) =>
  editedGit('upload-pack', source, { edit: withoutCapabilities(...names) })

/** Fetches from a real server, and gives what the client sent too. */
async function traced(url, options) {
  const sent = []
  const trace = (line) => line.includes('git>') && sent.push(line.split('git> ')[1].trim())
  return { ...(await fetchPackFrom(url, options, { trace })), sent }
}

/** Smart HTTP whose advertisement lacks some capabilities; blanks keep the lengths right. */
const httpLacking = (...names) =>
  gitHttp((request, response) => {
    if (request.method === 'POST') return httpBackend(request, response)
    let text = gitBytes('.', [
      'upload-pack',
      '--stateless-rpc',
      '--advertise-refs',
      source,
    ]).toString()
    for (const name of names) text = text.replace(name, ' '.repeat(name.length))
    response.setHeader('content-type', 'application/x-git-upload-pack-advertisement')
    return response.end(script('# service=git-upload-pack\n', null, Buffer.from(text)))
  })

for (const missing of [
  [],
  ['no-done'],
  ['multi_ack_detailed'],
  ['multi_ack_detailed', 'multi_ack'],
  ['side-band-64k'],
  ['side-band-64k', 'side-band', 'ofs-delta'],
]) {
  test(`negotiates with a server that lacks [${missing}], stateful and stateless`, async (t) => {
    const common = git(source, 'rev-list', 'main~10').split('\n')
    for (const have of [
      [...unknowns(40), ...common, ...unknowns(200).slice(40)],
      common.slice(0, 1),
      unknowns(20),
    ]) {
      const expected = countReachable(source, 'main', ...(have.length === 20 ? [] : ['^main~10']))
      const stateful = lacking(...missing)
      for (const peer of [stateful, (await httpLacking(...missing)).url(source)]) {
        const { errors, pack } = await fetchPackFrom(peer, { want: ['main'], have, version: 0 })
        t.deepEqual([errors, objectCount(pack)], [[], expected])
      }
      const asked = stateful.record.received.split('\n')[0].split(' ')
      t.deepEqual(
        missing.filter((name) => asked.includes(name)),
        [],
        'only what was advertised is asked for',
      )
    }
  })
}

for (const [name, server] of Object.entries({ daemon, http })) {
  for (const version of [0, 2]) {
    const endless = (first) => {
      const have = {
        pulled: 0,
        told: [],
        isClosed: false,
        common: (hash) => have.told.push(hash),
        *[Symbol.iterator]() {
          try {
            for (;;) yield { hash: first[have.pulled++] ?? unknown(have.pulled) }
          } finally {
            have.isClosed = true
          }
        },
      }
      return have
    }

    test(`${name}, v${version}: stops pulling haves once the server is ready`, async (t) => {
      const have = endless([...unknowns(20), id('main~1')])
      const { pack } = await fetchPackFrom(server.url(source), { version, want: ['main'], have })
      t.equal(objectCount(pack), countReachable(source, 'main', '^main~1'))
      t.deepEqual([have.pulled, have.told, have.isClosed], [16 + 32, [id('main~1')], true])
    })

    test(`${name}, v${version}: gives up after 256 haves in vain, but only once one is common`, async (t) => {
      const dir = sampleRepository()
      addCommits(dir, 1, { branch: 'unrelated' })
      const have = endless([...unknowns(600), git(dir, 'rev-parse', 'main~1')])
      const { pack } = await fetchPackFrom(server.url(dir), {
        version,
        want: ['main', 'unrelated'],
        have,
      })
      t.equal(objectCount(pack), countReachable(dir, 'main', 'unrelated', '^main~1'))
      t.equal(have.pulled, name === 'daemon' && version === 0 ? 624 + 256 : 1008 + 1024)
    })
  }
}

test('thousands of acknowledged haves in one round do not deadlock on full pipes', async (t) => {
  const dir = emptyRepository()
  addCommits(dir, 6000)
  const have = git(dir, 'rev-list', 'main~1').split('\n')
  const { pack } = await fetchPackFrom(editedGit('upload-pack', dir), {
    want: ['main'],
    have,
    firstWindow: 5000,
  })
  t.equal(objectCount(pack), countReachable(dir, 'main', '^main~1'))
})

test('a thin pack comes only when asked for', async (t) => {
  const options = { want: ['main'], have: () => Readable.from([id('main~1')]) }
  const base = () => indexWithGit(packOf(source, 'main~1'))
  const [whole, thin] = [
    await traced(daemon.url(source), { ...options, have: options.have() }),
    await traced(daemon.url(source), { ...options, have: options.have(), thin: true }),
  ]
  t.doesNotThrow(() => indexWithGit(whole.pack, base()))
  t.throws(() => indexWithGit(thin.pack, base()), /unresolved delta/)
})

test('version 2 lists only the prefixes that the wants need, and passes on options', async (t) => {
  const { refs, sent, progress } = await traced(daemon.url(source), {
    want: ['refs/heads/t*'],
    serverOptions: ['a=b c'],
    quiet: true,
    ofsDelta: false,
  })
  t.deepEqual(
    refs.map((ref) => ref.name),
    ['HEAD', 'refs/heads/topic'],
  )
  t.deepEqual(
    ['ref-prefix refs/heads/t', 'server-option=a=b c', 'no-progress', 'ofs-delta'].map((line) =>
      sent.includes(line),
    ),
    [true, true, true, false],
  )
  t.equal(progress, '')
})

test('a ref wanted by name follows the server if it moves after the listing', async (t) => {
  const dir = sampleRepository()
  git(dir, 'config', 'uploadpack.allowRefInWant', 'true')
  let moved
  const plan = () => ((moved = addCommits(dir, 1)), { want: ['refs/heads/main'] })
  const { client, pack, sent } = await traced(http.url(dir), { plan })
  t.ok(sent.includes('want-ref refs/heads/main'))
  t.deepEqual(client.wanted, [{ name: 'refs/heads/main', hash: moved, commit: null }])
  t.equal(git(indexWithGit(pack), 'cat-file', '-t', moved), 'commit')
})

test('a shallow server says where its history is cut', async (t) => {
  const dir = sampleRepository()
  const boundary = git(dir, 'rev-parse', 'main~12')
  writeFileSync(join(dir, 'shallow'), `${boundary}\n`)
  for (const version of [0, 2])
    t.deepEqual(
      (await fetchPackFrom(daemon.url(dir), { version, want: ['main'] })).client.shallow,
      [boundary],
    )
})

test('what the server cannot do is an error before anything is sent', async (t) => {
  for (const [missing, options, words] of [
    ['shallow', { depth: 1 }, /'shallow'/],
    ['deepen-since', { deepenSince: 1 }, /'deepen-since'/],
    ['deepen-not', { deepenNot: ['v1'] }, /'deepen-not'/],
    ['deepen-relative', { depth: 1, deepenRelative: true }, /'deepen-relative'/],
    ['', { serverOptions: ['x'] }, /version 2/],
    ['', { want: [id('main~7')] }, /unadvertised object/],
    ['', { objectFormat: 'sha256' }, /same object format/],
  ]) {
    const peer = lacking(missing)
    const { error } = await fetchPackFrom(peer, { want: ['main'], ...options })
    t.deepEqual(
      [error.code, words.test(error.message), peer.record.received],
      ['UNSUPPORTED', true, ''],
    )
  }
})

test('a server that cannot filter sends everything, with a warning', async (t) => {
  const { pack, progress } = await fetchPackFrom(daemon.url(source), {
    want: ['main'],
    filter: 'blob:none',
  })
  t.equal(objectCount(pack), countReachable(source, 'main'))
  t.match(progress, /filtering not recognized/)
})

test("the caller's mistakes are named", async (t) => {
  for (const [options, code] of [
    [{ want: ['nope'] }, 'NOT_FOUND'],
    [{ depth: -1 }, 'INVALID_ARGUMENT'],
    [{ depth: 1, deepenSince: 5 }, 'INVALID_ARGUMENT'],
    [{ have: ['main'] }, 'INVALID_ARGUMENT'],
    [{ deepenNot: ['v1\ndone'] }, 'INVALID_ARGUMENT'],
    [{ want: [unknown(1)] }, 'REMOTE_ERROR'],
  ])
    t.equal(
      (await fetchPackFrom(daemon.url(source), { want: ['main'], ...options })).error.code,
      code,
    )
})

test('a server that answers version 0 to a request for 2 hears nothing until it has finished', async (t) => {
  const peer = editedGit('upload-pack', source, {
    edit: (packet) => (
      packet.type === 'pkt-flush' && (peer.receivedEarly ??= peer.record.received),
      packet
    ),
  })
  const { client, pack } = await fetchPackFrom(peer, { want: ['main'], version: 2 })
  t.deepEqual(
    [client.server.version, peer.receivedEarly, objectCount(pack)],
    [0, '', countReachable(source, 'main')],
  )
})

test('a server that refuses clients without multi_ack is satisfied', async (t) => {
  const { sent } = await traced(http.url(source), { want: ['main'], version: 0 })
  t.ok(sent[0].split(' ').includes('multi_ack'))
})

const pack = packOf(source, 'v1')
const greeting = script(`${id('v1')} refs/tags/v1\0side-band-64k`, null, 'NAK')
const fetchScripted = (...items) =>
  fetchPackFrom(transport(replay(script(greeting, ...items))), { want: ['v1'] })

test('keep-alives are ignored, and progress is mended and made harmless', async (t) => {
  const snowman = Buffer.from('☃')
  const got = await fetchScripted(
    '\x01',
    pkt('\x02a', snowman.subarray(0, 1)),
    pkt('\x01', pack.subarray(0, 2)),
    '\x01',
    pkt('\x02', snowman.subarray(1), '\r\x1b]0;x\x07\u009b\n'),
    pkt('\x01', pack.subarray(2)),
    null,
  )
  t.ok(got.packEnded && got.pack.equals(pack))
  t.equal(got.progress, 'a☃\r\\x1b]0;x\\x07\\x9b\n')
})

test('band 3, a damaged pack and a short one are errors, never an end', async (t) => {
  const damaged = Buffer.from(pack).fill(0, 100, 101)
  for (const [items, code] of [
    [[pkt('\x01', pack.subarray(0, 50)), '\x03disk on fire'], 'REMOTE_ERROR'],
    [[pkt('\x01', damaged), null], 'CORRUPT_PACK'],
    [[pkt('\x01', pack.subarray(0, -1)), null], 'CORRUPT_PACK'],
    [[null], 'CORRUPT_PACK'],
  ]) {
    const { errors, packEnded } = await fetchScripted(...items)
    t.deepEqual([errors.map((error) => error.code), packEnded], [[code], false])
  }
})
