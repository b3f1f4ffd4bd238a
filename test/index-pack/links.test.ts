import fc from 'fast-check'
import test from 'tape'
import { applyDelta } from '../../lib/pack/delta.js'
import { emptyRepository, fsck, git, sampleRepository } from '../support/git.js'
import { storePack } from '../support/indexing.js'
import {
  blob,
  buildPack,
  commit,
  delta,
  idOf,
  incompressibleBytes,
  object,
  tag,
  tree,
  TEST_IDENTITY,
} from '../support/packs.js'
import { indexWithGit, failureOf, packOf } from '../support/streams.js'

const absent = (seed) => incompressibleBytes(20, seed).toString('hex')
const file = blob('content')
const root = tree(['100644', 'file', idOf(file)])
const outsideOf = async (entries) => [
  ...(await storePack(buildPack(entries), { links: true })).links.externalObjects(),
]

test('the links list the objects in the pack, external objects and missing parents', async (t) => {
  const folder = tree(
    ['100644', 'a', absent(1)],
    ['40000', 'b', absent(2)],
    ['160000', 'c', absent(3)],
  )
  const first = commit(idOf(folder), absent(4))
  const second = commit(absent(2), idOf(first))
  const { links } = await storePack(buildPack([folder, first, second, tag(absent(5), 'tag')]), {
    links: true,
  })
  t.same(
    [...links.externalObjects()],
    [
      { id: absent(1), type: 'blob' },
      { id: absent(2), type: 'tree' },
      { id: absent(5), type: 'tag' },
    ],
  )
  t.same([...links.missingParents()], [{ commit: idOf(first), parent: absent(4) }])
  t.same(
    [idOf(folder), absent(1), absent(9)].map((id) => links.typeOf(id)),
    ['tree', null, null],
  )
})

test('a complete history has no external links', async (t) => {
  const { links } = await storePack(packOf(sampleRepository(), 'main', 'topic', 'v1'), {
    links: true,
  })
  t.same([...links.externalObjects(), ...links.missingParents()], [])
})

test('a link to an object of another type is refused', async (t) => {
  for (const liar of [
    tree(['40000', 'a', idOf(file)]),
    commit(idOf(file)),
    commit(idOf(root), idOf(root)),
    tag(idOf(file), 'tree'),
  ]) {
    t.match(
      (await failureOf(outsideOf([file, root, liar]))).message,
      /treats \w+ as a \w+ and as a/,
    )
  }
})

test('a delta cannot hide a link by copying from the middle of an entry', async (t) => {
  const base = tree(['100644', 'x 40000 hidden', absent(1)])
  const copy = { base: 0, data: delta(base.data.length, [9, base.data.length - 9]) }
  t.match((await failureOf(outsideOf([base, copy]))).message, /as a blob and as a tree/)
})

test('trees that come as deltas have the links that they have when whole', async (t) => {
  const WIDTH = 29
  const base = tree(...'abcdefgh'.split('').map((name) => ['100644', name, absent(name)]))
  // Every entry has one width, so runs that keep their alignment form a tree, mostly of new ids.
  const run = fc.tuple(fc.nat(3), fc.integer({ min: 1, max: 4 * WIDTH }), fc.boolean())
  const dir = emptyRepository()
  const agree = async (steps) => {
    const [whole, deltas] = [[base], [base]]
    for (const runs of steps) {
      const { data } = whole.at(-1)
      let size = 0
      const instructions = [...runs, [0, 8 * WIDTH, false]].map(([row, wanted, isInserted]) => {
        const from = row * WIDTH + (size % WIDTH)
        const length = Math.min(wanted, data.length - size, data.length - from)
        size += length
        return isInserted ? data.subarray(from, from + length) : [from, length]
      })
      const change = delta(data.length, ...instructions, data.subarray(size))
      deltas.push({ base: whole.length - 1, data: change })
      whole.push(object('tree', applyDelta(data, change, Buffer.alloc)))
    }
    const [expected, found] = await Promise.all(
      [whole, deltas].map(async (entries) => {
        const { links } = await storePack(buildPack(entries), { dir, links: true })
        return [...links.externalObjects()]
          .map(({ id }) => id)
          .sort()
          .join()
      }),
    )
    return found === expected
  }
  const property = fc.asyncProperty(fc.array(fc.array(run), { minLength: 1 }), agree)
  const outcome = await fc.check(property, { seed: 11, numRuns: 40 })
  t.notOk(outcome.failed, fc.defaultReportMessage(outcome))
})

test('strict requires every linked object to exist, except from shallow commits and promisor packs', async (t) => {
  const dir = indexWithGit(buildPack([file]))
  const strictly = (entries, options?) =>
    storePack(buildPack(entries), { dir, strict: true, ...options })
  const orphan = commit(idOf(root), absent(1))
  t.equal((await failureOf(strictly([root, orphan]))).code, 'MISSING_OBJECT')
  t.equal((await failureOf(strictly([commit(absent(2))]))).code, 'MISSING_OBJECT')
  t.equal((await failureOf(strictly([commit(idOf(file))]))).code, 'INVALID_OBJECT')
  t.ok(await strictly([root, orphan], { shallow: [idOf(orphan)] }))
  t.ok(await strictly([commit(absent(2))], { promisor: true }))
})

test('submodules, odd tags, octopus merges, signatures and other encodings are valid', async (t) => {
  const top = tree(['100644', 'file', idOf(file)], ['160000', 'module', absent(1)])
  const parents = [1, 2, 3].map((seed) => object('commit', `${commit(idOf(top)).data}${seed}`))
  const signed = object(
    'commit',
    Buffer.from(
      `tree ${idOf(top)}\n${parents.map((parent) => `parent ${idOf(parent)}\n`).join('')}` +
        `author ${TEST_IDENTITY}\ncommitter Andr\xe9 <a@example.com> 5 -0130\nencoding ISO-8859-1\n` +
        `mergetag object ${absent(2)}\n type commit\n tag t\n \n parent ${absent(3)}\n` +
        'gpgsig -----BEGIN PGP SIGNATURE-----\n \n abc\n -----END PGP SIGNATURE-----\n\ncaf\xe9\n',
      'latin1',
    ),
  )
  const ofTree = tag(idOf(top), 'tree')
  const untagged = object('tag', `object ${idOf(file)}\ntype blob\ntag old\n\nno tagger\n`)
  const objects = [file, top, ...parents, signed, ofTree, tag(idOf(ofTree), 'tag'), untagged]
  const { dir } = await storePack(buildPack(objects), { strict: true })
  git(dir, 'update-ref', 'refs/heads/main', idOf(signed))
  t.equal(fsck(dir), '')
})

test('zero-padded modes pass, unless strict does not allow them', async (t) => {
  const pack = buildPack([file, root, tree(['040000', 'old', idOf(root)])])
  t.ok(await storePack(pack, { links: true }))
  t.match((await failureOf(storePack(pack, { strict: true }))).message, /zeroPaddedFilemode/)
  t.ok(await storePack(pack, { strict: { allow: ['zeropaddedfilemode'] } }))
  t.equal(
    (await failureOf(storePack(pack, { strict: { allow: ['typo'] } }))).code,
    'INVALID_ARGUMENT',
  )
})
