import { Readable } from 'node:stream'
import fc from 'fast-check'
import test from 'tape'
import { pktLine } from '../../index.js'
import { pkt } from '../support/scripted.js'
import { failureOf } from '../support/streams.js'

const through = (items, stream) => Readable.from(items).pipe(stream).toArray()
const decode = (...chunks) =>
  through(
    chunks.map((chunk) => Buffer.from(chunk)),
    pktLine.decode(),
  )

function cut(bytes, sizes) {
  const chunks = []
  for (let at = 0; at < bytes.length;)
    chunks.push(bytes.subarray(at, (at += sizes[chunks.length % sizes.length])))
  return chunks
}

const bytes = (maxLength) => fc.uint8Array({ maxLength }).map((array) => Buffer.from(array))
const packet = fc.oneof(
  fc.record({ type: fc.constant('pkt-line'), data: bytes(300) }, { noNullPrototype: true }),
  fc.constantFrom('pkt-flush', 'pkt-delim', 'pkt-end').map((type) => ({ type, data: null })),
)
const chunking = fc.array(fc.integer({ min: 1, max: 40 }), { minLength: 1 })

test('packets and an unframed pack come back the same under any chunking', async (t) => {
  const survives = async (packets, rest, sizes) => {
    const pack = Buffer.concat([Buffer.from('PACK'), rest])
    const wire = Buffer.concat(
      await through([...packets, { type: 'packfile', data: pack }], pktLine.encode()),
    )
    const got = await decode(...cut(wire, sizes))
    const tail = got.splice(packets.length)
    return (
      JSON.stringify(got) === JSON.stringify(packets) &&
      tail.every(({ type }) => type === 'packfile') &&
      Buffer.concat(tail.map(({ data }) => data)).equals(pack)
    )
  }
  const outcome = await fc.check(
    fc.asyncProperty(fc.array(packet), bytes(100), chunking, survives),
    { seed: 1, numRuns: 300 },
  )
  t.equal(outcome.counterexample, null)
})

test('any bytes give the same packets and the same GitError under any chunking', async (t) => {
  const read = async (chunks) => {
    const seen = []
    try {
      for await (const { type, data } of Readable.from(chunks).pipe(pktLine.decode()))
        seen.push(type === 'packfile' ? data.toString('hex') : `${type} ${data?.toString('hex')};`)
    } catch (error) {
      if (error.name !== 'GitError') throw error
      seen.push(error.code)
    }
    return seen.join('')
  }
  const piece = fc.oneof(
    bytes(6),
    bytes(20).map((data) => pkt(data)),
    fc.constantFrom('0000', '0003', 'PACK', 'ffff', '0008ERR ').map((text) => Buffer.from(text)),
  )
  const agrees = async (pieces, sizes) =>
    (await read([Buffer.concat(pieces)])) === (await read(cut(Buffer.concat(pieces), sizes)))
  const outcome = await fc.check(fc.asyncProperty(fc.array(piece), chunking, agrees), {
    seed: 1,
    numRuns: 500,
  })
  t.equal(outcome.counterexample, null)
})

test('the examples of the specification decode, in either letter case', async (t) => {
  const packets = await decode('0006a\n0005a000Bfoobar\n0004000000010002')
  t.deepEqual(
    packets.map(({ type, data }) => data?.toString() ?? type),
    ['a\n', 'a', 'foobar\n', '', 'pkt-flush', 'pkt-delim', 'pkt-end'],
  )
})

test('data is a slice of the input, not a copy', async (t) => {
  const chunk = Buffer.from('0007abc')
  const [{ data }] = await through([chunk], pktLine.decode())
  chunk[4] = 0x41
  t.equal(data.toString(), 'Abc')
})

test('the longest line passes, and a longer one is refused both ways', async (t) => {
  const encode = (length) =>
    through([{ type: 'pkt-line', data: Buffer.alloc(length) }], pktLine.encode())
  t.equal((await decode(...(await encode(65516))))[0].data.length, 65516)
  t.equal((await failureOf(encode(65517))).code, 'INVALID_ARGUMENT')
  t.equal((await failureOf(decode('fff1'))).code, 'PROTOCOL_ERROR')
})

test('an ERR line, a cut packet and a page of HTML each say what they are', async (t) => {
  const remote = await failureOf(decode(pkt('ERR no \x1b[2Jway\n')))
  t.deepEqual([remote.code, remote.message], ['REMOTE_ERROR', 'remote error: no \\x1b[2Jway'])
  t.equal((await failureOf(decode('0009abc'))).code, 'CONNECTION_CLOSED')
  t.match((await failureOf(decode('<html>Sign in'))).message, /<html>Sign in/)
})
