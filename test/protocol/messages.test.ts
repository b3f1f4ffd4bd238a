// Each message that git sends is decoded, and encoded back to the same bytes.
import { createServer } from 'node:net'
import { Readable } from 'node:stream'
import test from 'tape'
import {
  advertisement,
  capabilities,
  commandRequest,
  commands,
  daemonRequest,
  lsRefs,
  pktLine,
  reportStatus,
  sideBand,
} from '../../index.js'
import { emptyRepository, git, gitBytes, run, sampleRepository } from '../support/git.js'
import { pkt, script } from '../support/scripted.js'
import { listen } from '../support/servers.js'
import { indexWithGit, failureOf, packOf } from '../support/streams.js'

const source = sampleRepository()
const main = git(source, 'rev-parse', 'main')
const v2 = { ...process.env, GIT_PROTOCOL: 'version=2' }
const packetsOf = (bytes, options?) => Readable.from([bytes]).pipe(pktLine.decode(options))
const encode = async (items, encoder) =>
  Buffer.concat(
    await Readable.from(items).pipe(encoder).pipe(pktLine.encode()).toArray(),
  ).toString()

/** What git sends to a server that answers with `answer`, up to `last`. */
async function sentBy(args, answer, last) {
  let bytes = Buffer.alloc(0)
  const port = await listen(
    createServer((socket) => {
      socket.on('error', () => {}).write(answer)
      socket.on('data', (chunk) => {
        bytes = Buffer.concat([bytes, chunk])
        if (last.test(bytes.toString('latin1'))) socket.end()
      })
    }),
  )
  await run('git', args(`git://127.0.0.1:${port}/a b.git`), { cwd: source })
  return { bytes, port }
}

test("the daemon's request and a version 2 request are read one after the other", async (t) => {
  const offer = script('version 2', 'ls-refs', 'server-option', null)
  const { bytes, port } = await sentBy((url) => ['ls-remote', '-h', '-o', 'x', url], offer, /0000$/)
  const from = packetsOf(bytes)
  const requests = await daemonRequest.decode({ from }).toArray()
  const listings = await commandRequest.decode({ from }).toArray()
  t.deepEqual(requests, [
    { service: 'git-upload-pack', path: '/a b.git', host: `127.0.0.1:${port}`, version: 2 },
  ])
  t.deepEqual(listings, [
    {
      command: 'ls-refs',
      capabilities: ['server-option=x'],
      args: ['peel', 'symrefs', 'ref-prefix refs/heads/'],
    },
  ])
  t.deepEqual(await commandRequest.decode({ from }).toArray(), [], 'then the client has hung up')
  t.equal(await encode(requests, daemonRequest.encode()), bytes.toString().split(/00..command/)[0])
  const again = packetsOf(await encode(listings, commandRequest.encode()))
  t.deepEqual(await again.pipe(commandRequest.decode()).toArray(), listings)
})

test("version 2's capabilities are written back by either codec, and take no refs", async (t) => {
  const bytes = gitBytes('.', ['upload-pack', '--advertise-refs', source], '', v2)
  const offered = await packetsOf(bytes).pipe(capabilities.decode()).toArray()
  t.equal(await encode(offered, capabilities.encode()), bytes.toString())
  const server = { version: 2, capabilities: offered }
  t.equal(await encode([], advertisement.encode(server)), bytes.toString())
  const ref = { name: 'refs/heads/main', hash: main, commit: null }
  t.match((await failureOf(encode([ref], advertisement.encode(server)))).message, /lsRefs\.encode/)
  const older = packetsOf(script(`${main} HEAD`, null)).pipe(capabilities.decode())
  t.equal((await failureOf(older.toArray())).code, 'PROTOCOL_ERROR')
})

test('the answer to ls-refs is written back, with peeled tags and an unborn HEAD', async (t) => {
  for (const [dir, objectFormat, count] of [
    [sampleRepository({ format: 'sha256' }), 'sha256', 5],
    [emptyRepository(), 'sha1', 0],
  ]) {
    const request = {
      command: 'ls-refs',
      capabilities: [`object-format=${objectFormat}`],
      args: ['peel', 'symrefs', 'unborn'],
    }
    const input = await encode([request], commandRequest.encode())
    const bytes = gitBytes('.', ['upload-pack', '--stateless-rpc', dir], input, v2)
    const decoder = packetsOf(bytes).pipe(lsRefs.decode({ objectFormat }))
    const refs = await decoder.toArray()
    t.equal(refs.length, count)
    t.equal(await encode(refs, lsRefs.encode(decoder.server)), bytes.toString())
  }
})

test("git's commands and push options are read up to the pack", async (t) => {
  const offer = script(`${main} refs/heads/old\0report-status delete-refs push-options`, null)
  const args = (url) => ['push', '-o', 'a b', url, 'topic', ':refs/heads/old']
  const from = packetsOf((await sentBy(args, offer, /PACK/)).bytes)
  await daemonRequest.decode({ from }).toArray()
  const decoder = commands.decode({ from })
  t.deepEqual(await decoder.toArray(), [
    { name: 'refs/heads/old', from: main, to: null },
    { name: 'refs/heads/topic', from: null, to: git(source, 'rev-parse', 'topic') },
  ])
  t.deepEqual(decoder.request, {
    capabilities: ['report-status', 'push-options'],
    shallow: [],
    pushOptions: ['a b'],
  })
  t.equal((await from.toArray())[0].data.toString(), 'PACK')
})

test('git takes encoded commands, and its report is written back, in bands or not', async (t) => {
  for (const asked of [['report-status'], ['report-status-v2', 'side-band-64k']]) {
    const list = [
      { name: 'refs/heads/main', to: main },
      { name: 'refs/heads/main/a', to: main },
    ]
    const request = await encode(list, commands.encode({ capabilities: asked }))
    const input = Buffer.concat([Buffer.from(request), packOf(source, 'main')])
    const bytes = gitBytes('.', ['receive-pack', '--stateless-rpc', emptyRepository()], input)
    const decoder = packetsOf(bytes).pipe(reportStatus.decode())
    const statuses = await decoder.toArray()
    t.deepEqual([decoder.unpack, statuses.map(({ ok }) => ok)], ['ok', [true, false]])
    const again = await encode(statuses, reportStatus.encode({ capabilities: asked }))
    t.ok(bytes.toString().endsWith(again))
  }
  const rewritten = { name: 'refs/changes/1', from: null, to: main, forced: true }
  const statuses = [{ name: 'refs/for/main', ok: true, rewritten }]
  const packets = Readable.from(statuses).pipe(reportStatus.encode())
  t.deepEqual(await packets.pipe(reportStatus.decode()).toArray(), statuses)
})

test('demux() finds the pack of a real fetch, after the advertisement and NAK', async (t) => {
  const input = script(`want ${main} side-band-64k`, 'deepen 1', null, 'done')
  for (const flags of [[], ['--stateless-rpc']]) {
    const bytes = gitBytes('.', ['upload-pack', ...flags, source], input)
    const bands = await packetsOf(bytes).pipe(sideBand.demux()).toArray()
    const pack = Buffer.concat(bands.flatMap(({ band, data }) => (band === 1 ? data : [])))
    t.equal(git(indexWithGit(pack, undefined, []), 'cat-file', '-t', main), 'commit')
  }
})

test('with passErrors, an ERR line is a packet like any other', async (t) => {
  const [{ data }] = await packetsOf(pkt('ERR no'), { passErrors: true }).toArray()
  t.equal(data.toString(), 'ERR no')
})

test('a cut message, a limit and a newline in a field are errors', async (t) => {
  const zero = '0'.repeat(40)
  const update = `${zero} ${main} refs/heads/a`
  for (const [decoder, bytes, code] of [
    [daemonRequest.decode(), script('git-upload-archive /x'), 'PROTOCOL_ERROR'],
    [capabilities.decode(), script('version 2', 'a'), 'CONNECTION_CLOSED'],
    [commandRequest.decode(), script('command=fetch'), 'CONNECTION_CLOSED'],
    [lsRefs.decode({ limits: { refs: 0 } }), script(`${main} HEAD`, null), 'LIMIT_EXCEEDED'],
    [commands.decode(), script(update), 'CONNECTION_CLOSED'],
    [commands.decode({ limits: { commands: 1 } }), script(update, update, null), 'LIMIT_EXCEEDED'],
    [reportStatus.decode(), script(pkt('\x01', script('unpack ok')), null), 'CONNECTION_CLOSED'],
  ])
    t.equal((await failureOf(packetsOf(bytes).pipe(decoder).toArray())).code, code)

  for (const [encoder, item] of [
    [daemonRequest.encode(), { service: 'git-upload-pack', path: 'a\0b', version: 0 }],
    [capabilities.encode(), 'a\nb'],
    [commandRequest.encode(), { command: 'fetch', capabilities: [], args: ['a\nb'] }],
    [lsRefs.encode(), { name: 'a\nb', hash: main, commit: null }],
    [commands.encode(), { name: 'a\nb', to: main }],
  ])
    t.equal((await failureOf(encoder.end(item).toArray())).code, 'INVALID_ARGUMENT')
})
