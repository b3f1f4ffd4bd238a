import { randomBytes } from 'node:crypto'
import { Readable } from 'node:stream'
import test from 'tape'
import { pktLine, sideBand } from '../../index.js'
import { script } from '../support/scripted.js'
import { failureOf } from '../support/streams.js'

const demux = (...items) =>
  Readable.from([script(...items)])
    .pipe(pktLine.decode())
    .pipe(sideBand.demux())
    .toArray()

for (const [mode, longest] of [
  ['side-band', 1000],
  ['side-band-64k', 65520],
]) {
  test(`${mode} fills packets of ${longest} bytes, and gives the data back`, async (t) => {
    const data = randomBytes(200_000)
    const packets = await Readable.from([
      { band: 2, data: 'hello' },
      { band: 1, data },
    ])
      .pipe(sideBand.mux({ mode }))
      .toArray()
    t.equal(Math.max(...packets.map((packet) => 4 + (packet.data?.length ?? 0))), longest)
    const [first, ...rest] = await Readable.from(packets).pipe(sideBand.demux()).toArray()
    t.deepEqual(first, { band: 2, data: Buffer.from('hello') })
    t.ok(Buffer.concat(rest.map((band) => band.data)).equals(data))
  })
}

test('keep-alives are dropped; band 3, an unknown band and a missing flush are errors', async (t) => {
  t.deepEqual(await demux('\x01', '\x01a', null), [{ band: 1, data: Buffer.from('a') }])
  t.equal(
    (await failureOf(demux('\x01a', '\x03out of memory\n'))).message,
    'remote error: out of memory',
  )
  t.equal((await failureOf(demux('\x04a', null))).code, 'PROTOCOL_ERROR')
  t.equal((await failureOf(demux('\x01a'))).code, 'CONNECTION_CLOSED')
})
