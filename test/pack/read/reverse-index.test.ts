import test from 'tape'
import { encodePackIndex, PackIndex } from '../../../lib/pack/idx.js'
import { buildReverseIndex } from '../../../lib/pack/read/reverse-index.js'
import { seededRandom } from '../../support/history.js'
import { incompressibleBytes } from '../../support/packs.js'

test('clustered ids are found, and offsets past 4 GiB are ranked', async (t) => {
  const random = seededRandom(1)
  const count = 20_000
  const ids = incompressibleBytes(count * 20)
  for (let entry = 0; entry < count / 2; entry++)
    ids.fill(entry % 2 ? 0xff : 7, entry * 20, entry * 20 + 4)
  let end = 12
  const offsets = Array.from(
    { length: count },
    () => (end += 1 + random(random(50) ? 40 : 2 ** 28)),
  )
  const bytes = await encodePackIndex(
    { count, ids, offsets, crcs: offsets.map(() => 0) },
    '0'.repeat(40),
    'sha1',
  )
  const index = new PackIndex(bytes, 'sha1', 'index')
  const order = await buildReverseIndex(index, end + 1)
  t.ok(end > 2 ** 33)
  t.ok(
    offsets.every(
      (offset, rank) => order.offsets[rank] === offset && order.rankAt(offset) === rank,
    ),
  )
  t.ok(offsets.every((_, rank) => order.ranks[index.find(ids, rank * 20)] === rank))
  t.ok(offsets.slice(1).every((_, rank) => index.find(ids, rank * 20 + 1) === -1))
})
