import test from 'tape'
import { cliPath, emptyRepository, git, gitBytes, run } from '../support/git.js'
import {
  commitOf,
  objectsOf,
  openForTest,
  randomHistory,
  seededRandom,
  treeOf,
  writeObject,
} from '../support/history.js'
import { idsIn, packToBuffer } from '../support/packing.js'
import { scratch } from '../support/sandbox.js'
import { failureOf } from '../support/streams.js'

const blobOf = (dir, text) => writeObject(dir, 'blob', text)
const writeTree = (dir, ...entries) => writeObject(dir, 'tree', treeOf(...entries))
const commitWith = (dir, ...entries) =>
  writeObject(dir, 'commit', commitOf(writeTree(dir, ...entries)))

function packedByGit(dir, filter, want) {
  const args = ['pack-objects', '--revs', '--stdout', `--filter=${filter}`]
  return idsIn(gitBytes(dir, args, `${want.join('\n')}\n`))
}

async function agrees(t, repo, filter, want, label = filter) {
  const { pack } = await packToBuffer(repo, { want, filter })
  t.same(idsIn(pack), packedByGit(repo.path, filter, want), label)
}

test('random patterns select the blobs that they select in git', async (t) => {
  const { dir, tips } = randomHistory(1, { count: 25 })
  const repo = await openForTest(t, dir)
  const random = seededRandom(1)
  const parts = 'src src deep er docs * ** ** file1.txt *.txt file[2-4].* d* file?.txt'.split(' ')
  const line = () =>
    random.pick(['', '', '!']) +
    random.pick(['', '/']) +
    random.some(parts, 3).join('/') +
    random.pick(['', '', '', '/', '  ', '\r'])
  for (let round = 0; round < 25; round++) {
    const text = Array.from({ length: 1 + random(5) }, line).join('\n')
    await agrees(t, repo, `sparse:oid=${blobOf(dir, text)}`, tips, JSON.stringify(text))
  }
})

test('comments, escapes, odd lines and copied folders are treated as in git', async (t) => {
  const dir = emptyRepository()
  const repo = await openForTest(t, dir)
  const shared = writeTree(dir, ['100644', 'f', blobOf(dir, 'shared')])
  const files = ['!a', '#a', 'a', 'a ', 'é'].map((name) => ['100644', name, blobOf(dir, name)])
  const want = [
    commitWith(dir, ...files.slice(0, 4), ['40000', 'x', shared], ['40000', 'y', shared], files[4]),
  ]
  const texts = [
    '',
    '#a',
    '\\#a\n\\!a',
    'a ',
    'a\\  ',
    '\ufeffé',
    '??',
    '/y/',
    '*/',
    '/*\n!/*/',
    'a\r\n\r\n',
    '/',
    '*\n!x\n!y/f',
    'a\0b',
    '[a',
  ]
  for (const text of texts) {
    await agrees(t, repo, `sparse:oid=${blobOf(dir, text)}`, want, JSON.stringify(text))
  }
})

test('a sparse filter combines with others, and keeps what is wanted by id', async (t) => {
  const { dir, tips: want } = randomHistory(2, { count: 25 })
  const repo = await openForTest(t, dir)
  const [src, ones] = ['/src', 'file1.txt'].map((text) => `sparse:oid=${blobOf(dir, text)}`)
  // Git's own `combine:` loses objects that it visits twice, so run git with each part alone.
  const inSrc = packedByGit(dir, src, want)
  for (const other of [ones, 'blob:limit=500', 'tree:3', 'blob:none']) {
    const { pack } = await packToBuffer(repo, { want, filter: `combine:${src}+${other}` })
    t.same(
      idsIn(pack),
      packedByGit(dir, other, want).filter((id) => inSrc.includes(id)),
      other,
    )
  }
  await agrees(t, repo, src, [git(dir, 'rev-parse', 'main^{tree}'), blobOf(dir, 'alone')])
})

test('a tree at 2^40 paths is quick, and the limits on patterns hold', async (t) => {
  const dir = emptyRepository()
  const repo = await openForTest(t, dir)
  let top = writeTree(dir, ['100644', 'f', blobOf(dir, 'leaf')])
  for (let depth = 0; depth < 40; depth++)
    top = writeTree(dir, ['40000', 'a', top], ['40000', 'b', top])
  const pack = (text, limits?) =>
    packToBuffer(repo, { want: [top], filter: `sparse:oid=${blobOf(dir, text)}`, limits })
  t.equal((await pack('**/b/a/f')).blobs, 1)
  t.equal((await pack('**/b/a/g')).blobs, 0)
  const exponential = `**/a/${'*/'.repeat(30)}g`
  t.match((await failureOf(pack(exponential, { patternStates: 1000 }))).message, /patternStates/)
  t.match((await failureOf(pack('a\n'.repeat(2 ** 19 + 1)))).message, /limits\.patternBytes/)
  t.match((await failureOf(pack('['.repeat(5000)))).message, /limits\.patternLength/)
})

test('git clones sparsely from us, but never by a hidden or forbidden pattern file', async (t) => {
  const dir = emptyRepository()
  const [patterns, secret, kept] = ['/kept\n', '/left\n', 'kept'].map((text) => blobOf(dir, text))
  const main = commitWith(
    dir,
    ['100644', 'kept', kept],
    ['100644', 'left', blobOf(dir, 'left')],
    ['160000', 'module', secret],
    ['100644', 'sparse', patterns],
  )
  const hidden = commitWith(dir, ['100644', 'sparse', secret])
  git(dir, 'update-ref', 'refs/heads/main', main)
  git(dir, 'update-ref', 'refs/heads/hidden', hidden)
  git(dir, 'config', 'uploadpack.allowFilter', 'true')
  git(dir, 'config', 'uploadpack.hideRefs', 'refs/heads/hidden')
  const clone = async (name, version = 2) => {
    const copy = scratch()
    const { stderr } = await run('git', [
      ...['-c', `protocol.version=${version}`, 'clone', '--bare', `--filter=sparse:oid=${name}`],
      ...[`--upload-pack='${process.execPath}' '${cliPath}' upload-pack`, `file://${dir}`, copy],
    ])
    return { copy, errors: String(stderr) }
  }
  for (const [name, version] of [
    ['main:sparse', 0],
    ['HEAD~0:sparse', 2],
    [patterns, 2],
  ]) {
    const { copy } = await clone(name, version)
    t.same(
      objectsOf(copy, '--missing=allow-any', '--all'),
      [main, git(dir, 'rev-parse', 'main^{tree}'), kept].sort(),
    )
  }
  for (const name of [
    'hidden:sparse',
    `${hidden}:sparse`,
    secret,
    'main:module',
    'main:gone',
    'main',
  ]) {
    t.match((await clone(name)).errors, /unable to access sparse blob/, name)
  }
  git(dir, 'config', 'uploadpackfilter.sparse:oid.allow', 'false')
  t.match((await clone('main:sparse')).errors, /filter 'sparse:oid' not supported/)
})
