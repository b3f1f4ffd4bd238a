import test from 'tape'
import { log, readFile, resolve } from '../../entries/content.js'
import { hashObject } from '../../lib/object/hash.js'
import { git, gitBytes } from '../support/git.js'
import { linesOf, openForTest, randomHistory, writeObject } from '../support/history.js'
import { everyBackend } from './backends.js'
import { codeOf } from './support.js'

/** What git makes of each revision: an id, or the code that we must fail with. */
function idsOf(dir, revisions) {
  const lines = linesOf(gitBytes(dir, ['cat-file', '--batch-check'], revisions.join('\n')))
  const codes = { missing: 'NOT_FOUND', ambiguous: 'AMBIGUOUS_ID' }
  return lines.map((line) => codes[line.split(' ').at(-1)] ?? line.split(' ')[0])
}

/** Stores a blob whose id starts with the same four digits as `id`. */
function addLookalike(dir, format, id) {
  for (let count = 0; ; count++) {
    const data = Buffer.from(String(count))
    if (!hashObject(format, { type: 'blob', data }).startsWith(id.slice(0, 4))) continue
    const blob = writeObject(dir, 'blob', data)
    git(dir, 'tag', 'lookalike', blob)
    return blob
  }
}

for (const format of ['sha1', 'sha256']) {
  test(`every backend resolves revisions as git does, in ${format}`, async (t) => {
    const { dir, commits } = randomHistory(1, { count: 30, format })
    const [tip, merge] = [
      git(dir, 'rev-parse', 'main'),
      git(dir, 'rev-list', '--merges', '-1', '--all'),
    ]
    const [short, blob] = [tip.slice(0, 4), addLookalike(dir, format, tip)]
    git(dir, 'tag', 'a', commits[1])
    git(dir, 'branch', commits[2].slice(0, 7), commits[3])
    git(dir, 'update-ref', 'refs/remotes/origin/HEAD', commits[4])
    const names = [
      ...'HEAD @ main heads/main refs/heads/main a origin v1 nested tree blob no'.split(' '),
      ...[merge, merge.toUpperCase(), merge.slice(0, 8), merge.slice(0, 9).toUpperCase()],
      ...[commits[2].slice(0, 7), `v1-3-g${merge.slice(0, 7)}`, merge.slice(0, 3)],
      ...[blob.slice(0, 10), '1'.repeat(tip.length), `${tip}0`],
    ]
    const steps = ' ~ ~0 ~2 ~99 ^ ^0 ^2 ^9 ^2~^ ^{} ^{commit} ^{tree} ^{blob} ^{tag} ^{object}'
    const suffixes = `${steps} ~^{tree} ^{tree}~ : :src :no ~:src/deep`.split(' ')
    const revisions = [
      ...names.flatMap((name) => suffixes.map((suffix) => name + suffix)),
      ...['', '~', '^{tree}', '^{commit}', ':src'].map((suffix) => short + suffix),
    ]
    const expected = idsOf(dir, revisions)
    for (const { name, repo } of await everyBackend(t, dir)) {
      const wrong = []
      // On S3 and on a remote, a lookup of a ref is a request.
      for (let at = 0; at < revisions.length; at += /s3|remote/.test(name) ? 17 : 1) {
        const found = await resolve(repo, revisions[at]).catch((error) => error.code)
        // Git's protocol cannot look up a short id.
        if (
          name === 'remote' &&
          found === 'UNSUPPORTED' &&
          /^(v1-3-g)?[\da-f]{4}/i.test(revisions[at])
        )
          continue
        if (found !== expected[at]) wrong.push([revisions[at], found, expected[at]])
      }
      t.deepEqual(wrong, [], name)
      if (name === 'remote') continue
      const { code, message } = await resolve(repo, short).catch((error) => error)
      t.equal(code, 'AMBIGUOUS_ID')
      t.deepEqual(message.split('\n').slice(1), [`  ${tip} commit`, `  ${blob} blob`].sort())
      const [{ hash }] = await log(repo, short, { limit: 1 }).toArray()
      t.equal(hash, tip, 'where a commit is needed, only commits are candidates')
    }
  })
}

const { dir } = randomHistory(2, { count: 5 })

test('a short id finds an object that only a quarantine has', async (t) => {
  for (const { name, repo, reopen } of (await everyBackend(t, dir)).slice(-2)) {
    const id = await repo.objects.write({ type: 'blob', data: Buffer.from('new') })
    t.equal(await resolve(repo, id.slice(0, 6)), id, name)
    t.equal(await codeOf(async () => resolve(await reopen(), id.slice(0, 6))), 'NOT_FOUND')
  }
})

test('other syntax is refused, and so is a file where a tree is needed', async (t) => {
  const repo = await openForTest(t, dir)
  for (const revision of ['', 'main@{1}', 'a..b', '^main', 'main^{/text}', ':path', 'main~x', 7]) {
    t.equal(await codeOf(() => resolve(repo, revision)), 'INVALID_ARGUMENT', `'${revision}'`)
  }
  t.equal(await codeOf(() => readFile(repo, 'blob', 'file')), 'NOT_FOUND')
  t.equal(
    await codeOf(() => resolve(repo, 'nested^{}', { limits: { tagDepth: 1 } })),
    'LIMIT_EXCEEDED',
  )
})
