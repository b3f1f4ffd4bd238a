import { chmodSync, existsSync, mkdirSync, readFileSync, statSync, writeFileSync } from 'node:fs'
import { dirname, join } from 'node:path'
import fc from 'fast-check'
import test from 'tape'
import { GitError } from '../../lib/errors.js'
import { decodeText, encodeText } from '../../lib/util/text.js'
import { editConfig } from '../../lib/store/config/edit.js'
import { loadConfig } from '../../lib/store/config/load.js'
import { parseConfig } from '../../lib/store/config/parse.js'
import { parsePath } from '../../lib/store/config/path.js'
import { emptyRepository, git, gitBytes } from '../support/git.js'
import { scratch } from '../support/sandbox.js'

/** The output of `git config --list`, or null if git fails. */
function gitEntries(cwd, ...args) {
  try {
    const records = decodeText(gitBytes(cwd, [...args, '--list', '-z']))
      .split('\0')
      .slice(0, -1)
    return records.map((record) => {
      const [key, ...lines] = record.split('\n')
      return { key, value: lines.length ? lines.join('\n') : null }
    })
  } catch {
    return null
  }
}

const file = join(scratch(), 'config')
function gitParse(text) {
  writeFileSync(file, encodeText(text))
  return gitEntries('.', 'config', '-f', file)
}

function ourParse(text) {
  try {
    return parseConfig(text, 'a test')
  } catch (error) {
    if (error instanceof GitError && error.code === 'INVALID_CONFIG') return null
    throw error
  }
}

function withEnvironment(t, variables) {
  const before = { ...process.env }
  Object.assign(process.env, variables)
  t.teardown(() => {
    for (const name of Object.keys(variables)) delete process.env[name]
    Object.assign(process.env, before)
  })
}

const fragments = [
  ...['[a]', '[A "b C"]', '[a.B]', '[a "\\"\\\\\\t"]', '[a "', '[]', '[', ']', '\n', '\n', '\r\n'],
  ...['\nk', '\nK-1 = ', '\nk=', '\nk = v', 'v', ' ', '"', '"q ;"', '#', ';', '=', '\\', '\\\n'],
  ...['\\\r\n', '\\n', '\\t', '\\b', '\\x', '\\"', '\\\\', 'é', '\udcff', '1', '.'],
]
const texts = fc
  .array(fc.constantFrom(...fragments), { maxLength: 9 })
  .map((parts) => `[s]\nk = ${parts.join('')}`)

test('config with CRLF, a byte-order mark, comments, any case and no final newline is read', (t) => {
  const text =
    '\ufeff# top\r\n\r\n[CORE]\r\n\tBare = True ; why\r\n[Remote "Up"] URL = "a b" \\\r\n c\r\n[x]\r\ny'
  t.deepEqual(ourParse(text), [
    { key: 'core.bare', value: 'True' },
    { key: 'remote.Up.url', value: 'a b  c' },
    { key: 'x.y', value: null },
  ])
  t.deepEqual(ourParse(text), gitParse(text))
  t.end()
})

test('random config text is read, or refused, exactly as git does', (t) => {
  for (const text of fc.sample(texts, { seed: 1, numRuns: 300 })) {
    t.deepEqual(ourParse(text), gitParse(text), JSON.stringify(text))
  }
  t.end()
})

test('parsing any bytes succeeds or throws a GitError', (t) => {
  const noise = fc.uint8Array().map((bytes) => decodeText(Buffer.from(bytes)))
  const samples = fc.sample(fc.tuple(texts, noise, texts), { seed: 2, numRuns: 5000 })
  const results = samples.map((parts) => ourParse(parts.join('')))
  t.ok(results.includes(null) && results.some(Boolean))
  t.equal(ourParse(`[a "${'x'.repeat(2e7)}`), null, 'an endless header')
  t.end()
})

test('a bad line is named by its file and number, and never quoted', (t) => {
  t.throws(() => parseConfig('[a]\nk = "secret\n', "'f'"), /^(?!.*secret).*line 2 in 'f'/)
  t.throws(() => parseConfig(decodeText(Buffer.from('\ufeff[a]', 'utf16le')), 'f'), /UTF-8/)
  t.throws(() => loadConfig({ overrides: ['a.n=0\rk=secret'] }).getNumber('a.n'), /'0' .* not CR/)
  t.end()
})

test('a file whose lines end with CR alone is refused, and the cause is named', (t) => {
  for (const text of [
    '# top\r[a]\r\tk = secret\r',
    '[a]\r\tk = secret\r\tl = 2\r',
    '[a]\r\tk = secret ; why\r\r[b]\r',
    '[a]\r\tflag\r\tk = secret',
    '[a]\r\tk = secret\r\tflag\r',
    '; top\r[a]\r\tk = secret\r\n[b]\n\tk = 1\n',
  ]) {
    t.throws(() => parseConfig(text, "'f'"), /^(?!.*secret).*in 'f': .* CR alone/)
  }
  const harmless = '[a]\n# one\rtwo words\nk = "x\r[b]"\r\r\n'
  t.deepEqual(ourParse(harmless), gitParse(harmless))
  t.end()
})

test('an optional path counts only if it exists', (t) => {
  const dir = scratch()
  mkdirSync(join(dir, 'here'))
  withEnvironment(t, { HOME: dir })
  t.equal(parsePath(':(optional)~/here'), join(dir, 'here'))
  t.equal(parsePath(':(optional)here', dir), 'here')
  t.equal(parsePath(':(optional)~/absent'), undefined)
  t.equal(parsePath(':(optional)'), undefined)
  t.equal(parsePath('~/absent'), join(dir, 'absent'))
  t.end()
})

test('booleans and numbers are parsed as git parses them', (t) => {
  const attempt = (read) => {
    try {
      return String(read())
    } catch {
      return 'refused'
    }
  }
  for (const value of ['', 'YES', 'off', '2', '0', '-1k', '0x1F', '010', '3G', '1.5', 'maybe']) {
    const config = loadConfig({ overrides: [`a.b=${value}`] })
    const theirs = (type) => attempt(() => git('.', '-c', `a.b=${value}`, 'config', type, 'a.b'))
    t.equal(
      attempt(() => config.getNumber('A.B')),
      theirs('--int'),
      value,
    )
    if (value !== '3G')
      t.equal(
        attempt(() => config.getBoolean('a.b')),
        theirs('--bool'),
        value,
      )
  }
  t.end()
})

test('system, global, local, work tree, environment and -c settings come in the order of git', (t) => {
  const [home, dir] = [scratch(), emptyRepository()]
  mkdirSync(join(home, '.config/git'), { recursive: true })
  for (const name of ['system', '.config/git/config', '.gitconfig']) {
    writeFileSync(join(home, name), `[a]\nb = ${name}\n`)
  }
  git(dir, 'config', 'a.b', 'local')
  git(dir, 'config', 'extensions.worktreeConfig', 'true')
  git(dir, 'config', '--worktree', 'a.b', 'worktree')
  withEnvironment(t, {
    HOME: home,
    GIT_CONFIG_NOSYSTEM: '0',
    GIT_CONFIG_SYSTEM: join(home, 'system'),
    GIT_CONFIG_COUNT: '1',
    GIT_CONFIG_KEY_0: 'A.b',
    GIT_CONFIG_VALUE_0: 'counted',
    GIT_CONFIG_PARAMETERS: `'a.b=old style' 'a.b'='it'\\''s' 'a.bare'= 'a.empty'=''`,
  })
  const config = loadConfig({ gitDir: dir, overrides: ['a.b=x=y', 'A.Sub.Flag'] })
  t.deepEqual(config.entries(), gitEntries(dir, '-c', 'a.b=x=y', '-c', 'A.Sub.Flag', 'config'))
  t.equal(config.getAll('a.b').length, 9)
  t.throws(() => loadConfig({ overrides: ['nodot=1'] }), /not a config key/)
  t.end()
})

test('includes and their conditions are followed as git follows them', (t) => {
  const home = scratch()
  const dir = emptyRepository({ dir: join(home, 'Work/a1/repo.git') })
  git(dir, 'symbolic-ref', 'HEAD', 'refs/heads/topic/one')
  git(dir, 'config', 'remote.origin.url', 'https://example.com/team/x.git')
  const conditions = [
    ...['~/Work/', '~/work/', './Work/', 'repo.git', 'a?/', 'a[0-9]/*', 'a[!0-9]/', '/*/repo.git'],
    ...['a[[:digit:]]/', 'Work/**/repo.git', 'W**/repo.git', 'a[/', dirname(dir)],
  ].map((glob) => `gitdir:${glob}`)
  conditions.push('gitdir/i:~/work/', 'onbranch:topic/', 'onbranch:top*', 'unknown:x')
  conditions.push(
    ...['**', '*'].map((glob) => `hasconfig:remote.*.url:https://example.com/${glob}`),
  )
  let text = '[include]\npath = absent\npath = ~/0.inc\n'
  for (const [index, condition] of conditions.entries()) {
    writeFileSync(join(home, `${index}.inc`), `[met]\nn = ${index}\n`)
    text += `[includeIf "${condition}"]\npath = ${index}.inc\n`
  }
  writeFileSync(join(home, '.gitconfig'), text)
  withEnvironment(t, { HOME: home })
  t.deepEqual(loadConfig({ gitDir: dir }).entries(), gitEntries(dir, 'config'))
  t.deepEqual(loadConfig().entries(), gitEntries(home, 'config'))
  writeFileSync(join(home, '0.inc'), '[include]\npath = 0.inc\n')
  t.throws(() => loadConfig(), /limits\.includeDepth/)
  t.end()
})

test('any text that is set is read back by git, and no other setting changes', (t) => {
  const awkward = fc
    .array(fc.constantFrom(...fragments, '\t', '\r', '\b'), { maxLength: 5 })
    .map((parts) => parts.join(''))
  const keys = fc.oneof(
    fc.constantFrom('s.k', 'a.k', 'a.new', 'a.b.k'),
    awkward.map((name) => `url.${name.replaceAll('\n', '')}.k`),
  )
  const cases = fc.tuple(texts.filter(ourParse), keys, fc.array(awkward, { maxLength: 2 }))
  for (const [text, key, values] of fc.sample(cases, { seed: 3, numRuns: 200 })) {
    const after = gitParse(editConfig(text, { [key]: values }, 'a test'))
    const others = (entries) => entries.filter((entry) => entry.key !== key)
    const read = after.filter((entry) => entry.key === key).map(({ value }) => value)
    t.deepEqual([read, others(after)], [values, others(ourParse(text))], JSON.stringify(text))
  }
  t.end()
})

test('setting keeps comments and the mode, and an open config sees what git sets', async (t) => {
  const gitDir = emptyRepository()
  const path = join(gitDir, 'config')
  writeFileSync(path, '# mine\n[a] ; note\n\told = 1\n\tkept = 2 # why\n')
  chmodSync(path, 0o600)
  const config = loadConfig({ gitDir })
  await Promise.all([
    config.set({ 'a.old': [] }),
    config.set({ 'a.new': 'x', 'b.C.d': ['1', '2'] }),
  ])
  t.equal(
    readFileSync(path, 'utf8'),
    '# mine\n[a] ; note\n\tkept = 2 # why\n\tnew = x\n[b "C"]\n\td = 1\n\td = 2\n',
  )
  t.equal(statSync(path).mode & 0o777, 0o600)
  git(gitDir, 'config', 'a.new', 'y')
  t.equal(config.get('a.new'), 'y')

  t.equal((await config.set({ 'a.b\n[c].d': '' }).catch((error) => error)).code, 'INVALID_CONFIG')
  t.notOk(existsSync(`${path}.lock`))
  writeFileSync(`${path}.lock`, '')
  t.match((await config.set({ 'a.b': 'c' }).catch(String)) ?? '', /config\.lock' exists/)
  t.ok(existsSync(`${path}.lock`), "another's lock stays")
})
