import { createHash } from 'node:crypto'
import test from 'tape'
import { IdTable, nextCapacity } from '../../lib/object/id-table.js'

test('a table grows straight to the expected size only if that is near its real size', (t) => {
  t.equal(nextCapacity(1024, 4e9), 2048)
  t.equal(nextCapacity(1024, 30_000), 65_536)
  t.equal(nextCapacity(1024, 10), 2048)
  t.end()
})

test('ids keep their numbers, whatever the expected size', (t) => {
  const ids = Array.from({ length: 5000 }, (_, at) => createHash('sha1').update(`${at}`).digest())
  for (const expected of [0, 100, 5000, 4e9]) {
    const table = new IdTable('sha1', expected)
    for (const id of ids) table.add(id)
    t.ok(
      ids.every((id, at) => table.find(id) === at),
      `${expected}`,
    )
  }
  t.end()
})
