// What every backend must do. `create({ objectFormat })` returns a new, empty repository whose HEAD is
// `main`, as `{ repo, reopen }`; `reopen()` returns another handle on it, as a second process has.
import { readFileSync, readdirSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import fc from 'fast-check'
import tape from 'tape'
import { hashObject } from '../../lib/object/hash.js'
import { compareText } from '../../lib/util/text.js'
import { PackIndex } from '../../lib/pack/idx.js'
import { git, gitBytes, sampleRepository } from '../support/git.js'
import { scratch } from '../support/sandbox.js'

export async function collect(items) {
  const all = []
  for await (const item of items) all.push(item)
  return all
}

export const namesOf = async (repo, prefixes?) =>
  (await collect(repo.refs.list(prefixes))).map(({ name }) => name)

/** The error that a promise is rejected with. */
export const rejectionOf = (promise) =>
  promise.then(
    () => ({ code: 'no failure', message: '' }),
    (error) => error,
  )

const person = 'Test <test@example.com> 1600000000 +0000'
const blob = (text) => ({ type: 'blob', data: Buffer.from(text) })

export async function writeCommit(repo, message) {
  const tree = await repo.objects.write({ type: 'tree', data: Buffer.alloc(0) })
  const text = `tree ${tree}\nauthor ${person}\ncommitter ${person}\n\n${message}\n`
  return repo.objects.write({ type: 'commit', data: Buffer.from(text) })
}

export function writeTag(repo, id, type) {
  const text = `object ${id}\ntype ${type}\ntag t\ntagger ${person}\n\nt\n`
  return repo.objects.write({ type: 'tag', data: Buffer.from(text) })
}

const samples = {}

/** A pack that git made, with deltas, and the repository that it came from. */
export function samplePack(format = 'sha1') {
  if (samples[format]) return samples[format]
  const [dir, out] = [sampleRepository({ format }), scratch()]
  const args = ['pack-objects', '--all', '--delta-base-offset', join(out, 'p')]
  const checksum = gitBytes(dir, args, '').toString().trim()
  const [index, pack] = readdirSync(out)
    .filter((name) => !name.endsWith('.rev'))
    .map((name) => readFileSync(join(out, name)))
  return (samples[format] = { dir, checksum, index, pack, tip: git(dir, 'rev-parse', 'main') })
}

export async function addSamplePack(repo, { pack, checksum, index }, markers = {}) {
  const slot = await repo.objects.createPack()
  writeFileSync(slot.path, pack, { mode: 0o444 })
  return slot.commit({ checksum, index, ...markers })
}

export function conformance(backend, create) {
  /** Each test gets a repository that holds two commits, `a` and `b`. */
  function test(name, body, objectFormat = 'sha1') {
    tape(`${backend}: ${name}`, async (t) => {
      const made = await create({ objectFormat })
      const { repo } = made
      const handles = [repo]
      const reopen = async () => handles[handles.push(await made.reopen()) - 1]
      const [a, b] = [await writeCommit(repo, 'a'), await writeCommit(repo, 'b')]
      const update = (commands, options?) => repo.refs.update(commands, options)
      const oks = async (commands, options?) =>
        (await update(commands, options)).map(({ ok }) => ok)
      const hashOf = async (ref) => (await repo.refs.get(ref))?.hash ?? null
      try {
        await body(t, { repo, reopen, a, b, update, oks, hashOf })
      } finally {
        for (const handle of handles) await handle.close()
      }
    })
  }
  const [main, topic] = ['refs/heads/main', 'refs/heads/topic']

  test('a new repository has no refs, and an unborn HEAD', async (t, { repo }) => {
    t.deepEqual(await namesOf(repo), [])
    t.equal(await repo.refs.get('HEAD'), null)
    t.equal(await repo.refs.target('HEAD'), main)
    t.equal(await repo.refs.target(main), null)
    t.deepEqual([...(await repo.shallow()), ...(await repo.refs.checkedOut())], [])
  })

  for (const format of ['sha1', 'sha256']) {
    const written = async (t, { repo, reopen }) => {
      const other = await reopen()
      t.equal(other.objectFormat, format)
      for (const object of [blob(''), blob('text'), blob(Buffer.alloc(3_000_000, 'large'))]) {
        const id = hashObject(format, object)
        t.notOk(await other.objects.has(id))
        t.deepEqual([await repo.objects.write(object), await repo.objects.write(object)], [id, id])
        t.deepEqual(await other.objects.info(id), { type: 'blob', size: object.data.length })
        t.ok((await other.objects.read(id)).data.equals(object.data))
        t.ok(Buffer.concat(await collect(await other.objects.stream(id))).equals(object.data))
      }
    }
    test(`${format} objects that are written can be read by another handle`, written, format)

    const packed = async (t, { repo, reopen }) => {
      const sample = samplePack(format)
      const index = new PackIndex(sample.index, format, 'sample')
      const quarantine = await repo.quarantine()
      await addSamplePack(quarantine, sample)
      const tag = git(sample.dir, 'rev-parse', 'v1')
      await quarantine.commit([{ name: 'refs/tags/v1', to: tag }])
      await quarantine.close()
      const other = await reopen()
      const ids = Array.from({ length: index.count }, (_, position) => index.hex(position))
      const objects = await Promise.all(ids.map((id) => other.objects.read(id)))
      t.deepEqual(
        objects.map((object) => hashObject(format, object)),
        ids,
      )
      t.deepEqual(await collect(other.refs.list()), [
        { name: 'refs/tags/v1', hash: tag, commit: git(sample.dir, 'rev-parse', 'v1^{}') },
      ])
      const slot = await other.objects.createPack()
      t.deepEqual((await slot.existingIds(index)).sort(), ids)
      await slot.discard()
    }
    test(`a ${format} pack from git is stored, and its refs with it`, packed, format)
  }

  test('a missing object or a malformed id reads as null', async (t, { repo: { objects } }) => {
    for (const id of ['1'.repeat(40), '1'.repeat(64), '', '../../../../HEAD'.padEnd(40, '/')]) {
      const asked = [objects.has(id), objects.info(id), objects.read(id), objects.stream(id)]
      t.deepEqual(await Promise.all(asked), [false, null, null, null])
    }
    t.equal((await rejectionOf(objects.write({ type: 'note', data: '' }))).code, 'INVALID_ARGUMENT')
  })

  test('a promisor pack is marked as one, and may be stored twice', async (t, { repo, reopen }) => {
    await addSamplePack(repo, samplePack(), { promisor: '' })
    await addSamplePack(repo, samplePack(), { promisor: '' })
    const promised = (await (await reopen()).objects.packs()).filter(({ promisor }) => promisor)
    t.deepEqual(
      promised.map(({ reader }) => reader.index.packChecksum),
      [samplePack().checksum],
    )
  })

  test('quarantined objects are seen by nobody else until they commit', async (t, {
    repo,
    a,
    oks,
  }) => {
    for (const commits of [false, true]) {
      const quarantine = await repo.quarantine()
      await addSamplePack(quarantine, samplePack())
      const ids = [samplePack().tip, await writeCommit(quarantine, 'new')]
      const seenBy = ({ objects }) => Promise.all(ids.map((id) => objects.has(id)))
      t.deepEqual(
        [await seenBy(quarantine), await seenBy(repo)],
        [
          [true, true],
          [false, false],
        ],
      )
      t.ok(await quarantine.objects.has(a))
      t.deepEqual(await oks([{ name: main, to: ids[0] }]), [false])
      if (!commits) await quarantine.commit([{ name: main, to: ids[0], from: a }])
      else {
        t.deepEqual(await quarantine.commit([{ name: main, to: ids[1] }]), [
          { name: main, ok: true },
        ])
        t.equal((await quarantine.objects.read(ids[0])).type, 'commit')
      }
      await quarantine.close()
      t.deepEqual(await seenBy(repo), [commits, commits])
    }
  })

  test('the shallow boundary moves when a quarantine commits', async (t, {
    repo,
    reopen,
    a,
    b,
  }) => {
    const other = await reopen()
    for (const [change, expected] of [
      [{ shallow: [a, b] }, [a, b]],
      [{ unshallow: [a] }, [b]],
      [{ unshallow: [b] }, []],
    ]) {
      const quarantine = await repo.quarantine()
      await quarantine.commit([], change)
      await quarantine.close()
      t.deepEqual([...(await other.shallow())].sort(), expected.sort())
    }
  })

  test('a ref moves only if it has the old value in the command', async (t, {
    a,
    b,
    update,
    oks,
    hashOf,
  }) => {
    t.deepEqual(await oks([{ name: main, to: a, from: b }]), [false])
    t.deepEqual(await oks([{ name: main, to: a, from: null }]), [true])
    t.deepEqual(await oks([{ name: main, to: b, from: null }]), [false])
    t.deepEqual(await update([{ name: main, to: null, from: b }]), [
      { name: main, ok: false, reason: `is at ${a} but expected ${b}` },
    ])
    t.deepEqual(await oks([{ name: main, to: b.toUpperCase(), from: a.toUpperCase() }]), [true])
    t.equal(await hashOf(main), b)
    t.deepEqual(
      await oks([
        { name: main, to: null },
        { name: topic, to: null },
      ]),
      [true, true],
    )
    t.equal(await hashOf(main), null)
  })

  test('an atomic update changes all refs or none; a non-atomic one applies the valid commands', async (t, {
    repo,
    a,
    b,
    oks,
  }) => {
    const commands = [
      { name: topic, to: a },
      { name: main, to: a, from: b },
    ]
    t.deepEqual(await oks(commands, { atomic: true }), [false, false])
    t.deepEqual(await namesOf(repo), [])
    t.deepEqual(await oks(commands), [true, false])
    t.deepEqual(await namesOf(repo), [topic])
  })

  test('bad names, missing objects and branches to blobs are refused', async (t, {
    repo,
    a,
    oks,
  }) => {
    const names = [
      'config',
      'refs/../config',
      '/refs/x',
      'refs/heads/a.lock',
      'refs/',
      'refs/a\0',
      '',
    ]
    const missing = '1'.repeat(40)
    const commands = [
      ...[...names, `refs/heads/${'long/'.repeat(1000)}x`].map((name) => ({ name, to: a })),
      { name: 'refs/tags/missing', to: missing },
      { name: 'refs/tags/to-missing', to: await writeTag(repo, missing, 'commit') },
      { name: 'refs/tags/short', to: a.slice(1) },
      { name: main, to: await repo.objects.write(blob('x')) },
    ]
    t.deepEqual(
      await oks(commands),
      commands.map(() => false),
    )
    t.deepEqual(await namesOf(repo), [])
    for (const name of names) t.equal(await repo.refs.get(name), null)
    t.deepEqual(await namesOf(repo, ['refs/../', 'refs/heads/../../', 'objects/']), [])
    t.equal((await rejectionOf(repo.refs.link('HEAD', '../config'))).code, 'INVALID_ARGUMENT')
  })

  test('two commands for one ref do not both succeed', async (t, { a, b, oks, hashOf }) => {
    t.deepEqual(
      await oks([
        { name: main, to: a },
        { name: main, to: b },
      ]),
      [true, false],
    )
    t.equal(await hashOf(main), a)
    const both = [
      { name: 'HEAD', to: b },
      { name: main, to: b },
    ]
    t.deepEqual(await oks(both, { atomic: true }), [false, false])
  })

  test('refs/heads/a can be replaced by refs/heads/a/b, but both never exist together', async (t, {
    repo,
    a,
    update,
    oks,
  }) => {
    const [upper, lower] = ['refs/heads/a', 'refs/heads/a/b/c']
    t.deepEqual(
      await oks([
        { name: lower, to: a },
        { name: upper, to: a },
      ]),
      [false, true],
    )
    t.match((await update([{ name: lower, to: a }]))[0].reason, /'refs\/heads\/a' exists/)
    for (const [going, coming] of [
      [upper, lower],
      [lower, upper],
      [upper, lower],
    ]) {
      const swap = [
        { name: coming, to: a },
        { name: going, to: null },
      ]
      t.deepEqual(await oks(swap, { atomic: true }), [true, true])
      t.deepEqual([await namesOf(repo), await oks([{ name: going, to: a }])], [[coming], [false]])
    }
    t.equal((await rejectionOf(repo.refs.link(upper, main))).code, 'EXISTS')
  })

  test('tags are peeled, through tags, to commits, trees and blobs', async (t, {
    repo,
    a,
    update,
  }) => {
    const file = await repo.objects.write(blob('x'))
    const nested = await writeTag(repo, await writeTag(repo, a, 'commit'), 'tag')
    const expected = [
      { name: 'refs/other/nested', hash: nested, commit: a },
      { name: 'refs/tags/blob', hash: await writeTag(repo, file, 'blob'), commit: file },
      { name: 'refs/tags/light', hash: file, commit: null },
    ]
    await update(expected.map(({ name, hash }) => ({ name, to: hash })))
    t.deepEqual(await collect(repo.refs.list()), expected)
    t.deepEqual(await repo.refs.get(expected[0].name), expected[0])
  })

  test('symbolic refs are followed, and HEAD can be detached', async (t, {
    repo,
    a,
    b,
    oks,
    hashOf,
  }) => {
    const { refs } = repo
    t.deepEqual(await oks([{ name: 'HEAD', to: a, from: null }]), [true])
    t.deepEqual(await refs.get('HEAD'), { name: 'HEAD', hash: a, commit: null, target: main })
    await refs.link('refs/one', main)
    await refs.link('refs/two', 'refs/one')
    await refs.link('refs/dangling', topic)
    await refs.link('refs/ping', 'refs/pong')
    await refs.link('refs/pong', 'refs/ping')
    t.deepEqual(await namesOf(repo), [main, 'refs/one', 'refs/two'])
    t.equal(await refs.target('refs/two'), main)
    t.equal((await rejectionOf(refs.get('refs/ping'))).code, 'LIMIT_EXCEEDED')
    await refs.detachHead(b)
    t.deepEqual([await refs.target('HEAD'), await hashOf('HEAD'), await hashOf(main)], [null, b, a])
    t.deepEqual(await oks([{ name: 'HEAD', to: null }]), [false])
    t.equal((await rejectionOf(refs.detachHead('1'.repeat(40)))).code, 'MISSING_OBJECT')
  })

  test('non-ASCII and non-UTF-8 names are listed unchanged and in byte order', async (t, {
    repo,
    a,
    update,
  }) => {
    const names = ['a-b', 'a.b', 'a/b', 'a0', 'é', '日本/語', '\uff5e', '😀', '\udcff\udcfe/\udc80']
    const full = names.map((name) => `refs/heads/${name}`)
    for (const name of full.toReversed()) await update([{ name, to: a }])
    t.deepEqual(await namesOf(repo), full)
    t.equal((await repo.refs.get(full.at(-1))).hash, a)
    t.deepEqual(await namesOf(repo, ['refs/heads/日', 'refs/heads/a/', 'refs/heads/a', 'HEAD']), [
      ...full.slice(0, 4),
      full[5],
    ])
    t.deepEqual([await namesOf(repo, ['', 'ref']), await namesOf(repo, [])], [full, []])
  })

  test('thousands of refs are made, moved and deleted at once', async (t, {
    repo,
    reopen,
    a,
    b,
    oks,
  }) => {
    await oks([{ name: 'refs/pull/7/head', to: b }])
    const names = Array.from({ length: 5000 }, (_, n) => `refs/pull/${(n * 7919) % 5000}/head`)
    const refused = async (commands) => (await oks(commands)).filter((ok) => !ok).length
    t.equal(await refused(names.map((name) => ({ name, to: a, from: null }))), 1)
    t.equal(await refused(names.map((name, n) => ({ name, to: n % 2 ? null : b }))), 0)
    const kept = names.filter((_, n) => n % 2 === 0).sort(compareText)
    const listed = await collect((await reopen()).refs.list())
    t.deepEqual(
      listed,
      kept.map((name) => ({ name, hash: b, commit: null })),
    )
    t.deepEqual(
      await namesOf(repo, names.slice(0, 600)),
      kept.filter((name) => names.indexOf(name) < 600),
    )
  })

  test('of twenty racing updates to one ref, exactly one wins', async (t, {
    repo,
    reopen,
    a,
    oks,
    hashOf,
  }) => {
    await oks([{ name: main, to: a }])
    const racers = []
    for (let n = 0; n < 20; n++)
      racers.push([await reopen(), await writeCommit(repo, `racer ${n}`)])
    const race = (commandOf) =>
      Promise.all(racers.map(async ([{ refs }, to]) => (await refs.update([commandOf(to)]))[0].ok))
    const results = await race((to) => ({ name: main, from: a, to }))
    t.deepEqual(
      racers.filter((_, n) => results[n]).map(([, to]) => to),
      [await hashOf(main)],
    )
    t.ok(
      (await race((to) => ({ name: `refs/tags/${to}`, to }))).every(Boolean),
      'all win on their own',
    )
    t.equal((await namesOf(repo)).length, 21)
  })

  test('random updates leave the refs that a plain map predicts', async (t, {
    repo,
    a,
    b,
    oks,
  }) => {
    const name = fc.array(fc.constantFrom('x', 'x-', 'y', 'z'), { minLength: 1, maxLength: 3 })
    const command = fc.record({
      name: name.map((parts) => `refs/heads/${parts.join('/')}`),
      to: fc.constantFrom(a, b, null, null),
    })
    const batch = fc.uniqueArray(command, {
      selector: ({ name }) => name,
      maxLength: 40,
      size: 'max',
    })
    const model = new Map()
    const nests = (one, other) => one.startsWith(`${other}/`) || other.startsWith(`${one}/`)
    for (const [round, all] of fc.sample(batch, { seed: 4, numRuns: 50 }).entries()) {
      const commands = all.slice(0, round % 3 ? 4 : 40).sort((x, y) => compareText(x.name, y.name))
      for (const { name, to } of commands) if (!to) model.delete(name)
      const expected = commands.map(({ name, to }) => {
        if (to && [...model.keys()].some((other) => nests(name, other))) return false
        if (to) model.set(name, to)
        return true
      })
      const results = await oks(commands)
      const stored = (await collect(repo.refs.list())).map(({ name, hash }) => [name, hash])
      t.deepEqual([results, stored], [expected, [...model].sort(([x], [y]) => compareText(x, y))])
    }
  })

  test('settings are stored, and unset', async (t, { repo, reopen }) => {
    await repo.config.set({
      'remote.O "1".url': ' a#b\n',
      'remote.O "1".fetch': ['x', 'y'],
      'a.n': '2k',
    })
    await repo.config.set({ 'a.N': '3k', 'a.gone': [] })
    const { config } = await reopen()
    t.equal(config.get('REMOTE.O "1".URL'), ' a#b\n')
    t.deepEqual(config.getAll('remote.O "1".fetch'), ['x', 'y'])
    t.deepEqual([config.getNumber('a.n'), config.get('a.gone')], [3072, undefined])
  })
}
