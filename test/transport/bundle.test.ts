import { createReadStream, existsSync, readdirSync, readFileSync } from 'node:fs'
import { join } from 'node:path'
import { Readable } from 'node:stream'
import { buffer } from 'node:stream/consumers'
import test from 'tape'
import { connect, createBundle, lsRemote, mirror } from '../../index.js'
import { executableFile } from '../support/gateways.js'
import {
  cli,
  emptyRepository,
  fsck,
  git,
  gitBytes,
  refsOf,
  sampleRepository,
} from '../support/git.js'
import { openForTest } from '../support/history.js'
import { scratch } from '../support/sandbox.js'
import { indexWithGit, failureOf, fetchPackFrom, sendPackTo } from '../support/streams.js'

const source = sampleRepository()
const bundleByGit = (dir, ...revisions) =>
  gitBytes(dir, ['bundle', 'create', '-q', '-', ...revisions])
const [whole, recent] = [bundleByGit(source, '--all'), bundleByGit(source, 'v1..main')]
const headerOf = (bundle) => bundle.toString('utf8', 0, bundle.indexOf('\n\nPACK'))
const sorted = (text) => text.trim().split('\n').sort()

/** A repository that has `v1`, and all that it reaches. */
function upToTag() {
  const dir = emptyRepository()
  git(dir, 'fetch', '-q', source, 'v1:refs/tags/v1')
  return dir
}

test("git's bundles are listed and copied, in both versions and both hash functions", async (t) => {
  for (const [format, version] of [
    ['sha1', 2],
    ['sha1', 3],
    ['sha256', 3],
  ]) {
    const dir = format === 'sha1' ? source : sampleRepository({ format })
    const [file, target] = [join(scratch(), 'all.bundle'), emptyRepository({ format })]
    git(dir, 'bundle', 'create', '-q', `--version=${version}`, file, '--all')
    const listed = (await lsRemote(file.replace('.bundle', ''))).map(
      ({ hash, name }) => `${hash}\t${name}`,
    )
    t.deepEqual(listed.sort(), sorted(git(dir, 'ls-remote', file)))
    await mirror(file, target)
    t.equal(refsOf(target), refsOf(dir))
    t.doesNotThrow(() => fsck(target))
  }
})

test('a bundle is read from a stream in chunks of any size, and the stream is destroyed', async (t) => {
  const bytes = Readable.from([...whole].map((byte) => Uint8Array.of(byte)))
  const { pack } = await fetchPackFrom(connect(bytes), { want: ['topic'] })
  t.deepEqual(pack, whole.subarray(headerOf(whole).length + 2))
  const stream = createReadStream(executableFile(whole), { highWaterMark: 64 })
  t.equal((await fetchPackFrom(connect(stream))).refs.length, 5)
  t.ok(stream.destroyed)
  t.match((await fetchPackFrom(connect(stream))).error.message, /read from already/)
  t.equal(
    (await fetchPackFrom(connect(createReadStream(join(scratch(), 'none'))))).error.code,
    'IO_ERROR',
  )
})

test('prerequisites are checked: in the repository, or else among the haves', async (t) => {
  const [file, base, dir] = [executableFile(recent), git(source, 'rev-parse', 'v1^{}'), upToTag()]
  const into = async (path) => {
    const repository = await openForTest(t, path)
    return fetchPackFrom(file, { want: ['main'], thin: true }, { repository: () => repository })
  }
  const { pack } = await into(dir)
  t.doesNotThrow(() => indexWithGit(pack, dir, ['--fix-thin', '--strict']))
  t.ok((await fetchPackFrom(file, { want: ['main'], have: [base] })).packEnded)

  const dangling = emptyRepository()
  gitBytes(
    dangling,
    ['hash-object', '-w', '-t', 'commit', '--stdin'],
    gitBytes(source, ['cat-file', 'commit', base]),
  )
  for (const { error } of [await into(dangling), await fetchPackFrom(file, { want: ['main'] })])
    t.deepEqual([error.code, error.message.includes(base)], ['MISSING_OBJECT', true])
})

test('a bundle that is truncated, of an unknown kind or over a limit fails with one error', async (t) => {
  const outcome = async (chunks, options?) => {
    const { errors, packEnded } = await fetchPackFrom(connect(Readable.from(chunks), options), {
      want: ['main'],
    })
    return `${errors.map(({ code }) => code)} ${packEnded}`
  }
  const cuts = new Set()
  for (let end = 0; end < whole.length; end += end < 350 ? 7 : 997)
    cuts.add(await outcome([whole.subarray(0, end)]))
  t.deepEqual([...cuts], ['CORRUPT_PACK false'])
  for (const text of [
    '# v4 git bundle\n',
    '# v3 git bundle\n@novel\n',
    '# v3 git bundle\n@object-format=md5\n',
  ])
    t.equal(await outcome([Buffer.from(text)]), 'UNSUPPORTED false')
  function* endless() {
    yield Buffer.from('# v2 git bundle\n')
    for (;;) yield Buffer.alloc(1000, 'a')
  }
  t.equal(await outcome(endless(), { limits: { messageBytes: 1e5 } }), 'LIMIT_EXCEEDED false')
})

test('an operation that a bundle does not support fails with a specific error', async (t) => {
  const file = executableFile(whole)
  t.match((await sendPackTo(file, { commands: [] })).error.message, /cannot push to a bundle/)
  t.match(
    (await fetchPackFrom(file, { want: ['main'], depth: 1 })).error.message,
    /bundle cannot give a shallow/,
  )
  const repository = await openForTest(t, emptyRepository())
  const partial = executableFile(bundleByGit(source, '--filter=blob:none', 'main'))
  t.match(
    (await fetchPackFrom(partial, { want: ['main'] }, { repository: () => repository })).error
      .message,
    /--filter=blob:none/,
  )
})

test("our bundles have git's headers, and git fetches from them", async (t) => {
  const repo = await openForTest(t, source)
  for (const revisions of [
    ['--all'],
    ['v1..main'],
    ['--branches', '--not', 'v1'],
    ['topic', 'HEAD', 'main~1', '^v1'],
    ['--all', '^v1'],
  ]) {
    const bundle = await buffer(createBundle(repo, { revisions }))
    t.deepEqual(
      sorted(headerOf(bundle)),
      sorted(headerOf(bundleByGit(source, ...revisions))),
      revisions.join(' '),
    )
    const dir = revisions.length === 1 && revisions[0] === '--all' ? emptyRepository() : upToTag()
    git(dir, 'fetch', '-q', executableFile(bundle), 'refs/heads/*:refs/heads/*')
    t.doesNotThrow(() => fsck(dir))
  }
})

test('a tag of a commit that is left out makes that commit a prerequisite', async (t) => {
  const bundle = await buffer(
    createBundle(await openForTest(t, source), { revisions: ['v1', '^main'] }),
  )
  t.match(headerOf(bundle), new RegExp(`^-${git(source, 'rev-parse', 'v1^{}')} `, 'm'))
  t.match(git(upToTag(), 'bundle', 'unbundle', executableFile(bundle)), /refs\/tags\/v1/)
})

test('a bundle that would be empty or incomplete is refused, and the signal stops one', async (t) => {
  const [repo, shallow] = [await openForTest(t, source), join(scratch(), 'shallow.git')]
  git('.', 'clone', '--bare', '--depth=2', `file://${source}`, shallow)
  for (const [from, options, pattern] of [
    [repo, { revisions: ['main..main'] }, /empty bundle/],
    [repo, { revisions: ['main~1'] }, /empty bundle/],
    [repo, { revisions: ['--since=yesterday', 'main'] }, /--since/],
    [repo, { version: 2, filter: 'blob:none' }, /need 3/],
    [repo, { signal: AbortSignal.abort() }, /aborted/],
    [await openForTest(t, shallow), {}, /shallow/],
  ])
    t.match((await failureOf(buffer(createBundle(from, options)))).message, pattern)
})

test('bundle create writes a file or standard output, and leaves nothing when it fails', async (t) => {
  const [long, dir] = [sampleRepository({ format: 'sha256' }), scratch()]
  const file = join(dir, 'out.bundle')
  t.equal((await cli(['-C', long, 'bundle', 'create', file, 'missing'])).status, 128)
  t.deepEqual(readdirSync(dir), [])
  await cli(['-C', long, 'bundle', 'create', '-q', file, '--all'])
  git(dir, 'clone', '--mirror', file, 'copy.git')
  t.equal(refsOf(join(dir, 'copy.git')), refsOf(long))
  t.equal(headerOf(readFileSync(file)), headerOf(bundleByGit(long, '--all')))

  const args = ['--version=3', '-', '--filter=blob:none', '--stdin']
  const { bytes } = await cli(['-C', source, 'bundle', 'create', ...args], {
    input: 'main\r\n^v1',
  })
  t.equal(headerOf(bytes), headerOf(bundleByGit(source, '--filter=blob:none', 'v1..main')))
  t.match(git(source, 'bundle', 'verify', executableFile(bytes)), /filter: blob:none/)
  t.notOk(existsSync(join(source, '-')))
})
