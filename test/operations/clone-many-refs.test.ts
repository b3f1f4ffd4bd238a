// Past a few thousand refs, a server frames its lines in bulk, and a clone stores them in bulk.
import { existsSync, readdirSync, readFileSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import test from 'tape'
import { clone, registerScheme } from '../../index.js'
import { addCommits, cli, git, gitBytes, run, sampleRepository } from '../support/git.js'
import { ourDaemon, ourHttp } from '../support/our-servers.js'
import { scratch } from '../support/sandbox.js'
import { replay, script } from '../support/scripted.js'
import { failureOf, packOf } from '../support/streams.js'

const source = sampleRepository()
const [main, v1, tagged] = ['main', 'v1', 'v1^{}'].map((name) => git(source, 'rev-parse', name))
const onlyInBulk = addCommits(source, 1, { branch: 'gone', from: main })
git(source, 'branch', '-D', 'gone')
git(source, 'pack-refs', '--all')
const numbered = (prefix, count) => Array.from({ length: count }, (_, at) => prefix + (1e5 + at))
const added = [
  ...numbered('refs/pull/', 600).map((name) => `${main} ${name}\n`),
  ...numbered('refs/tags/w', 2600).map((name) => `${main} ${name}\n`),
  `${v1} refs/tags/x-annotated\n^${tagged}\n`,
  `${onlyInBulk} refs/tags/x-commit\n`,
  `${main} refs/tags/x-${'long/'.repeat(40)}name\n`,
  `${main} refs/tags/x-\xe6\x97\xa5\n`,
  `${main} refs/tags/x-\xff\n`,
  ...numbered('refs/tags/y', 1200).map((name) => `${main} ${name}\n`),
]
const packedRefs = (dir) => readFileSync(join(dir, 'packed-refs'), 'latin1')
const unsorted = packedRefs(source).replace(' sorted', '') + added.join('')
writeFileSync(join(source, 'packed-refs'), unsorted, 'latin1')
git(source, 'pack-refs', '--all')

const listing = (dir, ...flags) => gitBytes(dir, ['show-ref', '-d', ...flags])

for (const [name, start] of Object.entries({ httpHandler: ourHttp, daemon: ourDaemon })) {
  test(`git lists the same refs from ${name} as from git`, async (t) => {
    const server = await start({ uploadPack: { hideRefs: ['refs/pull'] } })
    const hiding = '--upload-pack=git -c uploadpack.hideRefs=refs/pull upload-pack'
    const expected = gitBytes('.', ['ls-remote', hiding, source])
    for (const version of [0, 2]) {
      const args = ['-c', `protocol.version=${version}`, 'ls-remote', server.url(source)]
      t.ok((await run('git', args)).bytes.equals(expected), `in version ${version}`)
    }
  })
}

test('a trace still has a line for each ref', async (t) => {
  const env = { GIT_TRACE_PACKET: '1' }
  const { stderr } = await cli(['upload-pack', '--advertise-refs', source], { env })
  t.equal(stderr.match(/ refs\/tags\/w\d+$/gm).length, 2600)
})

test('a mirror has the same packed-refs as its source', async (t) => {
  for (const version of [0, 2]) {
    const dir = scratch()
    await (await clone(source, dir, { mirror: true, version })).close()
    t.ok(packedRefs(dir) === packedRefs(source), `in version ${version}`)
    t.notOk(existsSync(join(dir, 'tmp_refs')))
    git(dir, 'fsck', '--connectivity-only')
  }
})

test('a plain clone has only the branches and tags, and can start at a late tag', async (t) => {
  const dir = scratch()
  await (await clone(source, dir, { branch: 'x-commit' })).close()
  t.ok(listing(dir).equals(listing(source, '--heads', '--tags')))
  t.equal(git(dir, 'rev-parse', 'HEAD'), onlyInBulk)
})

test('late refs that are out of order are stored, and those that conflict fail the clone', async (t) => {
  const pack = packOf(source, 'main')
  function cloneOf(dir, ...names) {
    const lines = [...numbered('refs/a/', 2010), ...names].map((name) => `${main} ${name}`)
    const bytes = script(`${main} HEAD\0ofs-delta`, ...lines, null, 'NAK\n', pack)
    const forget = registerScheme('scripted', () => replay(bytes))
    return clone('scripted://x', dir, { mirror: true }).finally(forget)
  }
  const good = scratch()
  await (await cloneOf(good, 'refs/c', 'refs/b', 'refs/d')).close()
  const last = (dir) => packedRefs(dir).match(/refs\/[b-d]/g)
  t.same(last(good), ['refs/b', 'refs/c', 'refs/d'])

  for (const names of [
    ['refs/b', 'refs/b-c', 'refs/b/c'],
    ['refs/b', 'refs/b'],
    ['refs/a/100000/b'],
    ['refs/a/102005/b'],
    [`refs/b${'/b'.repeat(100)}`],
  ]) {
    const dir = scratch()
    const { code } = await failureOf(cloneOf(dir, ...names))
    t.same([code, readdirSync(dir)], ['REJECTED', []], names.join(' ').slice(0, 40))
  }
})
