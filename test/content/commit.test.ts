import { execFileSync, spawnSync } from 'node:child_process'
import { createReadStream, readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { PassThrough, Readable } from 'node:stream'
import test from 'tape'
import { commit, log, readFile, resolve } from '../../entries/content.js'
import { emptyRepository, fsck, git, gitBytes, refsOf, run } from '../support/git.js'
import { openForTest, seededRandom, treeOf, writeObject } from '../support/history.js'
import { requires, scratch } from '../support/sandbox.js'
import { copyOf } from '../support/side-by-side.js'
import { everyBackend } from './backends.js'
import { author, codeOf, gitCommit, large, lsTree, variedRepository } from './support.js'

const change = (repo, files, options?) =>
  commit(repo, { branch: 'main', message: 'Change', author, files, ...options })

const objectFiles = (dir) => readdirSync(join(dir, 'objects'), { recursive: true }).sort()

for (const format of ['sha1', 'sha256']) {
  test(`every backend makes the commits that git makes, in ${format}`, async (t) => {
    const hash = '1'.repeat(format === 'sha1' ? 40 : 64)
    const oracle = emptyRepository({ format })
    const plain = {
      'a.c': 'c',
      'a/b/c': 'é',
      a0: '',
      'caf\udce9/\udcff': 'x',
      'gone/only': 'x',
      'dir/x': 'x',
    }
    const edits = {
      'gone/only': null,
      a: null,
      'a.c': null,
      'a.c/x': 'x',
      'no/such': null,
      'dir/x': null,
    }
    const expected = [
      gitCommit(oracle, {
        ...plain,
        large,
        run: ['100755', 'one'],
        link: ['120000', 'a.c'],
        module: ['160000', hash],
      }),
      gitCommit(oracle, { ...edits, dir: 'file', run: ['100755', 'two'], copy: large }),
    ]
    const blob = git(oracle, 'rev-parse', 'main:large')
    for (const { name, repo, forGit } of await everyBackend(t, emptyRepository({ format }))) {
      const branch = name.replace(' ', '-')
      const first = {
        ...plain,
        large: Readable.from([large.subarray(0, 1000), large.subarray(1000)]),
        run: { content: Readable.from(['o', 'ne']), mode: '100755' },
        link: { content: 'a.c', mode: '120000' },
        module: { hash, mode: '160000' },
      }
      const second = { dir: Buffer.from('file'), ...edits, run: 'two', copy: { hash: blob } }
      const ids = [
        await change(repo, first, { branch }),
        await change(repo, new Map(Object.entries(second)), { branch }),
      ]
      t.deepEqual(ids, expected, name)
      const dir = await forGit()
      t.equal(git(dir, 'rev-parse', branch), expected[1])
      t.equal(fsck(dir), '')
    }
  })

  test(`of racing committers one wins, and retries lose nothing, in ${format}`, async (t) => {
    for (const { name, repo, reopen, forGit } of await everyBackend(
      t,
      emptyRepository({ format }),
    )) {
      const branch = name.replace(' ', '-')
      const writers = [repo, await reopen(), await reopen()]
      let parent = null
      for (const round of ['to create', 'to move']) {
        // Each has read the branch before any of them moves it.
        const waiting = []
        const sign = () =>
          new Promise((signed) => {
            if (waiting.push(signed) === writers.length)
              waiting.forEach((each) => each('signature'))
          })
        const results = await Promise.allSettled(
          writers.map((writer, at) =>
            change(writer, { count: '', round: round + at }, { branch, sign }),
          ),
        )
        const codes = results.flatMap(({ reason }) => reason?.code ?? [])
        t.deepEqual(codes, ['BRANCH_MOVED', 'BRANCH_MOVED'], `${name}, ${round}`)
        const [tip] = await log(await reopen(), branch, { limit: 1 }).toArray()
        t.equal(tip.hash, results.find(({ value }) => value).value)
        t.deepEqual(tip.parents, parent ? [parent] : [])
        parent = tip.hash
      }
      async function append(writer, at) {
        const parent = await resolve(writer, branch)
        const count = `${await readFile(writer, parent, 'count')}${at}`
        await change(writer, { count }, { branch, parent }).catch((error) =>
          error.code === 'BRANCH_MOVED' ? append(writer, at) : Promise.reject(error),
        )
      }
      await Promise.all(writers.map(append))
      const dir = await forGit()
      t.deepEqual([...git(dir, 'show', `${branch}:count`)].sort(), ['0', '1', '2'])
      t.equal(fsck(dir), '')
    }
  })
}

const varied = variedRepository()

async function fresh(t, source = varied) {
  const dir = copyOf(source)
  return { dir, repo: await openForTest(t, dir) }
}

test('random edits give the trees that git gives', async (t) => {
  const [{ repo }, oracle] = [await fresh(t, emptyRepository()), emptyRepository()]
  const random = seededRandom(1)
  const folder = () => random.some(['a', 'a-', 'a.b', 'a0', '\uffff', '😀'], 3).join('/')
  for (let round = 0; round < 10; round++) {
    const files = {}
    for (let count = random(3); count > 0; count--) files[folder()] = null
    for (let count = random(6); count > 0; count--)
      files[`${folder()}/a${random.pick('!+1')}`] = `${round}`
    t.equal(await change(repo, files), gitCommit(oracle, files))
  }
})

test('only the trees on the changed paths are read and written', async (t) => {
  const { dir, repo } = await fresh(t)
  const before = git(dir, 'cat-file', '--batch-check', '--batch-all-objects').split('\n').length
  const expected = git(dir, 'rev-parse', 'main', 'main:', 'main:a', 'main:a/b').split('\n')
  const reads = []
  const read = (id) => (reads.push(id), repo.objects.read(id))
  await change({ ...repo, objects: { ...repo.objects, read } }, { 'a/b/new': 'a new text' })
  t.deepEqual(reads, expected)
  t.equal(
    git(dir, 'cat-file', '--batch-check', '--batch-all-objects').split('\n').length,
    before + 5,
  )
})

test('`parent` starts a branch, and must otherwise be where the branch is', async (t) => {
  const { dir, repo } = await fresh(t)
  const parentsOf = async (options) =>
    git(dir, 'log', '-1', '--format=%P', await change(repo, {}, options))
  const [main, first] = git(dir, 'rev-parse', 'main', 'main~').split('\n')
  t.equal(await parentsOf({ branch: 'topic/one', parent: 'v1' }), first)
  t.equal(await parentsOf({ branch: 'refs/notes/new' }), '')
  t.equal(await codeOf(() => parentsOf({ parent: first })), 'BRANCH_MOVED')
  t.equal(await codeOf(() => parentsOf({ parent: null })), 'BRANCH_MOVED')
  t.equal(await codeOf(() => parentsOf({ parent: 'nowhere' })), 'NOT_FOUND')
  t.equal(await codeOf(() => parentsOf({ branch: 'topic' })), 'REJECTED')
  t.equal(await codeOf(() => parentsOf({ branch: 'refs/tags/v1' })), 'INVALID_ARGUMENT')
  t.equal(await parentsOf({ branch: 'HEAD', parent: main }), main)
  t.equal(git(dir, 'rev-parse', 'main~'), main)
  const everything = lsTree(dir, 'main').map(({ path }) => [path, null])
  t.deepEqual(lsTree(dir, await change(repo, new Map(everything))), [])
  t.equal(fsck(dir), '')
})

test('the date is now, in the local zone, and the reflog names the committer', async (t) => {
  const { dir } = await fresh(t)
  git(dir, 'config', 'core.logAllRefUpdates', 'true')
  process.env.TZ = 'Asia/Kathmandu'
  t.teardown(() => delete process.env.TZ)
  const repo = await openForTest(t, dir)
  await change(
    repo,
    {},
    { message: 'One\n\nTwo', committer: { name: 'Bot', email: 'bot@example.com' } },
  )
  const [entry] = await log(repo, 'main', { limit: 1 }).toArray()
  t.deepEqual(entry.author, author)
  t.equal(entry.committer.timezone, '+0545')
  t.ok(Math.abs(entry.committer.time - Date.now() / 1000) < 60)
  t.equal(git(dir, 'log', '-g', '-1', '--format=%gn: %gs', 'main'), 'Bot: commit: One')
})

test('a name is refused exactly if git fsck refuses it', async (t) => {
  const { dir, repo } = await fresh(t, emptyRepository())
  const names = [
    ...[
      '.git',
      '.GiT',
      '.git ',
      '.git..',
      'git~1',
      '.git::$INDEX_ALLOCATION',
      '.git\\x',
      'x\\.git',
    ],
    ...['.g\u200cit', '\ufeff.git', '.', '..', '...', '.gitx', 'git~2', '.github', 'a\\b', 'a\nb'],
    ...['.gitmodules', '.GITMODULES ', 'gitmod~1', 'gi7eba~9', '.gitmodule\u200ds', '.gitignore'],
  ]
  const blob = writeObject(dir, 'blob', '# text')
  const cases = names.flatMap((name) => ['100644', '120000'].map((mode) => ({ name, mode })))
  const trees = []
  for (const { name, mode } of cases) {
    trees.push(await repo.objects.write({ type: 'tree', data: treeOf([mode, name, blob]) }))
  }
  const { stderr } = await run('git', ['fsck', '--strict'], { cwd: dir })
  for (const [at, { name, mode }] of cases.entries()) {
    const expected = stderr.includes(`error in tree ${trees[at]}`) ? 'INVALID_ARGUMENT' : 'no error'
    const files = { [`${at}/${name}`]: { content: '# text', mode } }
    t.equal(await codeOf(() => change(repo, files)), expected, JSON.stringify(files))
  }
})

test('a commit that is refused leaves nothing behind', async (t) => {
  const { dir, repo } = await fresh(t)
  const [refs, objects] = [refsOf(dir), objectFiles(dir)]
  const tree = git(dir, 'rev-parse', 'main:a')
  const badFiles = [
    ...['', '/a', 'a/', 'a//b', 'x/../y', 'x\0', '.git/config', 'n'.repeat(4097)].map((path) => ({
      [path]: 'x',
    })),
    ...[undefined, 1, {}, { content: 'x', mode: '100664' }, { content: 'x', mode: '160000' }].map(
      (x) => ({ x }),
    ),
    ...[
      { hash: 'abc' },
      { hash: '0'.repeat(40), mode: '160000' },
      { hash: tree, mode: '040000' },
    ].map((x) => ({ x })),
    { a: 'a folder is here' },
    { 'README/x': 'a file is above' },
    { x: 'both', 'x/y': 'at once' },
    { x: Readable.from([1]) },
    { '.gitmodules/x': 'in a folder' },
    { '.gitmodules': '[submodule "../x"]\npath = x' },
    { '.gitmodules': '[submodule "x"]\nurl = --option' },
    { '.gitattributes': 'x'.repeat(3000) },
  ]
  const badOptions = [
    ...[
      { name: 'a\nb' },
      { name: ' ' },
      { email: 'a>b' },
      { email: undefined },
      { time: -1 },
      { time: new Date() },
      { timezone: 'UTC' },
    ].map((fields) => ({ author: { ...author, ...fields } })),
    ...['', 'a..b', '-f', 'a.lock', undefined].map((branch) => ({ branch })),
    ...[{ committer: 'Name <email>' }, { message: 'a\0' }, { message: undefined }, { sign: true }],
    ...[undefined, [], ...badFiles].map((files) => ({ files })),
  ]
  for (const options of badOptions) {
    const code = await codeOf(() => change(repo, { new: 'new text' }, options))
    t.equal(code, 'INVALID_ARGUMENT', JSON.stringify(options).slice(0, 80))
  }
  t.equal(await codeOf(() => change(repo, { x: { hash: '1'.repeat(40) } })), 'MISSING_OBJECT')
  t.equal(await codeOf(() => change(repo, { x: { hash: tree } })), 'INVALID_OBJECT')
  for (const x of ['long', Readable.from(['lo', 'ng'])]) {
    const options = { limits: { objectBytes: 3 } }
    t.equal(await codeOf(() => change(repo, { x }, options)), 'LIMIT_EXCEEDED')
  }
  t.deepEqual([refsOf(dir), objectFiles(dir)], [refs, objects])
})

test('a stream that fails, stalls or was read commits nothing, and all are destroyed', async (t) => {
  const { dir, repo } = await fresh(t)
  const [refs, objects] = [refsOf(dir), objectFiles(dir)]
  async function* failing() {
    yield large
    throw new Error('cut')
  }
  const [other, stalled, used] = [new PassThrough(), new PassThrough(), Readable.from(['x'])]
  const missing = createReadStream(join(dir, 'missing'))
  t.equal(await codeOf(() => change(repo, { large, missing })), 'CALLBACK_FAILED')
  t.equal(await codeOf(() => change(repo, { x: failing(), other })), 'CALLBACK_FAILED')
  await used.toArray()
  t.equal(await codeOf(() => change(repo, { used })), 'INVALID_ARGUMENT')
  stalled.write(large)
  for (const options of [{ files: { stalled } }, { sign: () => new Promise(() => {}) }]) {
    const controller = new AbortController()
    setTimeout(() => controller.abort(), 50)
    t.equal(
      await codeOf(() => change(repo, {}, { ...options, signal: controller.signal })),
      'ABORTED',
    )
  }
  for (const sign of [() => Promise.reject(new Error('no key')), () => '', () => large]) {
    t.equal(await codeOf(() => change(repo, {}, { sign })), 'CALLBACK_FAILED')
  }
  t.ok(other.destroyed && stalled.destroyed)
  t.deepEqual([refsOf(dir), objectFiles(dir)], [refs, objects])
})

test('a commit waits for a lock on its branch, but not for ever', async (t) => {
  const { dir, repo } = await fresh(t)
  const lock = join(dir, 'refs/heads/main.lock')
  writeFileSync(lock, '')
  t.equal(await codeOf(() => change(repo, {})), 'LOCKED')
  setTimeout(() => rmSync(lock), 250)
  t.equal(await change(repo, {}), git(dir, 'rev-parse', 'main'))
})

test('`objects.write` stores a stream on every backend', async (t) => {
  const source = emptyRepository()
  for (const { name, repo } of await everyBackend(t, source)) {
    for (const data of [
      Buffer.alloc(0),
      Buffer.from(name),
      Buffer.concat([large, Buffer.from(name)]),
    ]) {
      const id = await repo.objects.write({ type: 'blob', data: Readable.from([data]) })
      t.equal(id, String(gitBytes(source, ['hash-object', '--stdin'], data)).trim(), name)
      t.ok((await repo.objects.read(id)).data.equals(data))
    }
  }
})

if (requires('ssh-keygen', !spawnSync('ssh-keygen', ['-?']).error)) {
  test('git verify-commit accepts a commit that `sign` signed with an ssh key', async (t) => {
    const key = join(scratch(), 'key')
    execFileSync('ssh-keygen', ['-q', '-t', 'ed25519', '-N', '', '-f', key])
    writeFileSync(`${key}.allowed`, `${author.email} ${readFileSync(`${key}.pub`)}`)
    const signature = (input) =>
      execFileSync('ssh-keygen', ['-Y', 'sign', '-n', 'git', '-f', key], { input, stdio: 'pipe' })
    for (const format of ['sha1', 'sha256']) {
      const { dir, repo } = await fresh(t, emptyRepository({ format }))
      git(dir, 'config', 'gpg.ssh.allowedSignersFile', `${key}.allowed`)
      async function isVerified(sign) {
        const id = await change(repo, { file: 'text' }, { sign })
        return (await run('git', ['verify-commit', id], { cwd: dir })).status === 0
      }
      t.ok(await isVerified(signature), format)
      t.notOk(await isVerified(() => signature('other text')), 'of other text')
      t.equal(fsck(dir), '')
    }
  })
}
