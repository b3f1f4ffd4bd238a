import { existsSync, mkdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import test from 'tape'
import { archive, readFile, streamFile } from '../../entries/content.js'
import { clone, compact, fetch, mirror, openRemote, openRepository, push } from '../../index.js'
import { pointerDetector } from '../../lib/lfs/objects/detect.js'
import { parsePointer } from '../../lib/lfs/objects/pointer.js'
import {
  cli,
  emptyRepository,
  git,
  gitBytes,
  refsOf,
  run,
  sampleRepository,
} from '../support/git.js'
import { gitAsync, ourHttp, writeHook } from '../support/our-servers.js'
import { incompressibleBytes } from '../support/packs.js'
import { newBucket, requiresS3, s3Environment } from '../support/s3.js'
import { requires, scratch } from '../support/sandbox.js'
import { hasSshd, openSsh } from '../support/servers.js'
import {
  commitFiles,
  failureOf,
  idsOf,
  lfsRepository,
  objectOf,
  objectPath,
  pointerTo,
  requiresGitLfs,
  sha256,
  storedIds,
  withRepository,
} from './support.js'

const LARGE = incompressibleBytes(3 << 20)
const [OLD, NEW, TOPIC] = ['old', 'new', 'topic'].map((word) => word.repeat(100))
const ALL = idsOf(LARGE, OLD, NEW, TOPIC)
const lfs = true
const server = await ourHttp({ lfs })
const makeSource = () =>
  commitFiles(
    lfsRepository(
      { 'a.bin': OLD, 'dir/large.bin': LARGE },
      { 'a.bin': NEW, 'copy.bin': NEW, 'empty.bin': '', 'plain.txt': 'text' },
    ),
    { 't.bin': TOPIC },
    'topic',
  )
const source = makeSource()
const newPath = () => join(scratch(), 'copy.git')

/** The kinds of LFS request that `work` makes, and how often. */
async function requestsOf(work) {
  const counts = {}
  const count = ({ method, url }) =>
    url.includes('/info/lfs/') && (counts[method] = (counts[method] ?? 0) + 1)
  server.server.on('request', count)
  await work()
  server.server.off('request', count)
  return counts
}

test('clone and fetch get the objects of all history, and only those that are absent', async (t) => {
  const [dir, progress] = [newPath(), []]
  const onProgress = (report) => report.phase === 'lfs' && progress.push(report)
  await (await clone(server.url(source), dir, { lfs, onProgress })).close()
  t.same(storedIds(dir), ALL)
  t.same(progress.at(-1), { phase: 'lfs', done: 4, total: 4, bytes: LARGE.length + 1100 })

  rmSync(objectPath(dir, OLD))
  const refspecs = ['+refs/heads/*:refs/heads/*']
  const fetchWith = (options) =>
    requestsOf(() => withRepository(dir, (repo) => fetch(repo, 'origin', { refspecs, ...options })))
  t.same(await fetchWith({ lfs: { newOnly: true } }), {})
  t.same(await fetchWith({ lfs, dryRun: true }), {})
  t.same(await fetchWith({ lfs }), { POST: 1, GET: 1 }, 'though no ref has moved')
  t.same(storedIds(dir), ALL)

  const shallow = newPath()
  await (await clone(source, shallow, { lfs, depth: 1 })).close()
  t.same(storedIds(shallow), idsOf(LARGE, NEW), 'from a path, to a depth')
  t.match(
    await failureOf(clone(source, newPath(), { lfs, filter: 'blob:none' })),
    /^INVALID_ARGUMENT.*blob:limit=1k/,
  )
})

test('a clone of thousands of refs gets the objects of the last ones too', async (t) => {
  const from = commitFiles(lfsRepository({ 'a.bin': OLD }), { 't.bin': TOPIC }, 'zzz')
  const id = git(from, 'rev-parse', 'main')
  const lines = Array.from({ length: 2100 }, (_, n) => `${id} refs/heads/n${1000 + n}\n`)
  writeFileSync(join(from, 'packed-refs'), lines.join(''))
  const dir = newPath()
  await (await clone(from, dir, { lfs })).close()
  t.same(storedIds(dir), idsOf(OLD, TOPIC))
})

test('push uploads before the refs move, also in batches, and completes an earlier push', async (t) => {
  for (const batchBytes of [undefined, 1500]) {
    const dir = emptyRepository()
    writeHook(dir, 'pre-receive', `test -f '${objectPath(dir, OLD)}'`)
    await withRepository(source, (repo) =>
      push(repo, server.url(dir), { lfs, all: true, batchBytes }),
    )
    t.same([refsOf(dir), storedIds(dir)], [refsOf(source), ALL])
  }
  const dir = emptyRepository()
  const pushWith = (options) =>
    requestsOf(() =>
      withRepository(source, (repo) => push(repo, server.url(dir), { all: true, ...options })),
    )
  t.same(await pushWith({}), {})
  t.same(await pushWith({ lfs: { newOnly: true } }), {})
  t.same(await pushWith({ lfs }), { POST: 1, PUT: 4 })
  t.same(await pushWith({ lfs }), { POST: 1 })
})

test('mirror copies the objects first, with or without filters and batches', async (t) => {
  const from = makeSource()
  for (const [config, options] of [
    [{}, {}],
    [{ 'uploadpack.allowFilter': 'true' }, { batchBytes: 1500 }],
    [{ 'uploadpackfilter.allow': 'false' }, { version: 0 }],
  ]) {
    for (const setting of Object.entries(config)) git(from, 'config', ...setting)
    const dir = emptyRepository()
    writeHook(dir, 'pre-receive', `test -f '${objectPath(dir, OLD)}'`)
    await mirror(server.url(from), server.url(dir), { lfs, ...options })
    t.same([refsOf(dir), storedIds(dir)], [refsOf(from), ALL])
  }

  const dir = emptyRepository()
  await mirror(from, dir, { refspecs: ['main'] })
  commitFiles(from, { 'b.bin': 'later' })
  await mirror(from, dir, { lfs: { newOnly: true }, refspecs: ['main'] })
  t.same(storedIds(dir), idsOf('later'))
  await mirror(from, dir, { lfs, refspecs: ['main'] })
  t.same(storedIds(dir), idsOf('later', LARGE, OLD, NEW), 'a run completes one without the option')
})

test('mirror also copies the objects of a commit that is pushed while it runs', async (t) => {
  const [from, dir] = [lfsRepository({ 'a.bin': OLD }), emptyRepository()]
  let hasPushed = false
  function onProgress({ phase }) {
    if (phase !== 'lfs' || hasPushed) return
    hasPushed = true
    commitFiles(from, { 'a.bin': NEW })
  }
  await mirror(server.url(from), dir, { lfs, onProgress })
  t.same([refsOf(dir), storedIds(dir)], [refsOf(from), idsOf(OLD, NEW)])
})

test('a missing or damaged object is named, and no ref moves', async (t) => {
  const from = makeSource()
  rmSync(objectPath(from, OLD))
  const missing = new RegExp(`^MISSING_OBJECT[^]*\\n${sha256(OLD)}$`)
  const [cloned, dir] = [newPath(), emptyRepository()]
  t.match(await failureOf(clone(server.url(from), cloned, { lfs })), missing)
  t.notOk(existsSync(cloned))
  t.match(
    await failureOf(
      withRepository(from, (repo) => push(repo, server.url(dir), { lfs, all: true })),
    ),
    missing,
  )
  const failure = await failureOf(mirror(server.url(from), dir, { lfs }))
  t.match(failure, missing)
  t.match(failure, /the source failed/)
  t.same([refsOf(dir), storedIds(dir)], ['', idsOf(LARGE, NEW, TOPIC)], 'the others are copied')

  const warnings = []
  await mirror(from, dir, { lfs: { allowMissing: true }, onWarning: (text) => warnings.push(text) })
  t.equal(refsOf(dir), refsOf(from))
  t.same(
    warnings.map((text) => text.split(' ').at(-1)),
    idsOf(OLD),
  )

  writeFileSync(objectPath(from, OLD), OLD.toUpperCase())
  const damaged = new RegExp(`^INVALID_OBJECT: the source failed: the LFS object ${sha256(OLD)}`)
  t.match(await failureOf(mirror(server.url(from), server.url(dir), { lfs })), damaged)
  t.notOk(existsSync(objectPath(dir, OLD)))
  for (const limits of [{ lfsObjects: 3 }, { lfsObjectBytes: 1000 }])
    t.match(
      await failureOf(clone(source, newPath(), { lfs, limits })),
      /^LIMIT_EXCEEDED.*limits\.lfsObject/,
    )
})

test('readFile, streamFile and archive give the content, from a remote or from disk', async (t) => {
  const many = Object.fromEntries(
    Array.from({ length: 130 }, (_, n) => [`many/${n}.bin`, `file ${n}`]),
  )
  const from = commitFiles(makeSource(), many)
  for (const repo of [await openRemote(server.url(from)), await openRepository(from)]) {
    const textOf = async (path, options?) => String(await readFile(repo, 'main', path, options))
    t.equal(await textOf('a.bin'), pointerTo(NEW))
    t.same(
      await Promise.all(['a.bin', 'empty.bin', 'plain.txt'].map((path) => textOf(path, { lfs }))),
      [NEW, '', 'text'],
    )
    t.ok(
      Buffer.concat(await streamFile(repo, 'main', 'dir/large.bin', { lfs }).toArray()).equals(
        LARGE,
      ),
    )
    const limits = { bufferedObjectBytes: 1 << 20 }
    t.match(
      await failureOf(readFile(repo, 'main', 'dir/large.bin', { lfs, limits })),
      /^LIMIT_EXCEEDED/,
    )

    const cwd = scratch()
    await run('tar', ['x'], {
      cwd,
      input: Buffer.concat(await archive(repo, 'main', { lfs }).toArray()),
    })
    const expected = { ...many, 'copy.bin': NEW, 'dir/large.bin': LARGE, 'plain.txt': 'text' }
    t.ok(
      Object.entries(expected).every(([path, data]) =>
        readFileSync(join(cwd, path)).equals(Buffer.from(data)),
      ),
    )
    await repo.close()
  }
  rmSync(objectPath(from, NEW))
  const failure = await failureOf(
    withRepository(from, (repo) => readFile(repo, 'main', 'a.bin', { lfs })),
  )
  t.match(failure, new RegExp(`^MISSING_OBJECT.*\\n${sha256(NEW)}`))
})

test('the commands take --lfs, and mirror, push and export warn without it', async (t) => {
  const url = server.url(source)
  t.equal((await cli(['cat', '--lfs', url, 'a.bin'])).stdout, NEW)
  t.ok((await cli(['archive', '--lfs', url])).bytes.includes(LARGE))
  const [files, dir] = [scratch(), emptyRepository()]
  t.equal((await cli(['export', '--lfs', url, files])).stderr, '')
  t.ok(readFileSync(join(files, 'dir/large.bin')).equals(LARGE))
  t.match(
    (await cli(['export', url, scratch()])).stderr,
    /^warning: Git LFS pointers .* 4 of the files/,
  )
  t.match(
    (await cli(['mirror', url, emptyRepository()])).stderr,
    /^warning: these commits use Git LFS/,
  )
  t.match(
    (await cli(['-C', source, 'push', dir, 'main'])).stderr,
    /^warning: these commits use Git LFS/,
  )
  t.match(
    (await cli(['-C', source, 'push', '--lfs', '--progress', server.url(dir), 'main'])).stderr,
    /Copying LFS objects: 100% \(3\/3\)/,
  )
  t.same(storedIds(dir), idsOf(LARGE, OLD, NEW))
})

test('the warning comes once, and only for a pointer that is sent', async (t) => {
  async function warningsOf(from, options?) {
    let count = 0
    await mirror(from, emptyRepository(), { ...options, onWarning: () => count++ })
    return count
  }
  t.equal(await warningsOf(source), 1)
  t.equal(await warningsOf(source, { batchBytes: 1500 }), 1)
  t.equal(await warningsOf(source, { lfs: false }), 0)
  t.equal(await warningsOf(lfsRepository({ 'a.txt': 'x'.repeat(130) })), 0)
  t.equal(await warningsOf(sampleRepository()), 0)

  const pack = gitBytes(lfsRepository({ 'a.bin': OLD }), ['pack-objects', '--all', '--stdout'], '')
  for (const size of [1, 7, 199, 200, 201, 333, pack.length]) {
    let count = 0
    const detect = pointerDetector(() => count++)
    for (let at = 0; at < pack.length; at += size) detect(pack.subarray(at, at + size))
    t.equal(count, 1, `in chunks of ${size}`)
  }
})

test('compaction on disk leaves LFS objects alone', async (t) => {
  const dir = makeSource()
  git(dir, 'branch', '-D', 'topic')
  for (let round = 0; round < 2; round++)
    await withRepository(dir, (repo) => compact(repo, { grace: 0 }))
  t.same(storedIds(dir), ALL)
})

if (requiresS3()) {
  test('objects go to and from an s3:// URL, and come by presigned URLs', async (t) => {
    Object.assign(process.env, s3Environment())
    const { bucket, store } = await newBucket()
    await mirror(server.url(source), `s3://${bucket}/a.git`, { lfs })
    const { openDfsRepository } = await import('../../dfs.js')
    const presigning = await ourHttp({
      lfs: { presign: true },
      open: () => openDfsRepository(store, 'a.git'),
    })
    for (const url of [`s3://${bucket}/a.git`, presigning.url('/a.git')]) {
      const dir = newPath()
      await (await clone(url, dir, { lfs, auth: { token: 'for-the-remote' } })).close()
      t.same(storedIds(dir), ALL)
    }
    t.notOk(presigning.outcomes.some(({ access }) => access.lfs === 'download'))
  })
}

if (requires('OpenSSH', hasSshd)) {
  test('over ssh, git-lfs-authenticate gives the endpoint and its token', async (t) => {
    const bin = scratch()
    const ssh = await openSsh({ env: `PATH=${bin}:${process.env.PATH}` })
    const authorize = ({ service, credentials }) =>
      credentials?.token === (service === 'git-upload-pack' ? 'download' : 'upload')
    const guarded = await ourHttp({ lfs, authorize })
    const install = (script) =>
      writeFileSync(join(bin, 'git-lfs-authenticate'), `#!/bin/sh\n${script}\n`, { mode: 0o755 })
    const json = `{"href":"http://127.0.0.1:${guarded.port}%s/info/lfs","header":{"Authorization":"Bearer %s"},"expires_in":600}`
    install(`echo "$2" >>${bin}/calls; printf '${json}' "$1" "$2"`)
    const dir = emptyRepository({ dir: join(scratch(), "it's $HOME.git") })
    await mirror(ssh.url(source), ssh.url(dir), { lfs })
    t.same(storedIds(dir), ALL)
    t.equal(readFileSync(join(bin, 'calls'), 'utf8'), 'upload\ndownload\n')

    install('echo "no LFS for you" >&2; exit 1')
    t.match(
      await failureOf(clone(ssh.url(source), newPath(), { lfs })),
      /git-lfs-authenticate failed.*no LFS for you/,
    )
    // Called directly, since the fallback is a port that no test listens on.
    install('exit 127')
    const { authenticateOverSsh } = await import('../../lib/lfs/client/ssh-authenticate.js')
    const { parseUrl } = await import('../../lib/transport/url.js')
    const fallback = new URL(guarded.url(source))
    const action = await authenticateOverSsh(parseUrl(ssh.url(source)), 'download', fallback, {})
    t.same([action.url.href, action.headers], [fallback.href, {}])
  })
}

if (requiresGitLfs()) {
  test('git-lfs reads what we store, and we read what it stores', async (t) => {
    const [dir, work] = [newPath(), scratch()]
    await (await clone(server.url(source), dir, { lfs })).close()
    await gitAsync(work, 'clone', `file://${dir}`, '.')
    t.ok(readFileSync(join(work, 'dir/large.bin')).equals(LARGE))

    mkdirSync(join(work, 'more'))
    writeFileSync(join(work, 'more/b.bin'), 'b'.repeat(200))
    git(work, 'add', '.')
    git(work, 'commit', '-m', 'More')
    git(work, 'lfs', 'fetch', '--all')
    const [ours, hooked, warnings] = [emptyRepository(), emptyRepository(), []]
    const options = { refspecs: ['main'], onWarning: (text) => warnings.push(text) }
    await withRepository(work, (repo) =>
      push(repo, server.url(ours), { ...options, lfs, verify: false }),
    )
    await withRepository(work, (repo) => push(repo, server.url(hooked), options))
    t.same(storedIds(ours), storedIds(hooked), 'both upload the same objects')
    t.same(storedIds(ours), idsOf(LARGE, OLD, NEW, 'b'.repeat(200)))
    t.same(warnings, [], "there is no warning where git-lfs's hook runs")
  })

  test('a blob is a pointer if git-lfs says so', async (t) => {
    const pointer = pointerTo(OLD)
    const [version, oid, size] = pointer.split('\n')
    const texts = [
      pointer,
      pointer.trim(),
      `\n${pointer}\n`,
      pointer.replaceAll('\n', '\r\n'),
      pointer.replace('git-lfs', 'hawser'),
      pointer.replace('v1', 'v2'),
      pointer.replace('size ', 'size -'),
      pointer.replace(sha256(OLD), sha256(OLD).toUpperCase()),
      [version, size, oid].join('\n'),
      [version, `ext-0-foo sha256:${sha256(NEW)}`, oid, size].join('\n'),
      `${pointer}zone 1\n`,
      `see ${pointer}`,
    ]
    for (const input of texts) {
      const { status } = await run('git', ['lfs', 'pointer', '--check', '--stdin'], { input })
      t.equal(
        parsePointer(Buffer.from(input))?.oid,
        status === 0 ? objectOf(OLD).oid : undefined,
        JSON.stringify(input),
      )
    }
  })
}
