import { once } from 'node:events'
import { setTimeout as sleep } from 'node:timers/promises'
import test from 'tape'
import { initDfsRepository, memoryStore } from '../../dfs.js'
import {
  archive,
  changes,
  commit,
  formatTree,
  listFiles,
  log,
  readFile,
  resolve,
  streamFile,
} from '../../entries/content.js'
import { emptyRepository, git, gitBytes } from '../support/git.js'
import { openForTest, treeOf, writeObject } from '../support/history.js'
import { everyBackend } from './backends.js'
import {
  author,
  bytesOf,
  codeOf,
  diffTree,
  gitCommit,
  large,
  lsTree,
  variedRepository,
} from './support.js'

const dirs = { sha1: variedRepository('sha1'), sha256: variedRepository('sha256') }

for (const [format, dir] of Object.entries(dirs)) {
  test(`every backend lists, reads, compares and archives as git does, in ${format}`, async (t) => {
    const listing = lsTree(dir, '-r', 'main')
    const blobs = listing.filter(({ type }) => type === 'blob')
    const contents = blobs.map(({ hash }) => gitBytes(dir, ['cat-file', 'blob', hash]))
    const [diff, tar] = [diffTree(dir, 'v1', 'main'), gitBytes(dir, ['archive', 'main'])]
    for (const { name, repo } of await everyBackend(t, dir)) {
      t.deepEqual(await listFiles(repo, 'main').toArray(), listing, `${name}: listFiles`)
      t.deepEqual(await changes(repo, 'v1', 'main').toArray(), diff, `${name}: changes`)
      t.ok(tar.equals(await bytesOf(archive(repo, 'main'))), `${name}: archive`)
      t.equal((await log(repo, 'v1..main').toArray()).length, 1, `${name}: log`)
      const wrong = []
      for (const [at, { path }] of blobs.entries()) {
        const both = [
          await readFile(repo, 'main', path),
          await bytesOf(streamFile(repo, 'main', path)),
        ]
        if (!both.every((bytes) => bytes.equals(contents[at]))) wrong.push(path)
      }
      t.deepEqual(wrong, [], `${name}: readFile and streamFile`)
    }
  })
}

const dir = dirs.sha1

test('a path limits a listing and a comparison as it does in git', async (t) => {
  const repo = await openForTest(t, dir)
  for (const path of [
    'a',
    'a/b/',
    './a',
    '.',
    'a.c',
    'vendor/module',
    'was-file',
    'was-folder',
    'was-file/file',
    'no',
    'a.c/x',
  ]) {
    t.deepEqual(
      await listFiles(repo, 'main', { path }).toArray(),
      lsTree(dir, '-r', 'main', path),
      path,
    )
    t.deepEqual(
      await changes(repo, 'main', 'v1', { path }).toArray(),
      diffTree(dir, 'main', 'v1', '--', path),
      path,
    )
  }
  const list = (path?) => listFiles(repo, 'main', { path, recursive: false }).toArray()
  t.deepEqual(await list(), lsTree(dir, 'main'))
  t.deepEqual(await list('a'), lsTree(dir, 'main', 'a/'))
  t.deepEqual(await list('a.c'), lsTree(dir, 'main', 'a.c'))
  t.deepEqual(await changes(repo, null, 'v1').toArray(), diffTree(dir, '--root', 'main~'))
  t.deepEqual(await changes(repo, 'main', 'main^{tree}').toArray(), [])
})

test('what is not a file reads as null, and fails a stream', async (t) => {
  const repo = await openForTest(t, dir)
  for (const path of ['missing', 'a', '', 'vendor/module', 'README/x', 'link/x']) {
    t.equal(await readFile(repo, 'main', path), null, path)
    t.equal(await codeOf(() => streamFile(repo, 'main', path)), 'NOT_FOUND')
  }
  t.equal(await codeOf(() => readFile(repo, 'nowhere', 'README')), 'NOT_FOUND')
  t.equal(await codeOf(() => readFile(repo, 'main', 'a/../README')), 'INVALID_ARGUMENT')
  t.equal(await codeOf(() => readFile(repo, 'main')), 'INVALID_ARGUMENT')
  t.equal(await codeOf(() => listFiles(dir, 'main')), 'INVALID_ARGUMENT')
})

test('changing the bytes that a read returns does not change the next read', async (t) => {
  const packed = emptyRepository()
  const text = 'a line that both versions have\n'.repeat(100)
  for (const content of [`${text}and more`, text]) gitCommit(packed, { file: content })
  git(packed, 'repack', '-adf')
  const repo = await openForTest(t, packed)
  for (const bytes of await streamFile(repo, 'main', 'file').toArray()) bytes.fill(0)
  ;(await readFile(repo, 'main', 'file')).fill(0)
  t.equal(String(await readFile(repo, 'main', 'file')), text)
})

test('limits bound what is held whole, and the depth of trees', async (t) => {
  const repo = await openForTest(t, dir)
  const limits = { bufferedObjectBytes: 100_000, treeDepth: 2 }
  t.equal(await codeOf(() => readFile(repo, 'main', 'large.bin', { limits })), 'LIMIT_EXCEEDED')
  t.ok(large.equals(await bytesOf(streamFile(repo, 'main', 'large.bin', { limits }))))
  t.equal(await codeOf(() => listFiles(repo, 'main', { limits })), 'LIMIT_EXCEEDED')
  t.equal(await codeOf(() => changes(repo, 'v1', 'main', { limits })), 'LIMIT_EXCEEDED')
  t.equal(await codeOf(() => archive(repo, 'main', { limits })), 'LIMIT_EXCEEDED')
  t.equal(await codeOf(() => listFiles(repo, 'main', { limits: { treeDepth: 3 } })), 'no error')
})

test('a missing or mistyped object is an error, not a missing file', async (t) => {
  const broken = emptyRepository()
  const blob = writeObject(broken, 'blob', 'text')
  const tree = writeObject(
    broken,
    'tree',
    treeOf(['100644', 'gone', '1'.repeat(40)], ['40000', 'odd', blob]),
  )
  const repo = await openForTest(t, broken)
  t.equal(await codeOf(() => readFile(repo, tree, 'gone')), 'MISSING_OBJECT')
  t.equal(await codeOf(() => archive(repo, tree, { format: 'tar.gz' })), 'MISSING_OBJECT')
  t.equal(await codeOf(() => listFiles(repo, tree)), 'INVALID_OBJECT')
})

const hostile = emptyRepository()
const walksOf = (repo, tree, other = null) => [
  (options?) => listFiles(repo, tree, options),
  (options?) => changes(repo, other, tree, options),
  (options?) => archive(repo, tree, { ...options, format: 'tar.gz' }),
]

/** A tree of `depth` levels, each of which has the next under every one of `names`. */
async function nested(repo, depth, names, entries = []) {
  let hash = await repo.objects.write({ type: 'tree', data: formatTree(entries) })
  for (let level = 0; level < depth; level++) {
    const data = formatTree(names.map((name) => ({ name, mode: '040000', hash })))
    hash = await repo.objects.write({ type: 'tree', data })
  }
  return hash
}

async function refusalOf(stream) {
  const [error] = await once(stream.resume(), 'error')
  return /raise limits\.(\w+)/.exec(error.message)?.[1]
}

test('a few trees that name a trillion paths, or very long ones, pass a limit', async (t) => {
  const repo = await openForTest(t, hostile)
  const hash = await repo.objects.write({ type: 'blob', data: large })
  const files = [{ name: 'file', mode: '100644', hash }]
  const [empty, full] = [
    await nested(repo, 40, ['a', 'b']),
    await nested(repo, 40, ['a', 'b'], files),
  ]
  for (const walk of [...walksOf(repo, empty), walksOf(repo, empty, full)[1]]) {
    t.equal(await refusalOf(walk({ limits: { treeEntries: 1000 } })), 'treeEntries')
  }
  t.equal(await refusalOf(archive(repo, full, { limits: { archiveBytes: 1e7 } })), 'archiveBytes')
  for (const walk of walksOf(repo, await nested(repo, 30, ['n'.repeat(1e4)]))) {
    t.equal(await refusalOf(walk({ limits: { folderBytes: 1e6 } })), 'folderBytes')
  }
  const names = Array.from({ length: 100 }, (_, at) => `folder${at}`)
  for (const walk of walksOf(repo, await nested(repo, 1, names))) {
    t.equal(await refusalOf(walk({ limits: { folderBytes: 20_000 } })), 'folderBytes')
  }
})

test('the deepest tree that the limit allows is written and read without recursion', async (t) => {
  const repo = await initDfsRepository(memoryStore(), 'deep')
  t.teardown(() => repo.close())
  const path = `${'a/'.repeat(4096)}file`
  const add = (name) =>
    commit(repo, { branch: 'main', message: '', author, files: { [name]: 'x' } })
  await add(path)
  t.equal(String(await readFile(repo, 'main', path)), 'x')
  t.equal((await listFiles(repo, 'main').toArray())[0].path, path)
  t.equal((await changes(repo, null, 'main').toArray())[0].path, path)
  t.equal(await codeOf(() => add(`a/${path}`)), 'LIMIT_EXCEEDED')
})

test('a signal, or destroy(), stops a walk that yields nothing for long', async (t) => {
  const repo = await openForTest(t, hostile)
  let reads = 0
  const read = (id) => (reads++, repo.objects.read(id))
  const counted = { ...repo, objects: { ...repo.objects, read } }
  for (const walk of walksOf(counted, await nested(repo, 40, ['a', 'b']))) {
    const controller = new AbortController()
    setTimeout(() => controller.abort(), 20)
    t.equal(await codeOf(() => walk({ signal: controller.signal })), 'ABORTED')
    t.equal(await codeOf(() => walk({ signal: controller.signal })), 'ABORTED', 'fired before')
    const stream = walk().resume()
    setTimeout(() => stream.destroy(), 20)
    await once(stream, 'close')
    const before = reads
    await sleep(20)
    t.equal(reads, before, 'nothing more is read')
  }
})

test('a signal fails a call whose storage has stalled', async (t) => {
  const repo = await openForTest(t, dir)
  const stalled = { ...repo, objects: { ...repo.objects, read: () => new Promise(() => {}) } }
  for (const call of [
    (options) => resolve(stalled, 'main~', options),
    (options) => readFile(stalled, 'main', 'README', options),
    (options) => streamFile(stalled, 'main', 'README', options),
    (options) => log(stalled, 'main', options),
    ...walksOf(stalled, 'main'),
  ]) {
    const controller = new AbortController()
    setTimeout(() => controller.abort(), 5)
    t.equal(await codeOf(() => call({ signal: controller.signal })), 'ABORTED')
  }
})

test('a stream reads little ahead of its reader, and closes its file when destroyed', async (t) => {
  const loose = emptyRepository()
  const blob = writeObject(loose, 'blob', Buffer.concat(Array(11).fill(large)))
  const tree = writeObject(loose, 'tree', treeOf(['100644', 'file', blob]))
  const repo = await openForTest(t, loose)
  let source, bytes
  async function* counted(id) {
    source = await repo.objects.stream(id)
    for await (const chunk of source) {
      bytes += chunk.length
      yield chunk
    }
  }
  const watched = { ...repo, objects: { ...repo.objects, stream: counted } }
  for (const stream of [
    streamFile(watched, tree, 'file'),
    archive(watched, tree),
    archive(watched, tree, { format: 'tar.gz' }),
  ]) {
    bytes = 0
    await once(stream, 'readable')
    await sleep(100)
    t.ok(bytes > 0 && bytes < 3_000_000, `${bytes} bytes of 12 million are read`)
    stream.destroy()
    await new Promise((closed) => source.once('close', closed))
  }
})
