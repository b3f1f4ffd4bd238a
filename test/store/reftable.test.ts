import { execFileSync } from 'node:child_process'
import { createHash } from 'node:crypto'
import * as fs from 'node:fs'
import { join } from 'node:path'
import fc from 'fast-check'
import test from 'tape'
import { GitError } from '../../lib/errors.js'
import { initRepository } from '../../lib/store/disk/init.js'
import { openRepository } from '../../lib/store/disk/open.js'
import { openStack, readTablesList } from '../../lib/store/disk/refs/reftable-files.js'
import { byName } from '../../lib/store/refs/sorted-batches.js'
import { logsOf, mergedTable } from '../../lib/store/reftable/stack.js'
import { Reftable } from '../../lib/store/reftable/table.js'
import { writeTable } from '../../lib/store/reftable/writer.js'
import { run } from '../support/git.js'
import { requires, scratch } from '../support/sandbox.js'
import { collect, rejectionOf, namesOf, writeCommit } from './conformance.js'

const flat = async (batches) => (await collect(batches)).flat()
const idOf = (seed, format = 'sha1') => createHash(format).update(String(seed)).digest('hex')
const bytesOf = async (content) => Buffer.concat(await collect(writeTable(content)))

function tableOf(bytes, format = 'sha1', reads = []) {
  const read = async (offset, length) => {
    reads.push(length)
    return bytes.subarray(offset, offset + length)
  }
  return Reftable.open(
    { name: 'test', size: bytes.length, blockSize: 4096, readAhead: 0, read },
    format,
  )
}

/** Refs of every kind, a third of them at one commit, and two log entries for each of some. */
function sample(refCount, logCount, objectFormat = 'sha1', blockSize = 256) {
  const id = (seed) => idOf(seed, objectFormat)
  const valueOf = (n) =>
    [
      { hash: id(0), peeled: null },
      { hash: id(n), peeled: id(n % 50) },
      null,
      { hash: id(0), peeled: null },
      { target: `refs/heads/${n}` },
      { hash: id(n), peeled: null },
    ][n % 6]
  const named = (count) =>
    Array.from({ length: count }, (_, n) => ({
      n,
      name: `refs/${['a', 'é', 'b/c'][n % 3]}/${n}`,
    })).sort(byName)
  const refs = named(refCount).map(({ n, name }) => ({
    name,
    value: valueOf(n),
    updateIndex: 5 + (n % 300),
  }))
  const who = { name: 'Zoë', email: 'z@example.com', seconds: 1_600_000_000, zone: -210 }
  const logs = named(logCount).flatMap(({ n, name }) => [
    {
      name,
      updateIndex: 300,
      entry: { from: id(n), to: id(1), ...who, message: 'm'.repeat(n % 400) },
    },
    { name, updateIndex: 7, entry: null },
  ])
  return {
    objectFormat,
    blockSize,
    minUpdateIndex: 5,
    maxUpdateIndex: 400,
    refs: [refs],
    logs: [logs],
  }
}

/** Checks a table's indexes against its plain scan. */
async function seeksAgree(table, step = 1) {
  const [refs, logs] = [await flat(table.refs()), await flat(table.logs())]
  const same = (a, b) => JSON.stringify(a) === JSON.stringify(b)
  for (const ref of refs.filter((_, n) => n % step === 0)) {
    const prefix = ref.name.slice(0, -1)
    if (!same(await table.get(ref.name), ref) || (await table.get(`${ref.name}!`))) return false
    if (
      !same(
        await flat(table.refs(prefix)),
        refs.filter(({ name }) => name.startsWith(prefix)),
      )
    )
      return false
    if (
      !same(
        await flat(table.logs(ref.name)),
        logs.filter(({ name }) => name === ref.name),
      )
    )
      return false
  }
  return !(await table.get('A')) && !(await table.get('z'))
}

test('tables of every shape return what was written, by scan and by each index', async (t) => {
  for (const format of ['sha1', 'sha256']) {
    for (const [refCount, logCount] of [
      [0, 0],
      [1, 0],
      [0, 1],
      [0, 30],
      [12, 3],
      [40, 40],
      [1500, 500],
    ]) {
      const content = sample(refCount, logCount, format)
      const table = await tableOf(await bytesOf(content), format)
      const shape = `${format}, ${refCount} refs, ${logCount} logs`
      t.deepEqual(
        [await flat(table.refs()), await flat(table.logs())],
        [...content.refs, ...content.logs],
        shape,
      )
      t.ok(await seeksAgree(table, refCount > 100 ? 47 : 1), shape)
    }
  }
})

test('names nearly as long as a block are indexed, and a longer one is refused', async (t) => {
  const content = sample(0, 0)
  const refsOf = (length) =>
    [...'abcdefghi'].map((letter) => ({ name: letter.repeat(length), value: null, updateIndex: 5 }))
  t.ok(await seeksAgree(await tableOf(await bytesOf({ ...content, refs: [refsOf(200)] }))))
  t.match((await rejectionOf(bytesOf({ ...content, refs: [refsOf(300)] }))).message, /does not fit/)
  t.match(
    (await rejectionOf(bytesOf({ ...content, refs: [refsOf(1).reverse()] }))).message,
    /out of order/,
  )
})

test('one ref among a million is found by reading a few blocks', async (t) => {
  const value = { hash: idOf(1), peeled: null }
  const nameAt = (n) => `refs/changes/${1_000_000 + n}`
  function* refs() {
    for (let start = 0; start < 1e6; start += 1000) {
      yield Array.from({ length: 1000 }, (_, n) => ({
        name: nameAt(start + n),
        value,
        updateIndex: 5,
      }))
    }
  }
  const bytes = await bytesOf({ ...sample(0, 0, 'sha1', 4096), refs: refs() })
  const reads = []
  const table = await tableOf(bytes, 'sha1', reads)
  t.deepEqual((await table.get(nameAt(765_432))).value, value)
  const total = reads.reduce((sum, length) => sum + length)
  t.ok(bytes.length > 20e6 && total <= 8 * 4096, `${total} of ${bytes.length} bytes`)
})

test('reading a damaged table succeeds or throws a GitError', async (t) => {
  const seeds = await Promise.all([sample(40, 6), sample(3, 0), sample(0, 3)].map(bytesOf))
  const edit = fc.tuple(fc.nat(), fc.oneof(fc.nat(255), fc.constantFrom(0, 0x80, 0xff, 0x69, 0x67)))
  const cases = fc.tuple(fc.nat(3), fc.array(edit, { minLength: 1, maxLength: 4 }))
  const outcomes = new Set()
  for (const [kind, edits] of fc.sample(cases, { seed: 5, numRuns: 2500, unbiased: true })) {
    let bytes = Buffer.from(seeds[kind % 3])
    for (const [at, byte] of edits) bytes[at % bytes.length] = byte
    if (kind === 3)
      bytes = Buffer.concat([bytes.subarray(0, edits[0][0] % bytes.length), bytes.subarray(-68)])
    const uses = [
      (table) => table.get('refs/b/c/20'),
      async (table) => bytesOf({ ...sample(0, 0), refs: [], logs: table.logs('refs/a/3') }),
      (table) => bytesOf(mergedTable([table], 0)),
    ]
    for (const use of uses) {
      const error = await tableOf(bytes)
        .then(use)
        .then(
          () => null,
          (reason) => reason,
        )
      outcomes.add(!error ? 'result' : error instanceof GitError ? 'GitError' : error.stack)
    }
  }
  t.deepEqual([...outcomes].sort(), ['GitError', 'result'])
})

async function newRepository(config = []) {
  const dir = scratch()
  const repo = await initRepository(dir, { refStorage: 'reftable', initialBranch: 'main', config })
  const [a, b] = [await writeCommit(repo, 'a'), await writeCommit(repo, 'b')]
  return { dir, folder: join(dir, 'reftable'), repo, a, b }
}

async function readLogs(folder, name?, format = 'sha1') {
  const { tables, release } = await openStack(folder, format)
  return (await flat(logsOf(tables, name)).finally(release)).filter(({ entry }) => entry)
}

test('the stack stays short, under readers, and keeps every log until its ref is deleted', async (t) => {
  const { folder, repo, a, b } = await newRepository(['core.logAllRefUpdates=true'])
  const slowReader = repo.refs.list()[Symbol.asyncIterator]()
  let tallest = 0
  for (let n = 0; n < 100; n++) {
    const commands = [
      { name: 'HEAD', to: n % 2 ? a : b },
      { name: `refs/tags/${n}`, to: a },
    ]
    await Promise.all([repo.refs.update(commands, { message: `step ${n}` }), namesOf(repo)])
    if (n === 9) await slowReader.next()
    tallest = Math.max(tallest, readTablesList(folder).length)
  }
  t.equal((await collect({ [Symbol.asyncIterator]: () => slowReader })).length, 10)
  t.ok(tallest > 1 && tallest <= 6, `at most ${tallest} tables`)
  t.deepEqual(fs.readdirSync(folder).sort(), [...readTablesList(folder), 'tables.list'].sort())
  const messages = (await readLogs(folder, 'refs/heads/main')).map(({ entry }) => entry.message)
  t.deepEqual(
    messages,
    Array.from({ length: 100 }, (_, n) => `step ${99 - n}\n`),
  )
  await repo.refs.update([{ name: 'refs/heads/main', to: null }])
  t.deepEqual(
    (await readLogs(folder)).map(({ name }) => name),
    Array(101).fill('HEAD'),
  )
})

test("a log's time zone is hours and minutes, as git reads it", async (t) => {
  const { folder, repo, a } = await newRepository(['core.logAllRefUpdates=true'])
  const { TZ = 'UTC' } = process.env
  process.env.TZ = 'Pacific/Marquesas'
  await repo.refs.update([{ name: 'refs/heads/main', to: a }])
  process.env.TZ = TZ
  t.equal((await readLogs(folder, 'refs/heads/main'))[0].entry.zone, -930)
})

test("a long message is cut by its bytes, so that its entry fits git's block", async (t) => {
  const { folder, repo, a } = await newRepository(['core.logAllRefUpdates=true'])
  await repo.refs.update([{ name: 'refs/heads/main', to: a }], { message: 'é'.repeat(3000) })
  t.equal((await readLogs(folder, 'refs/heads/main'))[0].entry.message, `${'é'.repeat(1000)}\n`)
})

test('processes that write and compact one stack at once lose nothing', async (t) => {
  const { dir, folder, repo, a } = await newRepository()
  const script = `
    import { openRepository } from '${import.meta.resolve('../../lib/store/disk/open.js')}'
    const { refs } = await openRepository('.', { config: ['reftable.lockTimeout=-1'] })
    for (let n = 0; n < 30; n++) await refs.update([{ name: \`refs/\${process.pid}/\${n}\`, to: '${a}' }])`
  const writers = [1, 2, 3].map(() =>
    run(process.execPath, ['--input-type=module', '-e', script], { cwd: dir }),
  )
  t.deepEqual(
    (await Promise.all(writers)).map(({ stderr }) => stderr),
    ['', '', ''],
  )
  t.equal((await namesOf(repo)).length, 90)
  t.deepEqual(fs.readdirSync(folder).sort(), [...readTablesList(folder), 'tables.list'].sort())
})

test('stale locks and missing tables are reported; a locked table is left out of compaction', async (t) => {
  const { dir, folder, repo, a } = await newRepository(['reftable.lockTimeout=5'])
  const [base] = readTablesList(folder)
  const create = async (name) => (await repo.refs.update([{ name, to: a }]))[0]
  fs.writeFileSync(join(folder, `${base}.lock`), '')
  for (let n = 0; n < 8; n++) await create(`refs/tags/${n}`)
  t.ok(readTablesList(folder)[0] === base && readTablesList(folder).length < 5)
  fs.writeFileSync(join(folder, 'tables.list.lock'), '')
  t.match((await create('refs/tags/x')).reason, /tables\.list\.lock' exists/)
  fs.rmSync(join(folder, base))
  t.match((await rejectionOf(openRepository(dir))).message, /\.ref, which is gone/)
})

test("onbranch includes follow a reftable's HEAD", async (t) => {
  const { dir, repo } = await newRepository()
  fs.writeFileSync(join(dir, 'extra'), '[a]\nb = c\n')
  await repo.config.set({ 'includeIf.onbranch:main.path': 'extra' })
  t.equal(repo.config.get('a.b'), 'c')
})

test("a linked work tree's HEAD is in a stack of its own", async (t) => {
  const { dir, repo, a } = await newRepository()
  const gitDir = join(dir, 'worktrees/one')
  const files = {
    HEAD: 'ref: refs/heads/.invalid',
    commondir: '../..',
    gitdir: `${scratch()}/.git`,
  }
  fs.mkdirSync(gitDir, { recursive: true })
  for (const [name, line] of Object.entries(files))
    fs.writeFileSync(join(gitDir, name), `${line}\n`)
  const { refs } = await openRepository(gitDir)
  await refs.link('HEAD', 'refs/heads/side')
  await refs.update(['HEAD', 'refs/bisect/bad'].map((name) => ({ name, to: a })))
  t.deepEqual(await namesOf({ refs }), ['refs/bisect/bad', 'refs/heads/side'])
  t.deepEqual([await namesOf(repo), await repo.refs.get('HEAD')], [['refs/heads/side'], null])
  t.deepEqual([...(await repo.refs.checkedOut())], ['refs/heads/side'])
})

const corpus = process.env.GIT_DUPLEX_CORPUS
if (requires('the corpus (GIT_DUPLEX_CORPUS)', corpus)) {
  for (const format of ['sha1', 'sha256']) {
    test(`git's ${format} reftables list as git lists them, before and after we compact`, async (t) => {
      const root = scratch()
      execFileSync('tar', ['-xf', join(corpus, `reftable/${format}.tar.gz`), '-C', root])
      const expected = fs.readFileSync(join(corpus, `reftable/${format}.expected`), 'utf8')
      const repo = await openRepository(join(root, `${format}.git`))
      const folder = join(repo.path, 'reftable')
      const listing = async () =>
        [await repo.refs.get('HEAD'), ...(await collect(repo.refs.list()))]
          .flatMap(({ name, hash, commit, target }) => [
            target ? `ref: ${target}\t${name}\n` : '',
            `${hash}\t${name}\n`,
            commit ? `${commit}\t${name}^{}\n` : '',
          ])
          .join('')
      t.ok((await listing()) === expected)
      const { tables, release } = await openStack(folder, format)
      for (const table of tables) t.ok(await seeksAgree(table, 301))
      await release()

      const logs = await readLogs(folder, undefined, format)
      const { hash } = await repo.refs.get('HEAD')
      for (const to of [hash, null]) {
        await repo.refs.update(
          Array.from({ length: 4000 }, (_, n) => ({ name: `refs/n/${n}`, to })),
        )
      }
      t.notOk(
        readTablesList(folder).some((name) =>
          tables.some(({ file }) => file.source.name.endsWith(name)),
        ),
      )
      t.ok((await listing()) === expected)
      t.ok(logs.length > 0)
      t.deepEqual(await readLogs(folder, undefined, format), logs)
    })
  }
}

if (requires('JGit (jgit-cli)', fs.existsSync('/usr/share/java/org.eclipse.jgit.pgm.jar'))) {
  const jgit = (cwd, ...args) =>
    run(
      'java',
      ['-XX:TieredStopAtLevel=1', '-cp', '/usr/share/java/*', 'org.eclipse.jgit.pgm.Main', ...args],
      { cwd },
    )

  test('JGit reads our tables, by scan and by index, and we read its', async (t) => {
    const { dir, folder, repo, a } = await newRepository(['core.logAllRefUpdates=true'])
    const cwd = scratch()
    execFileSync('git', ['init', '-q', cwd])
    await repo.refs.update([{ name: 'HEAD', to: a }])
    const small = await jgit(cwd, 'debug-read-reftable', join(folder, readTablesList(folder)[0]))
    t.equal(small.stdout, `refs/heads/main\tHEAD\n${a}\trefs/heads/main\n`)

    const content = sample(3000, 300, 'sha1', 512)
    const refs = content.refs[0].filter(({ name, value }) => value?.hash && !name.includes('é'))
    const text = (some) =>
      some
        .map(
          ({ name, value }) =>
            `${value.hash}\t${name}\n${value.peeled ? `^${value.peeled}\n` : ''}`,
        )
        .join('')
    fs.writeFileSync(join(dir, 'ours.ref'), await bytesOf({ ...content, refs: [refs] }))
    t.equal((await jgit(cwd, 'debug-read-reftable', join(dir, 'ours.ref'))).stdout, text(refs))
    const sought = await jgit(cwd, 'debug-read-reftable', join(dir, 'ours.ref'), refs[700].name)
    t.equal(sought.stdout, text([refs[700]]))

    const listing = text(refs).replace(/\t(.*)\n\^(.*)/g, '\t$1\n$2\t$1^{}')
    fs.writeFileSync(join(dir, 'listing'), listing)
    const verified = await jgit(
      cwd,
      'debug-verify-reftable',
      join(dir, 'listing'),
      join(dir, 'ours.ref'),
    )
    t.equal(verified.status, 0, 'each ref by name and by id')
    for (const options of [['--block-size', '512'], ['--no-align']]) {
      await jgit(
        cwd,
        'debug-write-reftable',
        ...options,
        join(dir, 'listing'),
        join(dir, 'theirs.ref'),
      )
      const table = await tableOf(fs.readFileSync(join(dir, 'theirs.ref')))
      t.equal(text(await flat(table.refs())), text(refs))
      t.ok(await seeksAgree(table, 97))
    }
  })
}
