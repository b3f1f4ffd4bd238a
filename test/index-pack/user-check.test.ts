// A function as the `strict` option, wherever that is accepted.
import { existsSync } from 'node:fs'
import { join } from 'node:path'
import { setImmediate as nextTurn } from 'node:timers/promises'
import test from 'tape'
import { clone, fetch, GitError, mirror } from '../../index.js'
import { hashObject } from '../../lib/object/hash.js'
import { addCommits, emptyRepository, gitBytes, refsOf } from '../support/git.js'
import { sampleRepository } from '../support/git.js'
import { objectsOf, openForTest } from '../support/history.js'
import { storePack } from '../support/indexing.js'
import { objectFilesAndLocks, ourDaemon, ourHttp, tryGit, until } from '../support/our-servers.js'
import { blob, buildPack, extend, idOf, tree } from '../support/packs.js'
import { scratch } from '../support/sandbox.js'
import { copyOf } from '../support/side-by-side.js'

const sample = sampleRepository()
const failureOf = (promise) =>
  promise.then(
    () => undefined,
    (error) => error,
  )

test('it gets every object once, with its content, and deltas resolved', async (t) => {
  for (const format of ['sha1', 'sha256']) {
    const source = format === 'sha1' ? sample : sampleRepository({ format })
    const seen = []
    let isRunning = false
    async function strict({ hash, type, size, data }) {
      const isRight = hashObject(format, { type, data }) === hash && size === data.length
      if (isRight && !isRunning) seen.push(hash)
      isRunning = true
      data.fill(0)
      await nextTurn()
      isRunning = false
    }
    await storePack(gitBytes(source, ['pack-objects', '--all', '--stdout'], ''), { format, strict })
    t.deepEqual(seen.sort(), objectsOf(source, '--all'), format)
  }
})

test('it gets the objects that worker threads resolve', async (t) => {
  const [entries, ids] = [[], []]
  for (let family = 0; family < 2; family++) {
    let object = blob(Buffer.alloc(2_000_000, family))
    entries.push(object)
    ids.push(idOf(object))
    for (let depth = 0; depth < 3; depth++) {
      const [result, entry] = extend(object, 'more')
      object = result
      entries.push(entry)
      ids.push(idOf(result))
    }
  }
  let workers = 0
  const count = () => workers++
  process.on('worker', count)
  const seen = []
  await storePack(buildPack(entries), { threads: 2, strict: ({ hash }) => seen.push(hash) })
  process.off('worker', count)
  t.ok(workers > 0, `${workers} threads ran`)
  t.deepEqual(seen, ids)
})

test("a large blob comes without its content, and a thin pack's bases do not come", async (t) => {
  const base = blob(Buffer.alloc(8 * 2 ** 20))
  const [large, entry] = extend(base, '!')
  const seen = []
  const strict = ({ data, ...rest }) => seen.push({ ...rest, length: data?.length })
  const { dir } = await storePack(buildPack([base]), { strict })
  await storePack(buildPack([entry]), { strict, dir })
  t.deepEqual(seen, [
    { hash: idOf(base), type: 'blob', size: base.data.length, length: base.data.length },
    { hash: idOf(large), type: 'blob', size: large.data.length, length: undefined },
  ])
})

test('false or an error refuses the pack, and nothing is stored', async (t) => {
  const cause = new Error('a bug')
  for (const [code, message, strict] of [
    ['REJECTED', `the strict check declined blob ${idOf(blob('b'))}`, ({ data }) => data[0] !== 98],
    ['REJECTED', 'no', () => Promise.reject(new GitError('REJECTED', 'no'))],
    ['CALLBACK_FAILED', "the 'strict' check failed: a bug", () => Promise.reject(cause)],
  ]) {
    const dir = emptyRepository()
    const error = await failureOf(storePack(buildPack([blob('a'), blob('b')]), { dir, strict }))
    t.deepEqual([error?.code, error?.message, objectFilesAndLocks(dir)], [code, message, []])
  }
})

test("git's checks run first, and `allow` works beside `check`", async (t) => {
  const pack = buildPack([tree(), tree(['040000', 'padded', idOf(tree())])])
  let calls = 0
  const check = () => calls++
  t.equal((await failureOf(storePack(pack, { strict: check })))?.code, 'INVALID_OBJECT')
  t.equal(calls, 0)
  await storePack(pack, { strict: { allow: ['zeroPaddedFilemode'], check } })
  t.equal(calls, 2)
})

test('a signal stops the checks', async (t) => {
  const [controller, dir] = [new AbortController(), emptyRepository()]
  let calls = 0
  const options = { dir, signal: controller.signal, strict: () => controller.abort(calls++) }
  const error = await failureOf(storePack(buildPack([blob('a'), blob('b')]), options))
  t.deepEqual([error?.code, calls, objectFilesAndLocks(dir)], ['ABORTED', 1, []])
})

test('clone, fetch and mirror call it, and change nothing if it refuses', async (t) => {
  const all = objectsOf(sample, '--all')
  const operations = {
    clone: async (dir, strict) => (await clone(sample, dir, { strict })).close(),
    fetch: async (dir, strict) =>
      fetch(await openForTest(t, dir), sample, { refspecs: ['refs/*:refs/*'], strict }),
    mirror: (dir, strict) => mirror(sample, dir, { strict }),
  }
  for (const [name, operation] of Object.entries(operations)) {
    const dir = name === 'clone' ? join(scratch(), 'new.git') : emptyRepository()
    const error = await failureOf(operation(dir, ({ type }) => type !== 'tag'))
    const left = existsSync(dir) ? objectFilesAndLocks(dir) : []
    t.deepEqual([error?.code, left], ['REJECTED', []], name)
    const seen = []
    await operation(dir, ({ hash }) => seen.push(hash))
    t.deepEqual([seen.sort(), refsOf(dir)], [all, refsOf(sample)], name)
  }
})

test("a pusher sees a refusal as a hook's, but not the text of another error", async (t) => {
  const local = copyOf(sample)
  const tip = addCommits(local, 1)
  for (const [start, strict, shown, code] of [
    [ourDaemon, () => false, `(the strict check declined commit ${tip})`],
    [ourHttp, () => Promise.reject(new GitError('REJECTED', 'too\nlarge')), '(too large)'],
    [ourHttp, () => Promise.reject(new Error('secret')), '(unpacker error)', 'CALLBACK_FAILED'],
  ]) {
    const [server, dir] = [await start({ receivePack: { strict } }), copyOf(sample)]
    const before = [refsOf(dir), objectFilesAndLocks(dir)]
    const { status, stderr } = await tryGit(local, 'push', server.url(dir), 'main', ':topic')
    t.ok(stderr.includes(`main -> main ${shown}`) && !stderr.includes('secret'), shown)
    t.deepEqual([status, refsOf(dir), objectFilesAndLocks(dir)], [1, ...before])
    await until(() => server.outcomes.length === (start === ourHttp ? 2 : 1))
    t.equal(server.outcomes.at(-1).error?.code, code)
  }
})
