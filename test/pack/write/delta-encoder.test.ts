import test from 'tape'
import { encodeDelta, indexBase, mayFit } from '../../../lib/pack/write/delta-encoder.js'
import { applyDelta } from '../../../lib/pack/delta.js'
import { TimeSlicer } from '../../../lib/util/time-slicer.js'
import { seededRandom } from '../../support/history.js'

const slicer = new TimeSlicer()
const diff = async (base, target, maxSize = Infinity) =>
  encodeDelta(await indexBase(base, slicer), target, maxSize, slicer)
const noise = (random, length, alphabet = 256) => Buffer.alloc(length).map(() => random(alphabet))

test('a delta rebuilds its target, and is returned only if it is within the size allowed', async (t) => {
  const random = seededRandom(1)
  let wrong = 0
  for (let round = 0; round < 300; round++) {
    const size = random(random.pick([1, 40, 3000, 200_000]))
    const base = noise(random, size, random.pick([1, 2, 256]))
    const slice = () => base.subarray(random(size)).subarray(0, random(size + 1))
    const piece = () => (random(2) ? slice() : noise(random, random(300)))
    const target = Buffer.concat(Array.from({ length: random(8) }, piece))
    if (target.length === 0) continue
    const delta = await diff(base, target)
    if (!applyDelta(base, delta, Buffer.alloc).equals(target)) wrong++
    if ((await diff(base, target, delta.length - 1)) !== null) wrong++
    if ((await diff(base, target, delta.length + 32))?.length !== delta.length) wrong++
  }
  t.equal(wrong, 0)
})

test('words that are equal only as floating-point numbers do not match', async (t) => {
  const base = Buffer.concat([noise(seededRandom(3), 64), Buffer.alloc(64)])
  for (let at = 64; at < base.length; at++) {
    const target = Buffer.from(base).fill(0x80, at, at + 1)
    if (!applyDelta(base, await diff(base, target), Buffer.alloc).equals(target)) t.fail(`at ${at}`)
  }
  t.pass('0 and -0 differ')
})

test('samples rule out a base that shares little, and keep one that gives a delta', async (t) => {
  const random = seededRandom(4)
  const outcomes = { kept: 0, ruledOut: 0 }
  for (let round = 0; round < 50; round++) {
    const base = noise(random, 2000 + random(30_000))
    const index = await indexBase(base, slicer)
    const sharing = (percent) =>
      Buffer.concat(
        Array.from({ length: 40 }, () =>
          random(100) < percent
            ? base.subarray(random(base.length - 200)).subarray(0, 200)
            : noise(random, 200),
        ),
      )
    if (mayFit(index, sharing(75), 4000)) outcomes.kept++
    if (!mayFit(index, sharing(2), 4000)) outcomes.ruledOut++
  }
  t.same(outcomes, { kept: 50, ruledOut: 50 })
})

test('a small edit far into a large base makes a small delta', async (t) => {
  const base = noise(seededRandom(2), 17_000_000)
  const target = Buffer.concat([
    base.subarray(16_900_003),
    Buffer.from('new'),
    base.subarray(5, 999),
  ])
  const delta = await diff(base, target)
  t.ok(delta.length < 64, `${delta.length} bytes`)
  t.ok(applyDelta(base, delta, Buffer.alloc).equals(target))
})

test('in repetitive text a long match replaces the short ones before it', async (t) => {
  const lines = Array.from(
    { length: 60 },
    (_, line) => `line ${line} of a file that changes little`,
  )
  const base = Buffer.from(lines.join('\n'))
  let total = 0
  for (let line = 1; line < 58; line++) {
    const delta = await diff(base, Buffer.from(lines.toSpliced(line, 1).join('\n')))
    total += delta.length
  }
  // Two copies take 12 bytes. Keeping every first match would take 33 on average.
  t.ok(total / 57 < 16, `${total / 57} bytes on average`)
})
