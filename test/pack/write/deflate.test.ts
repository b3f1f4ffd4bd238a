import { inflateSync } from 'node:zlib'
import test from 'tape'
import { EarlyDeflater } from '../../../lib/pack/write/deflate.js'
import { objectToPack } from '../../../lib/pack/write/object-to-pack.js'
import { incompressibleBytes } from '../../support/packs.js'

const whole = () => objectToPack(0, 'blob', 0, false)
const delta = () => ({ ...whole(), base: whole() })

test('entries of any size inflate to their content', async (t) => {
  const sizes = [...Array(80).keys(), 300, 5000, 8191, 8192, 20_000, 70_000, 300_000]
  const contents = sizes.flatMap((size) => [incompressibleBytes(size), Buffer.alloc(size, 0xff)])
  for (const create of [whole, delta]) {
    const deflater = new EarlyDeflater(undefined)
    const entries = contents.map(create)
    for (const [at, entry] of entries.entries()) await deflater.add(entry, contents[at])
    await deflater.finish()
    const isRight = ({ deflated }, at) =>
      deflated.size === contents[at].length && inflateSync(deflated.data).equals(contents[at])
    t.ok(entries.every(isRight), create.name)
  }
})

test('whole objects fill half of the cache, and deltas the rest', async (t) => {
  const deflater = new EarlyDeflater(0)
  const content = Buffer.alloc(1_000_000)
  const kept = []
  for (const create of [whole, delta]) {
    const entries = Array.from({ length: 50 }, create)
    for (const entry of entries) await deflater.add(entry, content)
    await deflater.finish()
    kept.push(entries.filter(({ deflated }) => deflated).length)
  }
  t.same(kept, [33, 34])
})
