import fc from 'fast-check'
import test from 'tape'
import {
  formatCommit,
  formatTag,
  formatTree,
  parseCommit,
  parseTag,
  parseTree,
} from '../../entries/content.js'
import { GitError } from '../../index.js'
import { git, gitBytes } from '../support/git.js'
import { linesOf, mutate, seededRandom, treeOf } from '../support/history.js'
import { author, codeOf, lsTree, variedRepository } from './support.js'

const codecs = {
  commit: [parseCommit, formatCommit],
  tag: [parseTag, formatTag],
  tree: [parseTree, formatTree],
}

for (const format of ['sha1', 'sha256']) {
  test(`git's objects are parsed, and formatted to the same bytes, in ${format}`, async (t) => {
    const dir = variedRepository(format)
    const id = (revision) => git(dir, 'rev-parse', revision)
    const read = (type, revision) => gitBytes(dir, ['cat-file', type, revision])
    const objects = linesOf(git(dir, 'cat-file', '--batch-check', '--batch-all-objects'))
    const changed = objects.filter((line) => {
      const [hash, type] = line.split(' ')
      if (type === 'blob') return false
      const data = read(type, hash)
      const parsed = JSON.parse(JSON.stringify(codecs[type][0](data, format)))
      return !codecs[type][1](type === 'tree' ? parsed.reverse() : parsed).equals(data)
    })
    t.deepEqual(changed, [])
    t.deepEqual(
      parseTree(read('tree', 'main'), format),
      lsTree(dir, 'main').map(({ path, ...rest }) => ({ name: path, ...rest })),
    )
    const committer = { ...author, time: 1700000100 }
    t.deepEqual(parseCommit(read('commit', 'main')), {
      ...{ tree: id('main^{tree}'), parents: [id('main~')], author: committer, committer },
      ...{ headers: [], message: 'Change\n' },
    })
    t.deepEqual(parseTag(read('tag', 'v1')), {
      ...{ object: id('main~'), type: 'commit', name: 'v1', tagger: author },
      ...{ headers: [], message: 'One\n' },
    })
  })
}

const ID = 'a'.repeat(40)
const who = 'Ren\xe9 <r@example.com> 1 -0130'
const samples = {
  commit: `tree ${ID}\nparent ${ID}\nauthor ${who}\ncommitter ${who}\nencoding latin1\ngpgsig one\n \n two\n\ncaf\xe9`,
  tag: `object ${ID}\ntype tree\ntag v\xff\ntagger ${who}\n\nText\n\n-----BEGIN SSH SIGNATURE-----\n`,
}
const bytes = (text) => Buffer.from(text, 'latin1')

test('other headers keep their order and their lines', async (t) => {
  const { headers, raw } = parseCommit(bytes(samples.commit))
  t.deepEqual(headers, [
    ['encoding', 'latin1'],
    ['gpgsig', 'one\n\ntwo'],
  ])
  t.equal(raw, undefined)
})

test('a damaged commit or tag is refused, or else comes back as the same bytes', async (t) => {
  const random = seededRandom(1)
  const inserted = fc.constantFrom('\n', '\n\n', '\n ', ' ', '<', '>', '\0', '0', 'parent ', 'A')
  for (const [type, text] of Object.entries(samples)) {
    const [parse, format] = codecs[type]
    const edits = fc.sample(fc.tuple(fc.nat(text.length), fc.nat(3), inserted), {
      seed: 1,
      numRuns: 1000,
    })
    const damaged = edits.flatMap(([at, removed, piece]) => [
      bytes(text.slice(0, at) + piece + text.slice(at + removed)),
      mutate(bytes(text), random),
    ])
    const outcomes = damaged.map((data) => {
      try {
        return format(parse(data)).equals(data) ? 'same' : data.toString()
      } catch (error) {
        return error instanceof GitError ? error.code : error
      }
    })
    t.deepEqual([...new Set(outcomes)].sort(), ['INVALID_OBJECT', 'same'], type)
  }
})

test('an irregular object that is changed is written in the regular way', async (t) => {
  const parsed = parseCommit(bytes(`tree ${ID}\nauthor A<a> 01 +0000\ncommitter B <b>\n`))
  t.equal(
    String(formatCommit({ ...parsed, message: 'New\n' })),
    `tree ${ID}\nauthor A <a> 1 +0000\ncommitter B <b> 0 +0000\n\nNew\n`,
  )
  const data = treeOf(['100664', 'a', ID], ['040000', 'b', ID])
  const [file, folder] = parseTree(data)
  t.deepEqual([file.mode, folder.mode], ['100644', '040000'])
  t.deepEqual(formatTree([file, folder]), data)
  t.deepEqual(formatTree([{ ...file, mode: '100755' }]), treeOf(['100755', 'a', ID]))
})

test('fields that would make a malformed object are refused', async (t) => {
  const commit = { tree: ID, parents: [], author, committer: author, message: '' }
  const tag = { object: ID, type: 'commit', name: 'v1', tagger: author, message: '' }
  const entry = { name: 'a', mode: '100644', hash: ID }
  const calls = [
    ...[
      { tree: 'abc' },
      { tree: null },
      { parents: undefined },
      { parents: [`${ID}\nx`] },
      { author: undefined },
      { committer: { ...author, name: 'a\nb' } },
      { message: undefined },
      { headers: [['two words', '']] },
      { headers: [['name', 'a\0']] },
      { headers: [['name', 1]] },
    ].map((change) => () => formatCommit({ ...commit, ...change })),
    ...[{ object: '' }, { type: 'note' }, { name: 'a\nb' }].map(
      (change) => () => formatTag({ ...tag, ...change }),
    ),
    ...[
      { name: '' },
      { name: 'a\0' },
      { mode: 0o100644 },
      { hash: undefined },
      { hash: 'a'.repeat(64) },
    ].map((change) => () => formatTree([entry, { ...entry, name: 'b', ...change }])),
    () => parseCommit({ type: 'commit', data: Buffer.alloc(0) }),
  ]
  for (const call of calls) t.equal(await codeOf(call), 'INVALID_ARGUMENT')
  t.equal(await codeOf(() => parseTree(formatTree([entry]), 'sha256')), 'INVALID_OBJECT')
})
