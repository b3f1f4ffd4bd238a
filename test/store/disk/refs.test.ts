import * as fs from 'node:fs'
import { join } from 'node:path'
import test from 'tape'
import { decodeText } from '../../../lib/util/text.js'
import { openRepository } from '../../../lib/store/disk/open.js'
import { emptyRepository, fsck, git, gitBytes, run, sampleRepository } from '../../support/git.js'
import { scratch } from '../../support/sandbox.js'
import { collect, rejectionOf, namesOf } from '../conformance.js'

const main = 'refs/heads/main'

async function sample(t, dir = sampleRepository()) {
  const repo = await openRepository(dir)
  t.teardown(() => repo.close())
  const [tip, old] = git(dir, 'rev-parse', 'main', 'main~1').split('\n')
  return { dir, repo, tip, old }
}

async function agreesWithGit(t, repo, dir = repo.path) {
  const lines = (await collect(repo.refs.list())).map(
    ({ name, hash, commit }) => `${hash} ${name}\n${commit ? `${commit} ${name}^{}\n` : ''}`,
  )
  t.equal(lines.join(''), decodeText(gitBytes(dir, ['show-ref', '--dereference'])))
}

const filesUnder = (dir) =>
  fs.readdirSync(dir, { recursive: true }).filter((name) => fs.statSync(join(dir, name)).isFile())
const leftoverFiles = (dir) =>
  filesUnder(dir).filter((name) => /\.lock$|tmp_|\.new|\.keep$/.test(name))

test('a ref that is both loose and packed reads as loose, and is deleted from both', async (t) => {
  const { dir, repo, tip, old } = await sample(t)
  await agreesWithGit(t, repo)
  git(dir, 'pack-refs', '--all')
  await agreesWithGit(t, repo)
  git(dir, 'update-ref', main, old)
  await agreesWithGit(t, repo)
  t.notOk((await repo.refs.update([{ name: main, from: tip, to: null }]))[0].ok)
  t.ok((await repo.refs.update([{ name: main, from: old, to: null }]))[0].ok)
  t.equal(git(dir, 'for-each-ref', main), '')
  await agreesWithGit(t, repo)
  t.deepEqual(leftoverFiles(dir), [])
})

test('git agrees about names that are not UTF-8, loose and packed by either of us', async (t) => {
  const { dir, repo, tip } = await sample(t)
  const odd = ['\udce9', '\udcff/\udc80', '😀', '\uff5e', 'a\u2028b', 'nb\u00a0sp']
  await repo.refs.update(odd.map((name) => ({ name: `refs/heads/${name}`, to: tip })))
  await repo.refs.link('HEAD', `refs/heads/${odd[5]}`)
  t.equal((await namesOf(repo)).length, 10)
  t.equal((await repo.refs.get('HEAD')).hash, tip)
  await agreesWithGit(t, repo)
  git(dir, 'pack-refs', '--all')
  const more = odd.flatMap((a) => odd.map((b) => ({ name: `refs/tags/x${a}${b}x`, to: tip })))
  await repo.refs.update(more)
  await agreesWithGit(t, repo)
  t.equal((await namesOf(repo)).length, 46)
})

test('many refs go into packed-refs, byte for byte as git packs them', async (t) => {
  const { dir, repo, tip, old } = await sample(t)
  const tag = git(dir, 'rev-parse', 'v1')
  for (const count of [50, 3000]) {
    const commands = Array.from({ length: count }, (_, n) => ({
      name: `refs/tags/${count}/${n}`,
      to: n % 3 ? tip : tag,
    }))
    const moved = (await namesOf(repo, ['refs/heads/', 'refs/tags/l'])).map((name) => ({
      name,
      to: old,
    }))
    const statuses = await repo.refs.update([
      ...commands,
      ...moved,
      { name: 'refs/tags/v1', to: null },
    ])
    t.ok(statuses.every(({ ok }) => ok))
    t.deepEqual(filesUnder(join(dir, 'refs')), [])
  }
  const ours = fs.readFileSync(join(dir, 'packed-refs'), 'utf8')
  fs.writeFileSync(join(dir, 'packed-refs'), ours.replace(/^[#^].*\n/gm, ''))
  git(dir, 'pack-refs', '--all')
  t.ok(ours === fs.readFileSync(join(dir, 'packed-refs'), 'utf8'))
  t.deepEqual([fsck(dir), leftoverFiles(dir)], ['', []])
})

test('packed-refs from an old git or an editor is read; a damaged one is named in the error', async (t) => {
  const { dir, repo, tip } = await sample(t)
  const expected = await collect(repo.refs.list())
  git(dir, 'pack-refs', '--all')
  const path = join(dir, 'packed-refs')
  const text = fs.readFileSync(path, 'utf8')
  const forms = {
    unsorted: `${text
      .split('\n')
      .filter((line) => /^\w/.test(line))
      .reverse()
      .join('\n')}\n`,
    windows: `\ufeff${text.replaceAll('\n', '\r\n')}`,
    upper: text.replace(/[0-9a-f]{40}/g, (id) => id.toUpperCase()),
    spaced: `${text}\n`,
  }
  for (const [form, variant] of Object.entries(forms)) {
    fs.writeFileSync(path, variant)
    t.deepEqual(await collect(repo.refs.list()), expected, form)
    t.ok((await repo.refs.update([{ name: main, from: tip, to: null }]))[0].ok)
    await agreesWithGit(t, repo)
  }
  for (const damaged of [
    text.slice(0, -45),
    text.replace(tip, tip.slice(1)),
    'junk\n',
    `${tip} ${main} \n`,
  ]) {
    fs.writeFileSync(path, damaged)
    t.match((await rejectionOf(namesOf(repo))).message, /packed-refs' is malformed/)
  }
})

test('a broken loose ref is left out of lists, is an error when read, and leaves symbolic refs to it dangling', async (t) => {
  const { dir, repo, tip } = await sample(t)
  git(dir, 'pack-refs', '--all')
  fs.writeFileSync(join(dir, 'refs/heads/topic'), '')
  fs.writeFileSync(join(dir, 'refs/heads/out'), 'ref: refs/../../escaped\n')
  t.deepEqual(await namesOf(repo, ['refs/heads/']), [main])
  t.match(
    (await rejectionOf(repo.refs.get('refs/heads/topic'))).message,
    /heads\/topic' holds no id/,
  )
  t.notOk((await repo.refs.update([{ name: 'refs/heads/out', to: tip }]))[0].ok)
  t.deepEqual(fs.readdirSync(join(dir, '..')), ['repo.git'])
})

test('a stale lock is reported and kept, and fails only the updates that need it', async (t) => {
  const { dir, repo, tip, old } = await sample(t)
  git(dir, 'config', 'core.packedRefsTimeout', '10')
  fs.mkdirSync(join(dir, 'refs/heads/deep'))
  const stale = ['packed-refs.lock', 'refs/heads/deep/x.lock', 'refs/heads/main.lock']
  for (const name of stale) fs.writeFileSync(join(dir, name), '')
  const names = [main, 'refs/heads/deep', 'refs/heads/new']
  const [locked, below, free] = await repo.refs.update(names.map((name) => ({ name, to: old })))
  t.match(locked.reason, /refs\/heads\/main\.lock' exists/)
  t.match(below.reason, /deep\/x\.lock' exists/)
  t.ok(free.ok)
  const [deletion] = await repo.refs.update([{ name: 'refs/heads/new', to: null }])
  t.match(deletion.reason, /packed-refs\.lock' exists/)
  t.deepEqual(
    [git(dir, 'rev-parse', 'main', 'new'), leftoverFiles(dir).sort()],
    [`${tip}\n${old}`, stale],
  )
})

test('a ref that git makes during a bulk update fails our command for it', async (t) => {
  const { dir, repo, tip, old } = await sample(t)
  const commands = Array.from({ length: 1000 }, (_, n) => ({
    name: `refs/n/${n}`,
    to: tip,
    from: null,
  }))
  const message = ({ name }) => (name === 'refs/n/5' ? git(dir, 'update-ref', name, old, '') : '')
  const statuses = await repo.refs.update(commands, { message })
  t.deepEqual(
    statuses.filter(({ ok }) => !ok).map(({ name }) => name),
    ['refs/n/5'],
  )
  t.equal(git(dir, 'rev-parse', 'refs/n/5'), old)
})

test('no update is lost while git updates and packs the same refs', async (t) => {
  const { dir, repo } = await sample(t)
  const chain = git(dir, 'rev-list', '--reverse', 'main').split('\n')
  const name = 'refs/heads/counter/one'
  await repo.refs.update([{ name, to: chain[0] }])
  const wins = []
  async function climb(swap) {
    for (let from; (from = (await repo.refs.get(name)).hash) !== chain.at(-1);) {
      const to = chain[chain.indexOf(from) + 1]
      if (await swap(from, to)) wins.push(to)
      await run('git', ['pack-refs', '--all'], { cwd: dir })
    }
  }
  const byUs = async (from, to) => (await repo.refs.update([{ name, from, to }]))[0].ok
  const byGit = async (from, to) =>
    (await run('git', ['update-ref', name, to, from], { cwd: dir })).status === 0
  await Promise.all([climb(byUs), climb(byGit), climb(byUs)])
  t.deepEqual(wins.sort(), chain.slice(1).sort())
})

test('reflogs are written where git writes them, and read the same', async (t) => {
  const source = sampleRepository()
  const [a, b] = git(source, 'rev-parse', 'main~1', 'main~2').split('\n')
  const commands = [
    [main, a],
    ['HEAD', b],
    ['refs/tags/t', a],
    ['refs/remotes/o/x', a],
    ['refs/notes/n', a],
    ['refs/heads/gone/x', a],
    ['refs/heads/gone/x', null],
    ['refs/heads/gone', b],
    [main, null],
  ]
  process.env.TZ = 'America/St_Johns'
  t.teardown(() => delete process.env.TZ)
  // With a fixed date, git would not look at the time zone.
  const env = { ...process.env, GIT_COMMITTER_DATE: undefined }
  for (const setting of [[], ['--bare'], ['--bare', '-c', 'core.logAllRefUpdates=always']]) {
    const [ours, theirs] = [scratch(), scratch()].map((dir) => {
      git('.', 'clone', ...setting, source, dir)
      return git(dir, 'rev-parse', '--absolute-git-dir')
    })
    const { repo } = await sample(t, ours)
    const logsOf = (dir) =>
      filesUnder(dir)
        .filter((name) => name.startsWith('logs/'))
        .sort()
        .map((name) => [name, fs.readFileSync(join(dir, name), 'utf8').replace(/> \d+ /g, '> ')])
    for (const [name, to] of commands) {
      await repo.refs.update([{ name, to }], { message: ' two\nlines ' })
      const change = to ? [name, to] : ['-d', name]
      gitBytes(theirs, ['update-ref', '-m', ' two\nlines ', ...change], '', env)
    }
    t.deepEqual(logsOf(ours), logsOf(theirs), setting.join(' '))
  }
})

test('a linked work tree has its own HEAD, and shares the rest', async (t) => {
  const [first, second] = [scratch(), join(scratch(), 'linked')]
  git('.', 'clone', sampleRepository(), first)
  git(first, 'worktree', 'add', '-b', 'side', second, 'main~3')
  git(first, 'update-ref', 'refs/bisect/first', 'main')
  const { repo, old } = await sample(t, second)
  t.equal(await repo.refs.target('HEAD'), 'refs/heads/side')
  await repo.refs.update(['HEAD', 'refs/bisect/second'].map((name) => ({ name, to: old })))
  await repo.config.set({ 'a.b': 'shared' })
  t.deepEqual([git(first, 'rev-parse', 'side'), git(first, 'config', 'a.b')], [old, 'shared'])
  t.equal(git(second, 'rev-parse', 'HEAD@{0}'), old)
  t.deepEqual(await namesOf(repo, ['refs/bisect/']), ['refs/bisect/second'])
  await agreesWithGit(t, repo, second)
  t.deepEqual([...(await repo.refs.checkedOut())], [main, 'refs/heads/side'])
  git(first, 'bisect', 'start', 'main', 'main~8')
  t.ok((await repo.refs.checkedOut()).has(main), 'a bisection will return to its branch')
})

test('a process that exits in the middle of a write leaves no lock and no temporary file', async (t) => {
  const { dir, tip, old } = await sample(t)
  const script = `
    import { writeFileSync } from 'node:fs'
    import { openRepository } from '${import.meta.resolve('../../../lib/store/disk/open.js')}'
    const repo = await openRepository('.')
    await (await repo.quarantine()).objects.write({ type: 'blob', data: Buffer.from('x') })
    writeFileSync((await repo.objects.createPack()).path, 'half')
    await repo.refs.update([{ name: '${main}', to: '${old}' }], { message: () => process.exit(7) })`
  const { status } = await run(process.execPath, ['--input-type=module', '-e', script], {
    cwd: dir,
  })
  t.deepEqual([status, leftoverFiles(dir), git(dir, 'rev-parse', 'main')], [7, [], tip])
})

test('a repository that was deleted is not recreated by a late write', async (t) => {
  const dir = emptyRepository()
  const repo = await openRepository(dir)
  fs.rmSync(dir, { recursive: true })
  t.equal((await rejectionOf(repo.refs.link('refs/a/b', main))).code, 'IO_ERROR')
  t.equal((await rejectionOf(repo.quarantine())).code, 'IO_ERROR')
  t.notOk(fs.existsSync(dir))
})

test('when no byte can be written, the error has the cause and nothing is left or changed', async (t) => {
  const { dir, tip, old } = await sample(t)
  const script = `
    import { openRepository } from '${import.meta.resolve('../../../lib/store/disk/open.js')}'
    const { refs, objects, config } = await openRepository('.')
    const many = Array.from({ length: 20 }, (_, n) => ({ name: 'refs/tags/' + n, to: '${old}' }))
    for (const write of [
      () => refs.update([{ name: '${main}', to: '${old}' }]),
      () => refs.update(many),
      () => objects.write({ type: 'blob', data: Buffer.from('x') }),
      () => config.set({ 'a.b': 'c' }),
    ]) console.log(await write().catch((error) => error.code))
    process.removeAllListeners('exit')`
  const before = filesUnder(dir)
  const limited = ['-c', 'ulimit -f 0; exec "$@"', 'sh', process.execPath, '--input-type=module']
  const { stdout } = await run('sh', [...limited, '-e', script], { cwd: dir })
  t.equal(stdout, 'IO_ERROR\n'.repeat(4))
  t.deepEqual([filesUnder(dir), git(dir, 'rev-parse', 'main')], [before, tip])
})
