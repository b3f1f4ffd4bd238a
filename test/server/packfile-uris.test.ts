// Our server's `sideband-all` and `packfile-uris`, with stock git as the client.
import { readdirSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { setTimeout as sleep } from 'node:timers/promises'
import test from 'tape'
import { compact, initDfsRepository, memoryStore, openDfsRepository } from '../../dfs.js'
import { clone, fetchPack, GitError, openRepository, tracer, uploadPack } from '../../index.js'
import { importRepository, manifestOf, pushFile } from '../support/blob-stores.js'
import { addCommits, cli, fsck, git, refsOf, run, sampleRepository } from '../support/git.js'
import { objectsOf } from '../support/history.js'
import { answerTo, gitAsync, ourDaemon, ourHttp, ourServe } from '../support/our-servers.js'
import { newBucket, requiresS3, s3Environment, s3Relay } from '../support/s3.js'
import { scratch } from '../support/sandbox.js'
import { pkt, script } from '../support/scripted.js'
import { gitHttp } from '../support/servers.js'
import { fetchPackFrom, objectCount } from '../support/streams.js'

const ACCEPTS = ['-c', 'fetch.uriProtocols=http,https']
const source = sampleRepository()
const tip = git(source, 'rev-parse', 'main')

/** A compacted copy of `dir` in a store whose blobs a web server hands out, and a server for it. */
async function hosted(options = {}, { dir = source, start = ourHttp } = {}) {
  const blobs = memoryStore()
  const cdn = await gitHttp(async ({ url }, response) =>
    response.end((await blobs.get(url.slice(1).split('?')[0])).data),
  )
  const store = {
    ...blobs,
    url: (key, { lifetime }) => `http://127.0.0.1:${cdn.port}/${key}?ms=${lifetime}&sig=SECRET`,
  }
  const repo = await initDfsRepository(store, 'r', { initialBranch: 'main' })
  await importRepository(repo, dir)
  await compact(repo)
  const settings = { packfileUris: true, ...options }
  const server = await start({
    open: () => openDfsRepository(store, 'r'),
    uploadPack: () => settings,
  })
  const url = server.url('/r')
  /** Clones with stock git, and counts the packs that it downloaded from the store. */
  async function gitClone(...flags) {
    const [copy, before] = [scratch(), cdn.requests.length]
    await gitAsync('.', ...ACCEPTS, 'clone', '--bare', ...flags, url, copy)
    fsck(copy)
    return { copy, downloads: cdn.requests.length - before }
  }
  return { store, repo, cdn, server, settings, url, gitClone }
}

const storedObjects = (dir) =>
  git(dir, 'cat-file', '--batch-all-objects', '--batch-check=%(objectname)').split('\n')

test('stock git clones, deepens and fetches with sideband-all', async (t) => {
  for (const start of [ourHttp, ourDaemon]) {
    const dir = sampleRepository()
    git(dir, 'config', 'uploadpack.allowSidebandAll', 'true')
    const [{ url }, copy] = [await start({ uploadPack: { allowRefInWant: true } }), scratch()]
    const { stderr } = await run('git', ['clone', '--mirror', '--depth=2', url(dir), copy], {
      env: { GIT_TRACE_PACKET: '1' },
    })
    t.match(stderr, /\\1shallow-info/)
    await gitAsync(copy, 'fetch', '--unshallow', url(dir), '+refs/*:refs/*')
    // The first rounds of haves are all unknown to the server.
    addCommits(dir, 2)
    addCommits(copy, 40, { branch: 'local' })
    await gitAsync(copy, 'fetch', url(dir), 'main:main')
    t.equal(git(copy, 'rev-parse', 'main'), git(dir, 'rev-parse', 'main'))
    fsck(copy)
  }
})

test('with sideband-all, keep-alives and errors are sent before the pack', async (t) => {
  const repo = await openRepository(source)
  t.teardown(() => repo.close())
  const request = (argument) =>
    script('command=fetch', Buffer.from('0001'), argument, `want ${'1'.repeat(40)}`, pkt(null))
  const answer = (options, argument = 'sideband-all') =>
    answerTo(uploadPack(repo, { version: 2, stateless: 'request', ...options }), request(argument))
  const slow = { ...repo.objects, has: () => sleep(50).then(() => false) }
  const server = uploadPack(
    { ...repo, objects: slow },
    { version: 2, stateless: 'request', allowSidebandAll: true, allowWants: 'any', keepAlive: 5 },
  )
  const { text } = await answerTo(server, request('sideband-all'))
  t.ok(text.startsWith('0005\x02'), 'a keep-alive is on the progress band')
  t.equal(text.replaceAll('0005\x02', '')[4], '\x03', 'a refusal is on the error band')

  t.match((await answer({})).text, /ERR .*sideband-all/, 'it is refused unless it was offered')
  const fromDisk = await answer({ packfileUris: true }, 'packfile-uris https')
  t.match(fromDisk.text, /ERR .*packfile-uris/, 'a repository on disk has no URIs')
})

test('stock git downloads the compacted pack, and the server sends only the rest', async (t) => {
  for (const start of [ourHttp, ourDaemon]) {
    const sent = []
    const postUpload = (_, { objects }) => sent.push(objects)
    const { repo, cdn, gitClone } = await hosted({ postUpload }, { start })
    const first = await gitClone()
    t.equal(refsOf(first.copy), refsOf(source))
    const { id } = await pushFile(repo, 'main', 'later', tip)
    const second = await gitClone('-c', 'transfer.fsckObjects=true')
    t.equal(git(second.copy, 'rev-parse', 'main'), id)
    t.same([first.downloads, second.downloads, sent], [1, 1, [0, 3]])
    t.match(cdn.requests[0].url, /\.pack\?ms=3600000&/)
  }
})

test('fsckObjects passes when new trees have old .gitattributes and .gitmodules', async (t) => {
  const work = scratch()
  const commit = (files) => {
    for (const [name, text] of Object.entries(files)) writeFileSync(join(work, name), text)
    git(work, 'add', '.')
    git(work, 'commit', '-m', 'change')
  }
  git(work, 'init', '-b', 'main')
  const lines = Array.from({ length: 200 }, (_, n) => `line ${n}\n`).join('')
  commit({ '.gitattributes': '* text\n', '.gitmodules': '# none\n', file: lines })
  const { url, gitClone } = await hosted({}, { dir: work })
  // The push is thin, so the new file is stored as a delta against the compacted pack.
  commit({ file: `${lines}more\n` })
  await gitAsync(work, 'push', url, 'main')
  const { copy, downloads } = await gitClone('-c', 'transfer.fsckObjects=true')
  t.same([refsOf(copy), downloads], [refsOf(work), 1])

  const ours = scratch()
  await (await clone(url, ours, { uriProtocols: ['http'], strict: true })).close()
  fsck(ours)
  t.equal(readdirSync(join(ours, 'objects/pack')).filter((f) => f.endsWith('.pack')).length, 2)
})

test('a pack is not offered if it holds an object that the client may not see', async (t) => {
  const dir = sampleRepository()
  const secret = addCommits(dir, 2, { branch: 'secret', from: git(dir, 'rev-parse', 'main') })
  const { repo, settings, gitClone } = await hosted({}, { dir })
  const visible = []
  for await (const ref of repo.refs.list()) if (ref.hash !== secret) visible.push(ref)
  const move = (to) => repo.refs.update([{ name: 'refs/heads/secret', to }])
  async function check(what, options = {}) {
    Object.assign(settings, options)
    const { copy, downloads } = await gitClone('--mirror')
    t.equal(downloads, 0, what)
    t.same(storedObjects(copy), objectsOf(copy, '--all'))
    t.notOk(storedObjects(copy).includes(secret))
    for (const name of Object.keys(options)) delete settings[name]
  }
  await check('a hidden ref', { hideRefs: ['refs/heads/secret'] })
  await check('a filtered ref', { refFilter: ({ name }) => !name.endsWith('secret') })
  await check('a namespace of refs', { advertise: () => visible })
  await move(git(dir, 'rev-parse', 'secret~1'))
  await check('a rewound branch')
  await move(null)
  await check('a deleted branch')

  // A hidden ref that adds no object does no harm, and a compaction drops the unreachable ones.
  await repo.refs.update([{ name: 'refs/pull/1/head', to: git(dir, 'rev-parse', 'main~1') }])
  await compact(repo)
  settings.hideRefs = ['refs/pull']
  const { copy, downloads } = await gitClone('--mirror')
  t.equal(downloads, 1)
  t.same(storedObjects(copy), objectsOf(copy, '--all'))
})

test('a pack is not offered if it does not fit the request', async (t) => {
  const { repo, url, cdn, gitClone } = await hosted({ allowFilter: true })
  await gitClone('--depth=1', '--no-single-branch')
  await gitClone('--filter=blob:none')
  const { copy } = await gitClone('--single-branch')
  await pushFile(repo, 'main', 'later', tip)
  await gitAsync(copy, ...ACCEPTS, 'fetch', url, '+refs/*:refs/*')
  await gitAsync('.', '-c', 'fetch.uriProtocols=https', 'clone', '--bare', url, scratch())
  await gitAsync('.', 'clone', '--bare', url, scratch())
  await gitAsync('.', ...ACCEPTS, '-c', 'protocol.version=0', 'clone', '--bare', url, scratch())
  t.equal(cdn.requests.length, 0)

  const asking = { want: ['refs/*'], uriProtocols: ['http'] }
  const { client, pack } = await fetchPackFrom(url, { ...asking, ofsDelta: false })
  t.same([client.packfileUris, objectCount(pack)], [[], objectsOf(source, '--all').length + 3])
  t.equal((await fetchPackFrom(url, asking)).client.packfileUris.length, 1, 'but a clone gets it')
})

test('URIs are advertised only on request, and only for a store that has URLs', async (t) => {
  const { store, settings, url } = await hosted({ packfileUris: undefined })
  const features = async () =>
    (await fetchPackFrom(url)).client.server.capabilities.find((item) => item.startsWith('fetch='))
  t.equal(await features(), 'fetch=shallow wait-for-done')
  settings.packfileUris = true
  t.equal(await features(), 'fetch=shallow wait-for-done sideband-all packfile-uris')
  delete store.url
  t.equal(await features(), 'fetch=shallow wait-for-done')
})

test("a store's URL may be null, and neither a bad one nor a trace shows its secret", async (t) => {
  const { store, repo, server, url, gitClone } = await hosted()
  const asking = { want: ['refs/*'], uriProtocols: ['http'] }
  let trace = ''
  const [client, log] = [fetchPack(asking), tracer('fetch<', (line) => (trace += line))]
  client
    .pipe(uploadPack(repo, { packfileUris: { lifetime: 5000 } }))
    .pipe(log)
    .pipe(client)
  await client.pack.toArray()
  t.match(client.packfileUris[0].uri, /ms=5000&sig=SECRET$/)
  t.match(trace, /[0-9a-f]{40} http:\/\/127\.0\.0\.1:\d+\/<redacted>\n/)
  t.notOk(trace.includes('SECRET'))

  store.url = () => null
  t.equal((await gitClone()).downloads, 0)
  store.url = () => 'http://127.0.0.1/SECRET\nmore'
  t.match((await fetchPackFrom(url, asking)).error.message, /the server failed/)
  while (!server.outcomes.some(({ error }) => error)) await sleep(5)
  const { message } = server.outcomes.find(({ error }) => error).error
  t.ok(/must return an http or https URL/.test(message) && !message.includes('SECRET'), message)

  for (const packfileUris of [{ lifetime: 60 }, { lifetime: 2 * 86_400_000 }, 'yes'])
    t.throws(() => uploadPack(repo, { packfileUris }), GitError)
})

test('serve refuses --packfile-uris for a folder, and a lifetime over a day', async (t) => {
  t.match((await cli(['serve', scratch(), '--packfile-uris'])).stderr, /needs a root in S3/)
  t.match((await cli(['serve', scratch(), '--packfile-uris', '90000'])).stderr, /at most 86400/)
})

if (requiresS3()) {
  test('serve --packfile-uris has git and us clone from presigned URLs of S3', async (t) => {
    const [{ bucket, store }, relay] = [await newBucket(), await s3Relay()]
    const name = 'a b+ü.git'
    const repo = await initDfsRepository(store, name, { initialBranch: 'main' })
    await importRepository(repo, source)
    await compact(repo)
    const flags = ['--http', '0', '--allow-push', '--packfile-uris', '600']
    const server = await ourServe([`s3://${bucket}`, ...flags], {
      env: { ...s3Environment(relay.url), GIT_TRACE_PACKET: '1' },
    })
    t.teardown(server.stop)
    const url = server.http + encodeURIComponent(name)
    const signed = () => relay.requests.filter((line) => line.includes('X-Amz-Signature'))
    const [first, second, ours] = [scratch(), scratch(), scratch()]
    const strictly = [...ACCEPTS, '-c', 'transfer.fsckObjects=true']

    await gitAsync('.', ...ACCEPTS, 'clone', '--bare', url, first)
    t.equal(refsOf(first), refsOf(source))
    addCommits(first, 3)
    await gitAsync(first, 'push', url, 'main')
    await gitAsync('.', ...strictly, 'clone', '--bare', url, second)
    t.equal((await cli([...strictly, 'clone', url, ours])).status, 0)
    for (const copy of [first, second, ours]) {
      fsck(copy)
      t.equal(refsOf(copy), refsOf(first))
    }
    const [{ name: file }] = (await manifestOf(store, name)).packs
    t.equal(signed().length, 3)
    t.ok(signed().every((line) => line.includes(`${file}.pack?`) && line.includes('Expires=600')))
    t.notOk(server.log.includes('X-Amz'), 'the log has no signature')

    const { client } = await fetchPackFrom(url, { want: ['refs/*'], uriProtocols: ['http'] })
    await compact(await openDfsRepository(store, name))
    const response = await fetch(client.packfileUris[0].uri)
    t.equal((await response.text()).slice(0, 4), 'PACK', 'a URL outlasts the next compaction')
  })
}
