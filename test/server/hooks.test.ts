// Executable hooks, each run under git's receive-pack and under ours.
import { mkdirSync, readdirSync, rmSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import test from 'tape'
import { runHook } from '../../lib/hooks/run.js'
import { addCommits, cli, emptyRepository, git, refsOf, sampleRepository } from '../support/git.js'
import { ourDaemon, tryGit, writeHook } from '../support/our-servers.js'
import { scratch } from '../support/sandbox.js'
import { copyOf, fileTextOf } from '../support/side-by-side.js'

const template = sampleRepository()
const local = copyOf(template)
addCommits(local, 1)
const daemon = await ourDaemon()

async function pushTo(toUrl, prepare, args, from = local) {
  const dir = copyOf(template)
  prepare(dir)
  const { status, stderr } = await tryGit(from, 'push', toUrl(dir), ...args)
  const printed = stderr.split('\n').flatMap((line) => /^remote: (.*?) *$/.exec(line)?.[1] ?? [])
  return { dir, outcome: { status, printed, refs: refsOf(dir) } }
}

/** Asserts that the status, the hooks' output and the refs are as under git. Returns them. */
async function assertSameAsGit(t, prepare, args = ['main'], from?) {
  const theirs = await pushTo((dir) => `file://${dir}`, prepare, args, from)
  const ours = await pushTo(daemon.url, prepare, args, from)
  t.deepEqual(ours.outcome, theirs.outcome)
  return { ...ours.outcome, dir: ours.dir }
}

test('every hook can open its standard streams by name', async (t) => {
  const script = 'cut -d" " -f3 /dev/stdin >/dev/stdout; echo "${0##*/}" >/dev/stderr'
  const { printed } = await assertSameAsGit(t, (dir) => {
    for (const name of ['pre-receive', 'update', 'post-receive', 'post-update'])
      writeHook(dir, name, script)
  })
  t.equal(printed.length, 6)
})

test('a hook refuses by its status or by dying, with or without a #! line', async (t) => {
  for (const script of ['! grep -q main /dev/stdin', '#!/bin/sh\nkill -TERM $$', '#!/absent']) {
    const { outcome } = await pushTo(
      daemon.url,
      (dir) => writeFileSync(join(dir, 'hooks/pre-receive'), script, { mode: 0o755 }),
      ['main'],
    )
    t.deepEqual([outcome.status, outcome.refs], [1, refsOf(template)], script)
  }
})

test('only pre-receive and post-receive get the count of push options, even if it is 0', async (t) => {
  const { printed } = await assertSameAsGit(t, (dir) => {
    for (const name of ['pre-receive', 'update', 'post-receive', 'post-update'])
      writeHook(dir, name, 'echo "${GIT_PUSH_OPTION_COUNT-unset}"')
  })
  t.deepEqual(printed, ['0', 'unset', '0', 'unset'])
})

test('the client sees that the update hook declined, and an atomic push stops there', async (t) => {
  const prepare = (dir) => writeHook(dir, 'update', 'echo "$1"; test "$1" != refs/heads/a')
  const { printed } = await assertSameAsGit(t, prepare, ['main:a', 'main:b'])
  t.ok(printed.includes('error: hook declined to update refs/heads/a'))
  await assertSameAsGit(t, prepare, ['--atomic', 'main:a', 'main:b'])
})

// Git 2.39 keeps the client's order here, so it cannot be the oracle.
test('deletions reach the update hook first, unless the push is atomic', async (t) => {
  const prepare = (dir) => writeHook(dir, 'update', 'echo "${1##*/}"')
  const order = async (...flags) =>
    (await pushTo(daemon.url, prepare, [...flags, 'main', ':topic'])).outcome.printed
  t.deepEqual(await order(), ['topic', 'main'])
  t.deepEqual(await order('--atomic'), ['main', 'topic'])
})

test('pre-receive can refuse a whole push for a command that a setting denies', async (t) => {
  const prepare = (dir) => {
    git(dir, 'config', 'receive.denyDeletes', 'true')
    writeHook(dir, 'pre-receive', '! grep topic')
  }
  t.equal((await assertSameAsGit(t, prepare, ['main', ':topic'])).refs, refsOf(template))
})

test('post-receive does not receive the deletion of a ref that did not exist', async (t) => {
  const prepare = (dir) => writeHook(dir, 'post-receive', 'cut -d" " -f3')
  const { outcome } = await pushTo(daemon.url, prepare, ['main', ':refs/heads/absent'])
  t.deepEqual(outcome.printed, ['refs/heads/main'])
})

test('reference-transaction runs in each state, and can refuse in the first two', async (t) => {
  for (const [refused, states] of [
    ['none', 'preparing prepared committed '],
    ['preparing', 'preparing aborted '],
    ['prepared', 'preparing prepared aborted '],
  ]) {
    const script = `printf '%s ' "$1" >>states; test "$1" != ${refused}`
    const prepare = (dir) => writeHook(dir, 'reference-transaction', script)
    const { dir, outcome } = await pushTo(daemon.url, prepare, ['main'])
    t.deepEqual([fileTextOf(dir, 'states'), outcome.status], [states, Number(refused !== 'none')])
  }
})

test('git in a hook can walk the history of a shallow push', async (t) => {
  const [deep, shallow] = [emptyRepository(), join(scratch(), 'shallow.git')]
  addCommits(deep, 30, { branch: 'other' })
  git('.', 'clone', '--bare', '--depth=2', '--branch=other', `file://${deep}`, shallow)
  const prepare = (dir) => {
    git(dir, 'config', 'receive.shallowUpdate', 'true')
    writeHook(dir, 'pre-receive', 'read from to name; git rev-list --count $to')
    writeHook(dir, 'update', 'git rev-list --count $3')
  }
  const { printed, dir } = await assertSameAsGit(t, prepare, ['other'], shallow)
  t.deepEqual(printed, ['2', '2'])
  t.deepEqual(
    readdirSync(dir).filter((name) => name.startsWith('shallow')),
    ['shallow'],
  )
})

test('a hook that is not executable is skipped with a hint, unless that advice is off', async (t) => {
  for (const advice of ['true', 'false']) {
    const prepare = (dir) => {
      git(dir, 'config', 'advice.ignoredHook', advice)
      writeFileSync(join(dir, 'hooks/pre-receive'), 'exit 1')
    }
    const { status, printed } = (await pushTo(daemon.url, prepare, ['main'])).outcome
    t.deepEqual([status, /'pre-receive' hook was ignored/.test(printed[0])], [0, advice === 'true'])
  }
})

test('a hook from the config may be a compound command', async (t) => {
  const prepare = (dir) => {
    git(dir, 'config', 'hook.names.event', 'pre-receive')
    git(dir, 'config', 'hook.names.command', 'while read a b c; do echo $c; done')
  }
  const { status, printed } = (await pushTo(daemon.url, prepare, ['main'])).outcome
  t.deepEqual([status, printed], [0, ['refs/heads/main']])
})

test('an optional core.hooksPath is used if it exists, and otherwise hooks/ is', async (t) => {
  for (const exists of [true, false]) {
    const prepare = (dir) => {
      git(dir, 'config', 'core.hooksPath', ':(optional)other/hooks')
      writeHook(dir, 'pre-receive', 'echo default')
      mkdirSync(join(dir, 'other/hooks'), { recursive: true })
      writeHook(join(dir, 'other'), 'pre-receive', 'echo other')
      if (!exists) rmSync(join(dir, 'other'), { recursive: true })
    }
    const { printed } = (await pushTo(daemon.url, prepare, ['main'])).outcome
    t.deepEqual(printed, [exists ? 'other' : 'default'])
  }
})

test("a pusher's inherited settings reach neither a local repository nor its hooks", async (t) => {
  const dir = copyOf(template)
  writeHook(dir, 'pre-receive', 'git config my.key >seen; exit 1')
  const env = { GIT_CONFIG_PARAMETERS: "'core.hooksPath'='/dev/null' 'my.key'='value'" }
  const { status } = await cli(['push', dir, 'main'], { cwd: local, env })
  t.deepEqual([status, refsOf(dir), fileTextOf(dir, 'seen')], [1, refsOf(template), ''])
})

async function runScript(script, run?) {
  const chunks = []
  const passed = await runHook([(args) => ['/bin/sh', '-c', script, 'sh', ...args]], {
    cwd: '.',
    output: (data) => void chunks.push(data),
    ...run,
  })
  return [passed, Buffer.concat(chunks).toString('latin1')]
}

test('a hook keeps its status if it leaves more input unread than a pipe holds', async (t) => {
  const input = Array(20_000).fill('x'.repeat(99))
  t.deepEqual(await runScript('echo done', { input }), [true, 'done\n'])
  t.deepEqual(await runScript('exit 3', { input }), [false, ''])
  t.deepEqual(await runScript('wc -l | tr -d " "', { input }), [true, '20000\n'])
})

test('a hook gets its variables byte for byte, and needs no PATH', async (t) => {
  const env = { PATH: '/absent', OPTION: 'caf\udce9 %s' }
  const script = 'read line; printf %s "$line $OPTION $PATH"'
  t.deepEqual(await runScript(script, { env, input: ['a'] }), [true, 'a caf\xe9 %s /absent'])
})

test('arguments that are too long for the system fail the hook, not the server', async (t) => {
  const [passed, printed] = await runScript('true', { args: Array(100).fill('x'.repeat(100_000)) })
  t.deepEqual([passed, /too long/.test(printed)], [false, true])
})
