import { mkdirSync, readdirSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import test from 'tape'
import { cli, cliPath, emptyRepository, git, refsOf, run } from '../support/git.js'
import { writeObject } from '../support/history.js'
import { storePack } from '../support/indexing.js'
import {
  blob,
  buildPack,
  delta,
  extend,
  idOf,
  object,
  tree,
  TEST_IDENTITY,
} from '../support/packs.js'
import { scratch } from '../support/sandbox.js'
import { failureOf } from '../support/streams.js'

const file = blob('content')
const FILE = idOf(file)
const commitBy = (author) =>
  object('commit', `tree ${idOf(tree())}\nauthor ${author}\ncommitter ${TEST_IDENTITY}\n\nm\n`)
const [noEmail, fatal] = [commitBy('A 1 +0000'), commitBy('A\0 <a> 1 +0000')]
const tagOf = (rest) => object('tag', `object ${FILE}\ntype blob\n${rest}`)
const gitmodules = (text) => [blob(text), tree(['100644', '.gitmodules', idOf(blob(text))])]

function saved(content) {
  const path = join(scratch(), 'skip')
  writeFileSync(path, content)
  return path
}

const source = emptyRepository()
writeObject(source, 'tree', '')
const BAD = writeObject(source, 'commit', noEmail.data)
git(source, 'update-ref', 'refs/heads/main', BAD)

/** The exit status, and the ids and problems that were warned of. */
const outcome = ({ status, stderr }) => ({
  ok: status === 0,
  warnings: [...String(stderr).matchAll(/warning: object (\w+: \w+):/g)].map(([, is]) => is),
})

async function indexBoth(t, flag, objects) {
  const input = buildPack([file, tree(), ...objects])
  const args = ['index-pack', '--stdin', flag]
  const ours = await cli(args, { input, cwd: emptyRepository() })
  t.same(outcome(ours), outcome(await run('git', args, { input, cwd: emptyRepository() })), flag)
  return ours
}

test('the problems that git only warns of are warnings, and can be made errors', async (t) => {
  const samples = {
    badFilemode: [tree(['100664', 'a', FILE], ['100600', 'b', FILE])],
    badTagName: [tagOf(`tag a..b\ntagger ${TEST_IDENTITY}\n\nm\n`)],
    missingTaggerEntry: [tagOf('tag old\n\nm\n')],
    gitattributesSymlink: [tree(['120000', '.gitattributes', FILE])],
    gitignoreSymlink: [tree(['120000', 'GI250A~1', FILE])],
    mailmapSymlink: [tree(['120000', '.mailmap', FILE])],
    gitmodulesParse: gitmodules('[broken'),
  }
  const warned = outcome(await indexBoth(t, '--strict=badFilemode=warn', samples.badFilemode))
  t.same(warned, { ok: true, warnings: [`${idOf(samples.badFilemode[0])}: badFilemode`] })
  for (const [problem, objects] of Object.entries(samples)) {
    const warnings = []
    await storePack(buildPack([file, ...objects]), {
      strict: true,
      onWarning: (w) => warnings.push(w),
    })
    t.match(warnings.join('\n'), new RegExp(`^object \\w+: ${problem}: .*$`))
    t.notOk(outcome(await indexBoth(t, `--strict=${problem}=error`, objects)).ok)
  }
  const extra = [tagOf(`tag a\ntagger ${TEST_IDENTITY}\nextra line\n\nm\n`)]
  t.ok(outcome(await indexBoth(t, '--strict', extra)).ok)
  t.notOk(outcome(await indexBoth(t, '--strict=extraHeaderEntry=error', extra)).ok)
})

test('--strict takes severities and a skip list as git does', async (t) => {
  const refused = await indexBoth(t, '--strict=missingEmail=ignore,missingEmail=error', [noEmail])
  t.match(String(refused.stderr), /--strict=missingEmail=ignore/)
  await indexBoth(t, '--strict=MISSINGEMAIL:warn|badTree=ignore', [noEmail])
  await indexBoth(t, `--strict=skipList=${saved(BAD)}`, [noEmail])
  for (const list of ['typo=error', 'missingEmail=maybe', 'nulInHeader=warn']) {
    t.notOk(outcome(await indexBoth(t, `--strict=${list}`, [])).ok)
  }
  const input = buildPack([file, tree(['100644', 'abcde', FILE])])
  for (const [length, ok] of [
    [4, false],
    [5, true],
  ]) {
    const args = ['index-pack', '--stdin', `--strict=largePathname=error:${length}`]
    t.equal(outcome(await cli(args, { input, cwd: emptyRepository() })).ok, ok)
  }
})

test('a fatal problem cannot be allowed, except by a skip list', async (t) => {
  const strict = { allow: ['nulInHeader'] }
  t.match((await failureOf(storePack(buildPack([fatal]), { strict }))).message, /cannot demote/)
  t.ok(outcome(await indexBoth(t, `--strict=skipList=${saved(idOf(fatal))}`, [fatal])).ok)
})

test('a delta that copies a bad entry from an allowed tree is checked too', async (t) => {
  const [bad, added] = [
    ['100644', '.git', FILE],
    ['100644', 'a', FILE],
  ]
  const base = tree(bad)
  const size = base.data.length
  const copy = { base: idOf(base), data: delta(size, [0, size], tree(added).data) }
  const { stderr } = await indexBoth(t, `--strict=skipList=${saved(idOf(base))}`, [base, copy])
  t.match(String(stderr), new RegExp(`${idOf(tree(bad, added))}: hasDotgit`))
  const { warnings } = outcome(await indexBoth(t, '--strict=hasDotgit=warn', [base, copy]))
  t.equal(warnings.length, 2)
})

test('a stored object with a problem may be the base of a valid one in a thin pack', async (t) => {
  const base = tree(['100644', '.git', FILE], ['100644', 'a', FILE])
  const { dir } = await storePack(buildPack([file, base]))
  const [size, first] = [base.data.length, tree(['100644', '.git', FILE]).data.length]
  const thin = (run) => buildPack([{ base: idOf(base), data: delta(size, run) }])
  t.ok(await storePack(thin([first, size - first]), { dir, strict: true }))
  t.match(
    (await failureOf(storePack(thin([0, first]), { dir, strict: true }))).message,
    /hasDotgit/,
  )
})

test('a lone CR in .gitmodules hides nothing from the check', async (t) => {
  const objects = gitmodules('# a\r[b]\n[submodule "a"]\n\turl = -x\n')
  t.match(String((await indexBoth(t, '--strict', objects)).stderr), /gitmodulesUrl/)
})

test('warnings beyond the first thousand are only counted', async (t) => {
  const tags = Array.from({ length: 1003 }, (_, number) => tagOf(`tag t${number}\n\nm\n`))
  const warnings = []
  await storePack(buildPack([file, ...tags]), { strict: true, onWarning: (w) => warnings.push(w) })
  t.equal(new Set(warnings).size, 1001)
  t.match(warnings[1000], /^3 more warnings/)
})

test('worker threads apply the same policy, and their warnings arrive', async (t) => {
  // An object over 1 MiB has its deltas resolved by a worker.
  const base = tagOf(`tag old\n\n${'m'.repeat(2 ** 21)}`)
  const [result, entry] = extend(base, 'more')
  const warnings = []
  const onWarning = (warning) => warnings.push(warning.split(':', 1)[0])
  await storePack(buildPack([file, base, entry]), { strict: true, threads: 2, onWarning })
  t.same(warnings.sort(), [base, result].map((it) => `object ${idOf(it)}`).sort())
})

const flagsOf = (section, settings) =>
  ['transfer.fsckObjects=true', ...settings.map((it) => `${section}.fsck.${it}`)].flatMap(
    (setting) => ['-c', setting],
  )

test('clone reads fetch.fsck.* as git does', async (t) => {
  const list = saved(`# old history\r\n\r\n  ${BAD.toUpperCase()} # no email\r\n${FILE}`)
  for (const [settings, ok, words] of [
    [[], false, /set fetch\.fsck\.missingEmail=ignore or .* fetch\.fsck\.skipList/],
    [['missingEmail=warn'], true, /warning: object \w+: missingEmail/],
    [['missingEmail=ignore', 'typo=maybe'], true, /warning: skipping unknown msg id 'typo'/],
    [['missingEmail=maybe'], false, /use error, warn or ignore/],
    [['missingEmail'], false, /missing value/],
    [['missingEmail=ignore', 'nulInHeader=ignore'], false, /cannot demote fetch.fsck.nulInHeader/],
    [[`skipList=${list}`, `skipList=${saved('')}`], true, /^$/],
    [[`skipList=${saved(`\n${BAD.slice(0, 7)}`)}`], false, /invalid object name '\w{7}' on line 2/],
    [[`skipList=${list}.gone`], false, /cannot read the fsck skipList/],
  ]) {
    const args = [
      ...flagsOf('fetch', settings),
      'clone',
      '-q',
      '--bare',
      `file://${source}`,
      'copy',
    ]
    const ours = await cli(args, { cwd: scratch() })
    t.same(outcome(ours), { ...outcome(await run('git', args, { cwd: scratch() })), ok })
    t.match(String(ours.stderr), words)
  }
})

test('a skip list may be optional, in UTF-16, or relative to the top of the work tree', async (t) => {
  const top = scratch()
  git(top, 'init')
  mkdirSync(join(top, 'sub'))
  writeFileSync(join(top, 'skip'), `\ufeff${BAD}\r\n`, 'utf16le')
  const flags = flagsOf('fetch', ['skipList=:(optional)gone', 'skipList=:(optional)skip'])
  const fetched = await cli([...flags, 'fetch', '-q', source, 'main:old'], {
    cwd: join(top, 'sub'),
  })
  t.same([fetched.status, String(fetched.stderr)], [0, ''])
})

test('receive.fsck.* decides a push, and the pusher sees the warnings', async (t) => {
  for (const [setting, ok, words] of [
    ['badName=ignore', false, /set receive\.fsck\.missingEmail=ignore/],
    ['missingEmail=warn', true, /remote: warning: object \w+: missingEmail/],
    ['skipList=skip', true, /new branch/],
  ]) {
    const push = (program) => {
      const dir = emptyRepository()
      writeFileSync(join(dir, 'skip'), `${BAD}\n`)
      git(dir, 'config', 'receive.fsckObjects', 'true')
      git(dir, 'config', ...`receive.fsck.${setting}`.split('='))
      return run('git', ['push', `--receive-pack=${program} receive-pack`, dir, 'main'], {
        cwd: source,
      })
    }
    const ours = await push(`'${process.execPath}' '${cliPath}'`)
    t.same(outcome(ours), { ...outcome(await push('git')), ok })
    t.match(String(ours.stderr), words)
  }
})

test('mirror checks what it fetches before it pushes any of it', async (t) => {
  const [to, TMPDIR] = [emptyRepository(), scratch()]
  const mirror = (...settings) =>
    cli([...flagsOf('fetch', settings), 'mirror', source, to], { env: { TMPDIR } })
  t.match(String((await mirror()).stderr), /fetch\.fsck\.missingEmail=ignore/)
  t.equal(refsOf(to), '')
  t.same(outcome(await mirror('missingEmail=warn')), {
    ok: true,
    warnings: [`${BAD}: missingEmail`],
  })
  t.equal(refsOf(to), refsOf(source))
  t.same(outcome(await mirror()), { ok: true, warnings: [] }, 'with nothing to fetch')
  t.same(readdirSync(TMPDIR), [])
})
