// Repositories that a user has wrapped, or has written to the published types.
import { Readable } from 'node:stream'
import test from 'tape'
import {
  createBundle,
  fetch,
  fetchPack,
  haves,
  indexPack,
  lsRemote,
  packObjects,
  push,
  uploadPack,
} from '../../index.js'
import { emptyRepository, git, refsOf, sampleRepository } from '../support/git.js'
import { openForTest } from '../support/history.js'
import { packOf } from '../support/streams.js'
import { collect, rejectionOf } from './conformance.js'

const pick = (object, names) => Object.fromEntries(names.map((name) => [name, object[name]]))

/** A repository with the published members only. */
const handWritten = (repo) => ({
  ...pick(repo, ['objectFormat', 'config', 'shallow', 'close', 'commit']),
  objects: pick(repo.objects, ['has', 'info', 'read', 'stream', 'write']),
  refs: pick(repo.refs, ['get', 'target', 'list', 'update', 'link', 'detachHead', 'checkedOut']),
  quarantine: async () => handWritten(await repo.quarantine()),
})

const ALL_REFS = { refspecs: ['refs/*:refs/*'] }

test('a call that needs the packs of a hand-written repository says what to implement', async (t) => {
  const dir = sampleRepository()
  const repo = handWritten(await openForTest(t, dir))
  const empty = handWritten(await openForTest(t, emptyRepository()))
  const calls = {
    indexPack: () => Readable.from([packOf(dir, 'main')]).pipe(indexPack(empty)).result,
    packObjects: () => collect(packObjects(repo, { want: [git(dir, 'rev-parse', 'main')] })),
    createBundle: () => collect(createBundle(repo)),
    haves: () => collect(haves(repo)),
    fetch: () => fetch(empty, dir, ALL_REFS),
    push: () => push(repo, emptyRepository(), ALL_REFS),
  }
  for (const [name, call] of Object.entries(calls)) {
    const { code, message } = await rejectionOf(call())
    t.equal(code, 'INVALID_ARGUMENT', name)
    t.match(message, /implement a BlobStore .* git-duplex\/dfs/, name)
  }
})

test('a hand-written repository can still serve its list of refs', async (t) => {
  const dir = sampleRepository()
  const client = fetchPack({ want: [], prefixes: ['HEAD', 'refs/'] })
  client.pipe(uploadPack(handWritten(await openForTest(t, dir)))).pipe(client)
  t.deepEqual(await collect(client.refs), await lsRemote(dir))
})

test('a copy of a repository, or a Proxy for one, can fetch and push', async (t) => {
  const source = sampleRepository()
  for (const wrap of [
    (repo) => ({ ...repo, refs: { ...repo.refs, get: (name) => repo.refs.get(name) } }),
    (repo) => ({ ...repo, objects: { ...repo.objects } }),
    (repo) => new Proxy(repo, {}),
  ]) {
    const repo = wrap(await openForTest(t, emptyRepository()))
    const target = emptyRepository()
    await fetch(repo, source, ALL_REFS)
    await push(repo, target, ALL_REFS)
    t.equal(refsOf(target), refsOf(source))
  }
})
