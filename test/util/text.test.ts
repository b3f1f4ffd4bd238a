import fc from 'fast-check'
import test from 'tape'
import { compareText, decodeText, encodeText } from '../../lib/util/text.js'

const piece = fc.oneof(
  fc.uint8Array({ maxLength: 4 }).map((bytes) => Buffer.from(bytes)),
  fc.string({ unit: 'binary', maxLength: 3 }).map((text) => Buffer.from(text)),
)
const name = fc.array(piece).map((pieces) => Buffer.concat(pieces))

test('any bytes round-trip through a string', async (t) => {
  const roundTrips = (bytes) => encodeText(decodeText(bytes)).equals(bytes)
  t.doesNotThrow(() => fc.assert(fc.property(name, roundTrips), { seed: 1, numRuns: 2000 }))
})

test('only the bytes that are no part of a character are escaped', async (t) => {
  const edges = fc.constantFrom(
    0x41,
    0x80,
    0x8f,
    0x90,
    0x9f,
    0xa0,
    0xbf,
    0xc1,
    0xc2,
    0xe0,
    0xed,
    0xf0,
    0xf4,
    0xf5,
  )
  const agrees = (list) => {
    const bytes = Buffer.from([...list, 0xff])
    const text = decodeText(bytes)
    return (
      encodeText(text).equals(bytes) &&
      text.replace(/[\udc80-\udcff]/gu, '') === bytes.toString().replaceAll('\ufffd', '')
    )
  }
  t.doesNotThrow(() => fc.assert(fc.property(fc.array(edges), agrees), { seed: 1, numRuns: 5000 }))
})

test('names sort as their bytes do', async (t) => {
  const agrees = (stem, ...ends) => {
    const [a, b] = ends.map((end) => Buffer.concat([stem, end]))
    return Math.sign(compareText(decodeText(a), decodeText(b))) === Buffer.compare(a, b)
  }
  t.doesNotThrow(() =>
    fc.assert(fc.property(name, piece, piece, agrees), { seed: 1, numRuns: 5000 }),
  )
})
