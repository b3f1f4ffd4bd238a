// `push.commits`, compared with `git rev-list NEW --not --all` in an executable pre-receive hook.
import { existsSync, readFileSync, rmSync } from 'node:fs'
import { join } from 'node:path'
import test from 'tape'
import { initDfsRepository, memoryStore } from '../../dfs.js'
import { log } from '../../entries/content.js'
import { openRepository, pktLine, receivePack } from '../../index.js'
import { PackReader } from '../../lib/pack/read/reader.js'
import { importRepository } from '../support/blob-stores.js'
import { addCommits, emptyRepository, git, gitBytes, run } from '../support/git.js'
import { sampleRepository } from '../support/git.js'
import { linesOf, openForTest, randomHistory } from '../support/history.js'
import { answerTo, gitAsync, ourDaemon, writeHook } from '../support/our-servers.js'
import { scratch } from '../support/sandbox.js'
import { copyOf } from '../support/side-by-side.js'

const hashesOf = async (stream) => (await stream.toArray()).map(({ hash }) => hash)

/** For each hook, the ids that it listed for each ref in the last push. */
let listed
async function record(hook, push, commands = push.commands) {
  for (const command of commands) listed[hook][command.name] = await hashesOf(push.commits(command))
}
const daemon = await ourDaemon({
  receivePack: {
    preReceive: (push) => record('preReceive', push),
    update: (command, push) => record('update', push, [command]),
    postReceive: (push) => record('postReceive', push),
  },
})

/** Pushes, and asserts that every hook lists what git does. Returns how many, for each ref. */
async function assertSameAsGit(t, from, dir, ...args) {
  const file = join(dir, 'listed')
  rmSync(file, { force: true })
  const script = `while read from to name; do
    echo $name $(echo $to | grep -q '^0*$' || git rev-list $to --not --all)
  done >listed`
  writeHook(dir, 'pre-receive', script)
  listed = { preReceive: {}, update: {}, postReceive: {} }
  await gitAsync(from, 'push', daemon.url(dir), ...args)
  const lines = existsSync(file) ? linesOf(readFileSync(file)).map((line) => line.split(' ')) : []
  const byGit = Object.fromEntries(lines.map(([name, ...ids]) => [name, ids]))
  t.deepEqual(listed, { preReceive: byGit, update: byGit, postReceive: byGit }, args.join(' '))
  return lines.map((line) => line.length - 1)
}

const template = sampleRepository()

test('each hook lists what git does, for every kind of command', async (t) => {
  const [local, dir] = [copyOf(template), copyOf(template)]
  const check = async (counts, ...args) =>
    t.deepEqual(await assertSameAsGit(t, local, dir, ...args), counts)
  addCommits(local, 3)
  await check([3, 2], 'main', 'main~1:refs/heads/second')
  await check([0, 0], 'main~7:refs/heads/old', ':light')
  addCommits(local, 2, { branch: 'rewritten', from: git(local, 'rev-parse', 'main~4') })
  await check([2], '+rewritten:main')
  addCommits(local, 1, { branch: 'tagged', from: git(local, 'rev-parse', 'topic~1') })
  git(local, 'tag', '-a', '-m', 'inner', 'inner', 'tagged')
  git(local, 'tag', '-a', '-m', 'outer', 'outer', 'inner')
  await check([1], 'outer')
  await check([0, 0], 'main^{tree}:refs/tags/tree', 'main:dir0/file0.txt:refs/tags/blob')
  git(dir, 'symbolic-ref', 'refs/heads/alias', 'refs/heads/rewritten')
  addCommits(local, 1, { branch: 'rewritten' })
  await check([1], 'rewritten:refs/heads/alias')
})

test('a commit that is stored, but that no ref reaches, is listed', async (t) => {
  const [local, dir] = [copyOf(template), copyOf(template)]
  git(dir, 'update-ref', '-d', 'refs/heads/topic')
  addCommits(local, 1, { branch: 'topic' })
  t.deepEqual(await assertSameAsGit(t, local, dir, 'topic'), [4], 'when it is sent again')
})

test("a commit that only a hidden ref or a detached HEAD reaches is not listed, but an alternate's is", async (t) => {
  for (const [count, ...prepare] of [
    [0, 'update-ref', 'refs/hidden/topic', 'topic'],
    [0, 'update-ref', '--no-deref', 'HEAD', 'topic'],
    [3, 'config', 'receive.hideRefs', 'refs/other'],
  ]) {
    const dir = join(scratch(), 'fork.git')
    git('.', 'clone', '--bare', '--shared', template, dir)
    git(dir, 'config', 'receive.hideRefs', 'refs/hidden')
    git(dir, ...prepare)
    git(dir, 'update-ref', '-d', 'refs/heads/topic')
    t.deepEqual(await assertSameAsGit(t, template, dir, 'topic'), [count])
  }
})

test('a shallow push is listed down to its boundary', async (t) => {
  const [shallow, dir] = [join(scratch(), 'shallow.git'), emptyRepository()]
  git('.', 'clone', '--bare', '--depth=2', `file://${template}`, shallow)
  git(dir, 'config', 'receive.shallowUpdate', 'true')
  addCommits(shallow, 1)
  t.deepEqual(await assertSameAsGit(t, shallow, dir, 'main'), [3])
})

test('on random histories, pushed piece by piece, the commits and their order are as in git', async (t) => {
  for (const [seed, format] of ['sha1', 'sha256'].entries()) {
    const { dir: local, commits, random } = randomHistory(seed, { format })
    const dir = emptyRepository({ format })
    let total = 0
    for (let step = 1; step <= 4; step++) {
      const known = commits.slice(step * 10, step * 20)
      const refspecs = ['main', 'b'].map((name) => `+${random.pick(known)}:refs/heads/${name}`)
      for (const count of await assertSameAsGit(t, local, dir, ...refspecs)) total += count
    }
    t.ok(total > 40, `${total} commits were listed`)
  }
})

/** Sends one command with the objects of `revisions`, and returns the server's answer. */
async function pushRaw(repo, options, { from = '0'.repeat(40), to, name, lines = [], pack }) {
  const texts = [...lines, `${from} ${to} ${name}\0report-status`]
  const encoder = pktLine.encode()
  for (const data of texts) encoder.write({ type: 'pkt-line', data })
  const request = await encoder.end({ type: 'pkt-flush' }).toArray()
  const server = receivePack(repo, { stateless: 'request', ...options })
  return (await answerTo(server, Buffer.concat([...request, pack]))).text
}
const packOf = (dir, ...revisions) =>
  gitBytes(dir, ['pack-objects', '--revs', '--stdout'], revisions.map((id) => `${id}\n`).join(''))

test('neither leaving a stored commit out of the pack nor a false shallow line hides it', async (t) => {
  const local = copyOf(template)
  const to = addCommits(local, 1, { branch: 'topic' })
  const expected = await log(await openForTest(t, local), 'main..topic').toArray()
  for (const lines of [[], [`shallow ${to}`], [`shallow ${expected[1].hash}`]]) {
    const dir = copyOf(template)
    git(dir, 'update-ref', '-d', 'refs/heads/topic')
    let entries
    const preReceive = async (push) => (entries = await push.commits(push.commands[0]).toArray())
    const command = { to, name: 'refs/heads/new', lines, pack: packOf(local, to, `^${to}~1`) }
    const text = await pushRaw(
      await openForTest(t, dir),
      { preReceive, allowShallow: true },
      command,
    )
    t.match(text, /ok refs\/heads\/new/)
    t.deepEqual([entries.length, entries], [4, expected])
  }
})

test('commits refuses what is not a command', async (t) => {
  t.plan(2)
  function preReceive(push) {
    for (const wrong of ['refs/heads/main', { name: 'refs/heads/main' }])
      t.throws(() => push.commits(wrong), { code: 'INVALID_ARGUMENT' })
  }
  const to = git(template, 'rev-parse', 'main')
  const command = { to, name: 'refs/heads/new', pack: packOf(template) }
  await pushRaw(await openForTest(t, copyOf(template)), { preReceive }, command)
})

test('the reads do not grow with the history or the refs, on disk or in a blob store', async (t) => {
  const dir = emptyRepository()
  addCommits(dir, 600)
  const history = linesOf(git(dir, 'rev-list', 'main'))
  const refs = history.slice(100).map((id, n) => `${id} refs/tags/t${1000 + n}\n`)
  gitBytes(
    dir,
    ['fast-import'],
    refs.map((ref) => `reset ${ref.slice(41)}from ${ref.slice(0, 40)}\n`).join(''),
  )
  git(dir, 'pack-refs', '--all')
  const inBlobs = await initDfsRepository(memoryStore(), 'r', { initialBranch: 'main' })
  await importRepository(inBlobs, dir)
  const local = copyOf(dir)

  // Every object is in a pack, and the walks read packs directly.
  let reads = 0
  for (const method of ['read', 'type', 'info']) {
    const original = PackReader.prototype[method]
    t.teardown(() => (PackReader.prototype[method] = original))
    PackReader.prototype[method] = function (offset) {
      reads++
      return original.call(this, offset)
    }
  }
  for (const [at, repo] of [await openRepository(dir), inBlobs].entries()) {
    t.teardown(() => repo.close())
    async function check(what, most, base, name, from?) {
      const to = addCommits(local, 3, { branch: `${at}-${what.replaceAll(' ', '-')}`, from: base })
      let [count, cost] = [0, 0]
      async function preReceive(push) {
        reads = 0
        count = (await push.commits(push.commands[0]).toArray()).length
        cost = reads
      }
      await pushRaw(repo, { preReceive }, { from, to, name, pack: packOf(local, to, `^${base}`) })
      t.ok(count >= 3 && cost >= count && cost <= most, `${what}: ${count} commits, ${cost} reads`)
      return to
    }
    const tip = await check('a fast-forward', 12, history[0], 'refs/heads/main', history[0])
    await check('a branch from an old tag', 12, history[550], 'refs/heads/a')
    await check('a forced push', 30, history[5], 'refs/heads/main', tip)
  }
})

test('a server loads lib/content only once commits is read', async (t) => {
  const program = `
    import { Session } from 'node:inspector'
    import { daemon, openRepository, push } from '${new URL('../../index.js', import.meta.url)}'
    const session = new Session()
    let isLoaded = false
    session.connect()
    session.on('Debugger.scriptParsed', ({ params }) => (isLoaded ||= /lib.content/.test(params.url)))
    session.post('Debugger.enable')
    async function preReceive(push) {
      console.log(isLoaded)
      await push.commits(push.commands[0]).toArray()
      console.log(isLoaded)
    }
    const open = () => openRepository('.')
    const server = daemon({ open, allowPush: true, receivePack: { preReceive } })
    await new Promise((resolve) => server.listen(0, '127.0.0.1', resolve))
    await push(await open(), 'git://127.0.0.1:' + server.address().port + '/r', { refspecs: ['main:new'] })
    server.close()`
  const { stdout, stderr } = await run(process.execPath, ['--input-type=module', '-e', program], {
    cwd: copyOf(template),
  })
  t.deepEqual([stdout, stderr], ['false\ntrue\n', ''])
})
