import { PassThrough } from 'node:stream'
import { pipeline } from 'node:stream/promises'
import test from 'tape'
import * as duplex from '../../index.js'
import { emptyRepository } from '../support/git.js'
import { scratch } from '../support/sandbox.js'
import { closedPort, gitHttp } from '../support/servers.js'
import { failureOf } from '../support/streams.js'

const { clone, createBundle, fetch, fetchPack, indexPack, lsRemote, packObjects, push } = duplex
const dir = emptyRepository()
const closed = `127.0.0.1:${await closedPort()}/repo.git`

test('a slip that TypeScript would catch is refused by name', async (t) => {
  const repo = await duplex.openRepository(dir)
  t.teardown(() => repo.close())
  for (const [slip, words] of [
    [() => fetchPack(dir), /^the options must be an object/],
    [() => fetch(repo, dir, ['main']), /^the options must be an object/],
    [() => push(repo, dir, 'main'), /^the options must be an object/],
    [() => push(repo, { refspecs: ['main'] }), /^the remote must be a string/],
    [
      () => push(repo, dir, { forceWithLease: 'main' }),
      /^'forceWithLease' must be true or false or a list/,
    ],
    [() => fetch(repo, dir, { tags: 'none' }), /^'tags' must be true or false/],
    [() => pipeline(fetchPack(), new PassThrough()), /wrap a socket in transport/],
    [() => clone(dir), /^clone needs a folder/],
    [() => duplex.renameBranch(dir, 'main'), /^each branch name must be a string/],
    [() => lsRemote(dir, { headers: ['Name: value'] }), /^'headers' must be an object/],
    [
      () => lsRemote(`http://${closed}`, { credentials: { helpers: 'store' } }),
      /^'helpers' must be a list/,
    ],
    [() => lsRemote(`http://${closed}`, { credentials: { password: 'x' } }), /goes in 'auth'/],
    [() => packObjects(repo, { want: 'a'.repeat(40) }), /^'want' must be a list/],
    [() => createBundle(repo, { revisions: 'main' }), /^'revisions' must be a list/],
    [() => indexPack(dir), /await openRepository/],
    [() => duplex.registerScheme('x'), /^the handler must be a function/],
  ]) {
    const { code, message } = await failureOf(Promise.resolve().then(slip))
    t.deepEqual([code, words.test(message)], ['INVALID_ARGUMENT', true], message)
  }
})

test("the system's errors say what to try", async (t) => {
  const plain = `https://127.0.0.1:${(await gitHttp()).port}/repo.git`
  for (const [url, words] of [
    [`git://${closed}`, /ECONNREFUSED.*; check the host and port/],
    [`http://${closed}`, /ECONNREFUSED.*; check the host and port/],
    [plain, /; check that this port speaks TLS/],
    [scratch(), /; check the path/],
  ])
    t.match((await failureOf(lsRemote(url))).message, words)
})
