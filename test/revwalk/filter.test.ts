import test from 'tape'
import { GitError } from '../../lib/errors.js'
import { parseFilter } from '../../lib/revwalk/filter.js'
import { limitsOf } from '../../lib/limits.js'
import { seededRandom } from '../support/history.js'

const parse = (spec) => parseFilter(spec, limitsOf())

test('a combined filter is as strict as its strictest parts', (t) => {
  t.deepEqual(parse('combine:tree%3A3+blob:limit=2K+combine:tree:2%2Bobject:type=blob'), {
    kinds: ['combine', 'tree', 'blob:limit', 'object:type'],
    types: ['blob'],
    blobLimit: 2048,
    treeDepth: 2,
    sparse: [],
  })
  t.deepEqual(parse('combine:sparse:oid=main%7E1:%C3%A9+sparse:oid=é').sparse, ['main~1:é', 'é'])
  t.deepEqual(parse('blob:none').types, ['commit', 'tree', 'tag'])
  t.end()
})

test('a malformed, unsupported or endless filter is refused', (t) => {
  const malformed = ['', 'blob:nonex', 'blob:limit=', 'blob:limit=-1', 'blob:limit=1t', 'tree:x']
  for (const spec of [...malformed, 'tree', 'object:type=note', 'combine:', 'combine:tree:1+ a']) {
    t.throws(() => parse(spec), /invalid filter/, spec)
  }
  t.throws(() => parse('sparse:path=x'), /not supported/)
  t.throws(() => parse(`${'combine:'.repeat(5000)}tree:1`), /limits\.filters/)
  t.throws(() => parse(`combine:${'tree:1+'.repeat(5000)}tree:1`), /limits\.filters/)
  t.end()
})

test('any text gives a filter or a GitError', (t) => {
  const random = seededRandom(1)
  const words = 'combine: blob:none blob:limit= tree: object:type= blob + % %2B %25 1 k \0 é'.split(
    ' ',
  )
  const outcomes = new Set()
  for (let round = 0; round < 20_000; round++) {
    try {
      const { blobLimit, treeDepth } = parse(random.some(words, 6).join(''))
      outcomes.add(blobLimit >= 0 && treeDepth >= 0 ? 'filter' : 'nonsense')
    } catch (error) {
      outcomes.add(error instanceof GitError ? 'refusal' : error)
    }
  }
  t.deepEqual([...outcomes].sort(), ['filter', 'refusal'])
  t.end()
})
