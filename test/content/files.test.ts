import { once } from 'node:events'
import test from 'tape'
import { archive, changes, listFiles, log, readFile, streamFile } from '../../entries/content.js'
import { emptyRepository, git, gitBytes } from '../support/git.js'
import { openForTest, treeOf, writeObject } from '../support/history.js'
import {
  bytesOf,
  codeOf,
  diffTree,
  everyBackend,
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
    for (const [name, repo] of await everyBackend(t, dir)) {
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

test('changing the Buffer that readFile returns does not change the next read', async (t) => {
  const [, [, repo]] = await everyBackend(t, dir)
  const first = await readFile(repo, 'main', 'README')
  first.fill(0)
  t.equal(String(await readFile(repo, 'main', 'README')), 'Read me\n')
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

test('a signal, or destroy(), stops a walk that would never yield or end', async (t) => {
  const endless = emptyRepository()
  let tree = git(endless, 'hash-object', '-t', 'tree', '/dev/null')
  for (let depth = 0; depth < 40; depth++) {
    tree = writeObject(endless, 'tree', treeOf(['40000', 'a', tree], ['40000', 'b', tree]))
  }
  const repo = await openForTest(t, endless)
  const walks = [
    (options) => listFiles(repo, tree, options),
    (options) => changes(repo, null, tree, options),
    (options) => archive(repo, tree, { ...options, format: 'tar.gz' }),
  ]
  for (const walk of walks) {
    const controller = new AbortController()
    setTimeout(() => controller.abort(), 20)
    t.equal(await codeOf(() => walk({ signal: controller.signal })), 'ABORTED')
    t.equal(await codeOf(() => walk({ signal: controller.signal })), 'ABORTED', 'fired before')
    const stream = walk().resume()
    setTimeout(() => stream.destroy(), 20)
    await once(stream, 'close')
  }
  t.equal(await codeOf(() => readFile(repo, tree, 'a', { signal: AbortSignal.abort() })), 'ABORTED')
})
