import fc from 'fast-check'
import test from 'tape'
import { GitError } from '../../lib/errors.js'
import { parseCommitSummary } from '../../lib/object/commit.js'
import { IdTable } from '../../lib/object/id-table.js'
import { parseTagSummary } from '../../lib/object/tag.js'
import { TreeCursor } from '../../lib/object/tree.js'
import { git, gitBytes, sampleRepository } from '../support/git.js'
import {
  commit,
  withBytesReplaced,
  incompressibleBytes,
  tag,
  tree,
  TEST_IDENTITY,
} from '../support/packs.js'

const [A, B] = ['a1'.repeat(20), 'b2'.repeat(20)]

function entriesOf(data, format = 'sha1') {
  const entries = []
  for (const entry = new TreeCursor(data, format); entry.next();) {
    entries.push([entry.mode.toString(8).padStart(6, '0'), entry.type, entry.id, entry.name])
  }
  return entries
}

for (const format of ['sha1', 'sha256']) {
  test(`commits, trees and tags read as git reads them (${format})`, async (t) => {
    const dir = sampleRepository({ format })
    const read = (type, name) => gitBytes(dir, ['cat-file', type, name])
    const [root, parent, time] = git(dir, 'log', '-1', '--format=%T %P %ct').split(' ')
    t.same(parseCommitSummary(read('commit', 'main'), format), {
      tree: root,
      parents: [parent],
      time: +time,
    })
    const listed = git(dir, 'ls-tree', 'main').split('\n')
    t.same(
      entriesOf(read('tree', 'main'), format),
      listed.map((line) => line.split(/\s/)),
    )
    const tagged = git(dir, 'rev-parse', 'v1^{}')
    t.same(parseTagSummary(read('tag', 'v1'), format), {
      object: tagged,
      type: 'commit',
      name: 'v1',
    })
  })
}

test('a commit needs only its tree and parents', async (t) => {
  const parse = (text) => parseCommitSummary(Buffer.from(text), 'sha1')
  t.same(parse(`tree ${A.toUpperCase()}\nparent ${B}\n\n`), { tree: A, parents: [B], time: 0 })
  t.equal(parse(`tree ${A}\nauthor ${TEST_IDENTITY}\ncommitter <a> b> 12 +0000\n`).time, 12)
  t.equal(parse(`tree ${A}\nauthor ${TEST_IDENTITY}\ncommitter x <a> -5 +0000\n`).time, 0)
  t.throws(() => parse(`tree ${A}0\n`), /id of its tree/)
  t.throws(() => parse(`tree ${A}\nparent ${B.slice(1)}x\n`), /parent line/)
})

test("a tree's odd modes are read as git reads them, and submodules link to nothing", async (t) => {
  const modes = ['040000', '100664', '120000', '160000', '644']
  const { data } = tree(...modes.map((mode) => [mode, 'a', A]))
  t.same(
    entriesOf(data).map(([, type]) => type),
    ['tree', 'blob', 'blob', null, null],
  )
  t.throws(() => entriesOf(data.subarray(0, -1)), /cut short/)
  t.throws(() => entriesOf(tree(['100644', '', A]).data), /empty name/)
  t.throws(() => entriesOf(tree(['100648', 'a', A]).data), /malformed mode/)
  t.throws(() => entriesOf(tree(['', 'a', A]).data), /malformed mode/)
})

test('parsing a damaged object succeeds or throws a GitError', async (t) => {
  const edits = fc.array(fc.tuple(fc.nat(), fc.constantFrom(0, 10, 32, 48, 255)), { maxLength: 4 })
  const cases = [
    [parseCommitSummary, commit(A, B)],
    [parseTagSummary, tag(A, 'tree')],
    [entriesOf, tree(['100644', 'a', A], ['40000', 'b', B])],
  ]
  for (const [parse, { type, data }] of cases) {
    const parsesOrThrowsGitError = (changes, length) => {
      try {
        return Boolean(parse(withBytesReplaced(data, changes).subarray(0, length), 'sha1'))
      } catch (error) {
        return error instanceof GitError
      }
    }
    t.notOk(
      fc.check(fc.property(edits, fc.nat(300), parsesOrThrowsGitError), { seed: 1, numRuns: 2000 })
        .failed,
      type,
    )
  }
})

test('an id table numbers ids densely as it grows, even if they share a prefix', async (t) => {
  const table = new IdTable('sha1')
  const ids = incompressibleBytes(20 * 5000)
  for (let at = 0; at < ids.length; at += 40) ids.fill(0, at, at + 12)
  const numbers = Array.from({ length: 5000 }, (_, number) => number)
  t.same(
    numbers.map((number) => table.add(ids, number * 20)),
    numbers,
  )
  t.same(
    numbers.map((number) => table.find(ids, number * 20)),
    numbers,
  )
  t.same(
    numbers.map((number) => table.addHex(table.hex(number))),
    numbers,
  )
  t.equal(table.findHex(A), -1)
  t.equal(table.size, 5000)
})
