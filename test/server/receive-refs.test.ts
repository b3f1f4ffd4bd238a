// Pushes that involve symbolic refs, hidden refs and the refs of alternates.
import { writeFileSync } from 'node:fs'
import { join } from 'node:path'
import test from 'tape'
import { initDfsRepository, memoryStore } from '../../dfs.js'
import { initRepository, receivePack } from '../../index.js'
import { commitFile } from '../support/blob-stores.js'
import { addCommits, emptyRepository, fsck, git, sampleRepository } from '../support/git.js'
import { openForTest } from '../support/history.js'
import { ourDaemon, tryGit, writeHook } from '../support/our-servers.js'
import { buildPack } from '../support/packs.js'
import { scratch } from '../support/sandbox.js'
import { sendPackTo } from '../support/streams.js'
import { copyOf, fileTextOf } from '../support/side-by-side.js'

const template = sampleRepository()
const [MAIN, TRUNK] = ['refs/heads/main', 'refs/heads/trunk']
const INCONSISTENT = 'inconsistent aliased update'

async function reasonsOf(repo, commands, options?, client?) {
  const server = receivePack(repo, options)
  const { statuses } = await sendPackTo(server, { commands, ...client }, buildPack([]))
  await server.done
  return statuses.map(({ reason = 'ok' }) => reason)
}

const storages = {
  files: () => initRepository(join(scratch(), 'r.git')),
  reftables: () => initRepository(join(scratch(), 'r.git'), { refStorage: 'reftable' }),
  'a blob store': () => initDfsRepository(memoryStore(), 'r'),
}

for (const [storage, create] of Object.entries(storages)) {
  test(`in ${storage}, a branch and its alias move together or not at all`, async (t) => {
    const repo = await create()
    t.teardown(() => repo.close())
    const ids = []
    for (const text of ['a', 'b', 'c']) ids.push(await commitFile(repo, text))
    const [a, b, c] = ids
    await repo.refs.link(TRUNK, MAIN)
    const push = async (trunk, main, ...rest) => {
      const commands = [
        { name: TRUNK, to: trunk },
        { name: MAIN, to: main },
      ]
      return [...(await reasonsOf(repo, commands, ...rest)), (await repo.refs.get(MAIN))?.hash]
    }
    t.deepEqual(await push(a, b), [INCONSISTENT, INCONSISTENT, undefined], 'unborn')
    t.deepEqual(await push(a, a), ['ok', 'ok', a], 'unborn')
    t.deepEqual(await push(b, c), [INCONSISTENT, INCONSISTENT, a])
    t.deepEqual(await push(null, c), [INCONSISTENT, INCONSISTENT, a])
    t.deepEqual(await push(b, b, {}, { atomic: true }), ['ok', 'ok', b])
    const declined = 'update hook declined'
    t.deepEqual(await push(c, c, { update: ({ name }) => name !== MAIN }), [declined, declined, b])
    t.equal(await repo.refs.target(TRUNK), MAIN)
  })
}

test('hooks receive a branch and its alias as under git', async (t) => {
  const local = copyOf(template)
  addCommits(local, 1)
  const calls = []
  for (const toUrl of [(dir) => dir, (await ourDaemon()).url]) {
    const dir = copyOf(template)
    git(dir, 'symbolic-ref', TRUNK, MAIN)
    for (const name of ['pre-receive', 'update', 'post-receive'])
      writeHook(dir, name, `{ echo ${name} "$@"; cat; } >>calls`)
    t.equal((await tryGit(local, 'push', toUrl(dir), 'main', 'main:trunk')).status, 0)
    calls.push(fileTextOf(dir, 'calls'))
  }
  t.match(calls[0], /post-receive\n.*main\n.*trunk\n$/)
  t.equal(calls[1], calls[0])
})

/** A repository in which only `refs/known/a` reaches a commit, and a clone with a child of that. */
function withKnownRef(...settings) {
  const local = copyOf(template)
  const known = addCommits(local, 1)
  addCommits(local, 1)
  const dir = copyOf(template)
  git(local, 'push', dir, `${known}:refs/known/a`)
  for (const key of settings) git(dir, 'config', key, 'refs/known')
  return { local, dir, known }
}

test('a negotiated push may build on a ref that only receive-pack hides', async (t) => {
  const { local, dir } = withKnownRef('receive.hideRefs')
  const url = (await ourDaemon()).url(dir)
  const pushed = await tryGit(local, '-c', 'push.negotiate=true', 'push', url, 'main')
  t.equal(pushed.status, 0, pushed.stderr)
  t.equal(git(dir, 'rev-parse', 'main'), git(local, 'rev-parse', 'main'))
  fsck(dir)
})

test('a push cannot name what is hidden from fetches too, by whatever means', async (t) => {
  const { dir, known } = withKnownRef('receive.hideRefs')
  const attempt = async (options?, setting?) => {
    const copy = copyOf(dir)
    if (setting) git(copy, 'config', ...setting)
    const url = (await ourDaemon(options)).url(copy)
    const commands = [{ name: 'refs/heads/copy', to: known }]
    return (await sendPackTo(url, { commands }, buildPack([]))).statuses[0].reason
  }
  t.equal(await attempt(), undefined)
  const hiding = { hideRefs: ['refs/known'] }
  for (const [options, setting] of [
    [{}, ['uploadpack.hideRefs', 'refs/known']],
    [{}, ['transfer.hideRefs', 'refs/known']],
    [{}, ['daemon.uploadpack', 'false']],
    [{ receivePack: hiding }],
    [{ uploadPack: hiding }],
    [{ uploadPack: () => ({ refFilter: ({ name }) => name !== 'refs/known/a' }) }],
    [{ uploadPack: { advertise: () => [] } }],
    [{ uploadPack: () => Promise.reject(new Error('may not fetch')) }],
  ]) {
    t.equal(await attempt(options, setting), 'missing necessary objects')
  }
})

test('no .have line repeats the id of a ref', async (t) => {
  const fork = emptyRepository()
  writeFileSync(join(fork, 'objects/info/alternates'), `${template}/objects\n`)
  git(fork, 'update-ref', MAIN, git(template, 'rev-parse', 'main'))
  const theirs = git(fork, 'receive-pack', '--advertise-refs', '.').match(/\w{40}(?= \.have)/g)
  const { client } = await sendPackTo(receivePack(await openForTest(t, fork)), { commands: [] })
  t.deepEqual(client.server.haves, theirs)
})
