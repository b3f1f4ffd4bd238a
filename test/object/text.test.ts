import fc from 'fast-check'
import test from 'tape'
import { compareText, decodeText, encodeText } from '../../lib/object/text.js'

const piece = fc.oneof(
  fc.uint8Array({ maxLength: 4 }).map((bytes) => Buffer.from(bytes)),
  fc.string({ unit: 'binary', maxLength: 3 }).map((text) => Buffer.from(text)),
)
const name = fc.array(piece).map((pieces) => Buffer.concat(pieces))

test('any bytes round-trip through a string', async (t) => {
  const roundTrips = (bytes) => encodeText(decodeText(bytes)).equals(bytes)
  t.doesNotThrow(() => fc.assert(fc.property(name, roundTrips), { seed: 1, numRuns: 2000 }))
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
