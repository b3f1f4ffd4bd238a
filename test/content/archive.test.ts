import { readdirSync, readFileSync } from 'node:fs'
import { gunzipSync } from 'node:zlib'
import test from 'tape'
import { archive } from '../../entries/content.js'
import { entryHeader } from '../../lib/content/archive/tar.js'
import { encodeText } from '../../lib/util/text.js'
import { emptyRepository, git, gitBytes, run } from '../support/git.js'
import { openForTest, treeOf, writeObject } from '../support/history.js'
import { scratch } from '../support/sandbox.js'
import { bytesOf, codeOf, gitCommit, variedRepository } from './support.js'

const dir = variedRepository()

test('a path, a prefix and gzip give the bytes of git archive', async (t) => {
  const repo = await openForTest(t, dir)
  for (const options of [
    { prefix: 'project/' },
    { prefix: 'glued-' },
    { prefix: `${'é'.repeat(70)}/deeper//` },
    { path: 'a/b', prefix: 'p/' },
    { path: 'a/one.txt' },
    { path: 'link' },
    { path: 'vendor/module' },
    { format: 'tar.gz' },
  ]) {
    const { prefix = '', path, format } = options
    const expected = gitBytes(dir, ['archive', `--prefix=${prefix}`, 'v1', ...(path ? [path] : [])])
    const bytes = await bytesOf(archive(repo, 'v1', options))
    t.ok(expected.equals(format ? gunzipSync(bytes) : bytes), JSON.stringify(options))
  }
  t.equal(await codeOf(() => archive(repo, 'main', { path: 'missing' })), 'NOT_FOUND')
  t.equal(await codeOf(() => archive(repo, 'main', { format: 'zip' })), 'INVALID_ARGUMENT')
  t.equal(await codeOf(() => archive(repo, 'main', { prefix: 'a\0' })), 'INVALID_ARGUMENT')
})

test('names and links of every length near the sizes of the fields agree with git', async (t) => {
  const lengths = emptyRepository()
  const files = {}
  for (const length of [98, 99, 100, 101, 153, 154, 155, 156, 988, 989, 990, 991]) {
    const name = 'n'.repeat(length)
    for (const rest of [1, 99, 100, 101]) files[`${name}/${'f'.repeat(rest)}`] = 'x'
    files[`x/${name}/y/z`] = 'x'
    files['l'.repeat(length)] = ['120000', name]
  }
  gitCommit(lengths, files)
  const bytes = await bytesOf(archive(await openForTest(t, lengths), 'main'))
  t.ok(bytes.equals(gitBytes(lengths, ['archive', 'main'])))
})

test('tar extracts the archive of a tree, with names that are not UTF-8', async (t) => {
  const input = await bytesOf(archive(await openForTest(t, dir), 'main:caf\udce9'))
  const cwd = scratch()
  t.equal((await run('tar', ['-xf', '-'], { cwd, input })).status, 0)
  t.deepEqual(readdirSync(cwd, 'latin1'), ['\xff.txt'])
  t.equal(readFileSync(encodeText(`${cwd}/\udcff.txt`), 'utf8'), 'Latin-1')
})

test('tar reads a size of 8 GiB or more', async (t) => {
  const entry = { path: 'huge', type: '0', permissions: 0o664, hash: '1'.repeat(40), size: 2 ** 33 }
  const input = Buffer.concat([entryHeader(entry, 0), Buffer.alloc(10_240)])
  t.match((await run('tar', ['-tvf', '-'], { input })).stdout, / 8589934592 .* huge/)
})

test('export-ignore leaves out what it does in git', async (t) => {
  const ignoring = emptyRepository()
  const names = [
    'a.log',
    'keep.log',
    'top',
    'x y',
    'macro',
    'valued',
    'only/a.log',
    'docs/file',
    'test/file',
  ]
  const files = ['', 'sub/', 'sub/deep/'].flatMap((folder) =>
    names.map((name) => [folder + name, 'x']),
  )
  const rules = [
    '# a comment',
    '[attr]private -diff export-ignore',
    '*.log export-ignore',
    'keep.log -export-ignore',
    '/top export-ignore\r',
    '"x\\040y" export-ignore',
    'macro private',
    'valued export-ignore=yes',
    'docs/ export-ignore',
    'sub/**/test export-ignore',
    '.gitattributes export-ignore',
  ]
  gitCommit(ignoring, {
    ...Object.fromEntries(files),
    '.gitattributes': rules.join('\n'),
    'sub/deep/.gitattributes': 'a.log !export-ignore\n/top export-ignore',
  })
  const repo = await openForTest(t, ignoring)
  for (const path of ['.', 'sub', 'sub/deep/top', 'sub/only']) {
    const bytes = await bytesOf(archive(repo, 'main', { path }))
    t.ok(bytes.equals(gitBytes(ignoring, ['archive', 'main', path])), path)
  }
  t.equal(
    await codeOf(() => archive(repo, 'main', { limits: { patternBytes: 9 } })),
    'LIMIT_EXCEEDED',
  )
})

test('a tree that is unsafe to extract is refused', async (t) => {
  const repo = await openForTest(t, dir)
  const [blob, folder] = [git(dir, 'rev-parse', 'main:link'), git(dir, 'rev-parse', 'main:a')]
  const names = ['..', '.', '/etc', 'a/../..', '.git', '.GIT', 'git~1', '.git. ', '.g\u200cit']
  const trees = names.map((name) => treeOf(['40000', name, folder]))
  trees.push(treeOf(['120000', 'a', blob], ['100644', 'a.c', blob], ['40000', 'a', folder]))
  for (const data of trees) {
    const outer = treeOf(['40000', 'inner', await repo.objects.write({ type: 'tree', data })])
    t.equal(await codeOf(() => archive(repo, writeObject(dir, 'tree', outer))), 'INVALID_OBJECT')
  }
})
