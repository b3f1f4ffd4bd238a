import test from 'tape'
import { TreeScanner } from '../../lib/revwalk/tree-scanner.js'
import { TreeCursor } from '../../lib/object/tree.js'
import { seededRandom, treeOf } from '../support/history.js'

const describe = ({ mode, name, id }) => `${mode} ${name} ${id}`

function entriesOf(data) {
  const entries = []
  for (const cursor = new TreeCursor(data, 'sha1'); cursor.next();) entries.push(describe(cursor))
  return entries
}

test('the scanner visits every entry that the previous tree lacked, and few others', (t) => {
  const random = seededRandom(1)
  // Some ids end alike, so that `guessRun` finds runs that are not equal.
  const newId = () =>
    `${random(1e9)}`.padStart(36, 'a') + (random(4) ? 1000 + random(9000) : '0000')
  const files = new Map(Array.from({ length: 200 }, (_, at) => [`f${at}`, ['100644', newId()]]))
  const scanner = new TreeScanner('sha1')
  const totals = { entries: 0, visited: 0, missed: 0, invented: 0 }
  let previous = new Set()
  for (let version = 0; version < 1000; version++) {
    for (let changes = random(4); changes > 0; changes--) {
      const name = `f${random(300)}`
      const id = random(10) === 0 ? (files.get(name)?.[1] ?? newId()) : newId()
      if (random(4) === 0) files.delete(name)
      else files.set(name, [random.pick(['100644', '100755', '40000']), id])
    }
    const data = treeOf(
      ...[...files.keys()].sort().map((name) => files.get(name).toSpliced(1, 0, name)),
    )
    const entries = new Set(entriesOf(data))
    const visited = new Set()
    scanner.scan(data, (entry) => visited.add(describe(entry)))
    totals.entries += entries.size
    totals.visited += visited.size
    for (const entry of entries) if (!previous.has(entry) && !visited.has(entry)) totals.missed++
    for (const entry of visited) if (!entries.has(entry)) totals.invented++
    previous = entries
  }
  t.equal(totals.missed + totals.invented, 0)
  t.ok(totals.visited < totals.entries / 5, `${totals.visited} of ${totals.entries} were visited`)
  t.end()
})
