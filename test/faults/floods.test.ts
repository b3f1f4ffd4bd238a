// With the default limits, and 512 MB. Each flood costs seconds, so only the largest run by
// default.
//   node build/test/faults/floods.test.js all
import { request } from 'node:http'
import { connect } from 'node:net'
import { join } from 'node:path'
import { gzipSync } from 'node:zlib'
import test from 'tape'
import { defaultLimits } from '../../lib/limits.js'
import { emptyRepository, git, sampleRepository } from '../support/git.js'
import { scratch } from '../support/sandbox.js'
import { pkt, script } from '../support/scripted.js'
import { gitHttp } from '../support/servers.js'
import {
  runMemoryCapped,
  checkMemoryCap,
  checkRefusal,
  numberedPktLines,
  writeUntilClosed,
  floodingServer,
} from './floods.js'

const runsAll = process.argv.includes('all')
const sample = sampleRepository()
const main = git(sample, 'rev-parse', 'main')
const [zero, numbered] = ['0'.repeat(40), `${'a'.repeat(32)}########`]
const refAdvertisement = pkt(`${main} refs/heads/main\0report-status delete-refs side-band-64k`)
const advertisements = { 0: refAdvertisement, 2: script('version 2', 'ls-refs', 'fetch', null) }
const folderFor = (operation) =>
  operation === 'clone' ? join(scratch(), 'new') : emptyRepository()

const ref = (filler) => Buffer.concat([`${numbered} refs/heads/########`, filler].map(Buffer.from))
// The most memory is used by those that reach both limits at once.
const costliestLength =
  Math.floor(defaultLimits.messageBytes / defaultLimits.refs) - 5 - ref('').length
const names = {
  short: [ref(''), 'refs'],
  middling: [ref('x'.repeat(costliestLength)), 'refs'],
  long: [ref('x'.repeat(60_000)), 'messageBytes'],
  'long and not ASCII': [ref(`日${'x'.repeat(60_000)}`), 'messageBytes'],
  'long and not UTF-8': [ref(Buffer.alloc(60_000, 0xff)), 'messageBytes'],
}

for (const [operation, version, ...kinds] of [
  ['lsRemote', 2, 'long and not UTF-8'],
  ['clone', 0],
  ['push', 0, 'middling'],
]) {
  for (const kind of runsAll ? Object.keys(names) : kinds) {
    test(`${operation} refuses endless refs whose names are ${kind}`, async (t) => {
      const [line, limit] = names[kind]
      const url = await floodingServer(() => numberedPktLines(advertisements[version], line))
      checkRefusal(t, await runMemoryCapped([operation, url, folderFor(operation), version]), limit)
    })
  }
}

test('a million refs are listed', async (t) => {
  const line = `${numbered} refs/changes/99/########/patch-set-12`
  const url = await floodingServer(() => [
    ...numberedPktLines(refAdvertisement, line, 1e6),
    pkt(null),
  ])
  const outcome = await runMemoryCapped(['lsRemote', url, '', 0])
  t.equal(outcome.message, 'accepted')
  checkMemoryCap(t, outcome)
})

test('a push refuses an endless report', async (t) => {
  const start = script(refAdvertisement, null, pkt('\x01', pkt('unpack ok')))
  const url = await floodingServer(() =>
    numberedPktLines(start, `\x01${String(pkt('ok a')).repeat(1000)}`),
  )
  checkRefusal(t, await runMemoryCapped(['push', url, sample, 0]), 'commands')
})

/** Gigabytes of `line`, in a few megabytes. */
const gzipBomb = (start, line) => [
  gzipSync(start),
  ...Array(1000).fill(gzipSync(Buffer.alloc(line.length * 100, line))),
]

test('a client refuses a gzipped response that expands to gigabytes', async (t) => {
  const { url } = await gitHttp((_, response) => {
    response.setHeader('content-type', 'application/x-git-upload-pack-advertisement')
    response.setHeader('content-encoding', 'gzip')
    const start = script('# service=git-upload-pack', null, refAdvertisement)
    writeUntilClosed(gzipBomb(start, pkt(`${main} refs/heads/${'x'.repeat(60_000)}`)), response)
  })
  checkRefusal(
    t,
    await runMemoryCapped(['clone', url('/repo'), folderFor('clone'), 0]),
    'messageBytes',
  )
})

test('a client refuses an endless line, or endless refs, from a dumb server', async (t) => {
  function* repeated(text) {
    for (const chunk = Buffer.from(text); ;) yield chunk
  }
  const start = `${main}\trefs/heads/日${'x'.repeat(60_000)}`
  for (const [text, limit] of [
    [start, 'lineBytes'],
    [`${start}\n`, 'messageBytes'],
  ]) {
    const { url } = await gitHttp((_, response) => writeUntilClosed(repeated(text), response))
    checkRefusal(t, await runMemoryCapped(['lsRemote', url('/repo'), '', 0]), limit)
  }
})

const command = (filler) => `${zero} ${numbered} refs/heads/########${filler}`
const hello = (service, extra = '') => pkt(`git-${service}-pack /repo\0host=x\0${extra}`)
const fetchV2 = script(hello('upload', '\0version=2\0'), 'command=fetch', Buffer.from('0001'))

for (const [what, [start, line, limit]] of Object.entries({
  wants: [hello('upload'), `want ${numbered}`, 'wants'],
  'wants in version 2': [fetchV2, `want ${numbered}`, 'wants'],
  'haves in version 0': [
    script(hello('upload'), `want ${main}`, null),
    `have ${numbered}`,
    'haves',
  ],
  haves: [fetchV2, `have ${numbered}`, 'haves'],
  commands: [hello('receive'), command('x'.repeat(5)), 'commands'],
  'commands with long names': [hello('receive'), command(`日${'x'.repeat(60_000)}`), '\\w+Bytes'],
})) {
  if (!runsAll && what !== 'commands') continue
  test(`a server refuses endless ${what}`, async (t) => {
    const send = (port) =>
      writeUntilClosed(numberedPktLines(start, line), connect(port, '127.0.0.1'))
    checkRefusal(t, await runMemoryCapped(['daemon', '', sample], send), limit)
  })
}

test('a server refuses a gzipped request that expands to gigabytes', async (t) => {
  const headers = {
    'content-type': 'application/x-git-receive-pack-request',
    'content-encoding': 'gzip',
  }
  const send = (port) =>
    writeUntilClosed(
      gzipBomb(Buffer.alloc(0), pkt(`${zero} ${main} refs/heads/${'x'.repeat(60_000)}`)),
      request(`http://127.0.0.1:${port}/repo/git-receive-pack`, { method: 'POST', headers }),
    )
  checkRefusal(t, await runMemoryCapped(['http', '', sample], send), 'requestBytes')
})
