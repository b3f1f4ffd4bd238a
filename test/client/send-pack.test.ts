import { Readable } from 'node:stream'
import test from 'tape'
import { sendPack, transport } from '../../index.js'
import { addCommits, git, refsOf, sampleRepository } from '../support/git.js'
import { writeHook } from '../support/our-servers.js'
import { editedGit, pkt, replay, script, withoutCapabilities } from '../support/scripted.js'
import { gitDaemon } from '../support/servers.js'
import { runToEnd, packOf, sendPackTo } from '../support/streams.js'

const daemon = await gitDaemon()

function setUp() {
  const dir = sampleRepository()
  const tip = git(dir, 'rev-parse', 'main')
  return {
    dir,
    tip,
    url: daemon.url(dir),
    create: (name) => ({ name: `refs/heads/${name}`, to: tip }),
  }
}

test('commands may be decided after reading the refs', async (t) => {
  const { dir, url } = setUp()
  const client = sendPack()
  const branches = client.refs.filter((ref) => ref.name.startsWith('refs/heads/'))
  const copies = await Promise.all([
    runToEnd(client, url),
    (async () => {
      Readable.from(branches.map((ref) => ({ name: `${ref.name}-copy`, to: ref.hash }))).pipe(
        client.commands,
      )
      client.pack.end()
    })(),
  ])
  t.equal(copies[0].statuses.length, 2)
  t.equal(git(dir, 'rev-parse', 'topic-copy'), git(dir, 'rev-parse', 'topic'))
})

test("a hook hears push options, speaks on progress, and its refusal is that ref's status", async (t) => {
  const { dir, url, create } = setUp()
  git(dir, 'config', 'receive.advertisePushOptions', 'true')
  writeHook(dir, 'pre-receive', 'echo "$GIT_PUSH_OPTION_COUNT: $GIT_PUSH_OPTION_1"')
  writeHook(dir, 'update', 'test "$1" != refs/heads/bad')
  const got = await sendPackTo(url, {
    commands: [create('good'), create('bad')],
    pushOptions: ['a', 'b c'],
    quiet: true,
  })
  t.deepEqual(got.statuses, [
    { name: 'refs/heads/good', ok: true },
    { name: 'refs/heads/bad', ok: false, reason: 'hook declined' },
  ])
  t.match(got.progress, /^2: b c\n/)
  t.deepEqual(got.errors, [])
})

test('an atomic push changes nothing if the server, or a stale `from`, refuses one ref', async (t) => {
  const { dir, url, create } = setUp()
  writeHook(dir, 'update', 'test "$1" != refs/heads/bad')
  const before = refsOf(dir)
  for (const refused of [
    create('bad'),
    { name: 'refs/heads/topic', from: 'a'.repeat(40), to: null },
    { ...create('topic'), from: null },
  ]) {
    const { statuses } = await sendPackTo(url, {
      commands: [create('good'), refused],
      atomic: true,
    })
    t.deepEqual([statuses.map((status) => status.ok), refsOf(dir)], [[false, false], before])
  }
})

test('a ref that is already right needs no request', async (t) => {
  const { dir, create } = setUp()
  const peer = editedGit('receive-pack', dir)
  const { statuses } = await sendPackTo(peer, { commands: [create('main')] })
  t.deepEqual([statuses, peer.record.received], [[{ name: 'refs/heads/main', ok: true }], '0000'])
})

test('deleting sends no pack, and needs none to be ended', async (t) => {
  const peer = editedGit('receive-pack', setUp().dir)
  const { statuses } = await runToEnd(
    sendPack({ commands: [{ name: 'refs/heads/topic', to: null }], quiet: true }),
    peer,
  )
  t.ok(statuses[0].ok)
  t.match(peer.record.received, / quiet .*\n0000$/)
})

test('report-status-v2 tells what a proc-receive hook did instead', async (t) => {
  const { dir, url, tip } = setUp()
  git(dir, 'config', 'receive.procReceiveRefs', 'refs/for')
  const answer = script(
    'version=1',
    null,
    'ok refs/for/main',
    'option refname refs/changes/1',
    `option new-oid ${tip}`,
    'option forced-update',
    null,
  )
  writeHook(dir, 'proc-receive', `printf '${answer}'; cat >/dev/null`)
  const { statuses } = await sendPackTo(url, { commands: [{ name: 'refs/for/main', to: tip }] })
  t.deepEqual(statuses, [
    {
      name: 'refs/for/main',
      ok: true,
      rewritten: { name: 'refs/changes/1', to: tip, forced: true },
    },
  ])
})

for (const missing of [
  ['report-status-v2'],
  ['side-band-64k'],
  ['report-status', 'report-status-v2'],
  ['report-status', 'report-status-v2', 'side-band-64k'],
]) {
  test(`pushes to a server that lacks [${missing}]`, async (t) => {
    const { dir, tip, create } = setUp()
    const peer = editedGit('receive-pack', dir, { edit: withoutCapabilities(...missing) })
    const { statuses, errors } = await sendPackTo(peer, { commands: [create('new')] })
    t.deepEqual(
      [errors, statuses, git(dir, 'rev-parse', 'new')],
      [[], [{ name: 'refs/heads/new', ok: true }], tip],
    )
    t.notOk(missing.some((name) => peer.record.received.includes(`${name} `)))
  })
}

test('what the server cannot do, and a bad command, are errors before anything is sent', async (t) => {
  const { dir, create } = setUp()
  for (const [options, code] of [
    [{ atomic: true }, 'UNSUPPORTED'],
    [{ pushOptions: ['x'] }, 'UNSUPPORTED'],
    [{ commands: [{ name: 'refs/heads/topic', to: null }] }, 'UNSUPPORTED'],
    [{ commands: [create('a b')] }, 'INVALID_ARGUMENT'],
    [{ commands: [create('a'), create('a')] }, 'INVALID_ARGUMENT'],
    [{ commands: [{ name: 'refs/heads/topic' }] }, 'INVALID_ARGUMENT'],
  ]) {
    const peer = editedGit('receive-pack', dir, {
      edit: withoutCapabilities('atomic', 'delete-refs'),
    })
    const { error } = await sendPackTo(peer, { commands: [create('new')], ...options })
    t.deepEqual([error.code, peer.record.received], [code, ''])
  }
})

test('a cut pack fails here, and a pack that the server refuses fails with its reason', async (t) => {
  const { dir, url } = setUp()
  const other = sampleRepository()
  const commands = [{ name: 'refs/heads/new', to: addCommits(other, 1) }]
  const pack = packOf(other, 'main')
  t.equal((await sendPackTo(url, { commands }, pack.subarray(0, 200))).error.code, 'CORRUPT_PACK')
  git(dir, 'config', 'receive.maxInputSize', '100')
  const { error, statuses } = await sendPackTo(url, { commands }, pack)
  t.match(error.message, /unpack failed/)
  t.deepEqual(
    statuses.map((status) => status.ok),
    [false],
  )
})

test('a report is read however it is split, in any order; a ref left out has failed', async (t) => {
  const to = 'a'.repeat(40)
  const commands = ['a', 'b', 'c'].map((name) => ({ name: `refs/heads/${name}`, to }))
  const report = script('unpack ok', 'ng refs/heads/b too \x1b[1mlate\n', 'ok refs/heads/a', null)
  const greeting = script(`${to} refs/heads/main\0report-status side-band-64k\n`, null)
  for (const size of [1, 7, report.length]) {
    const pieces = Array.from({ length: Math.ceil(report.length / size) }, (_, index) =>
      pkt('\x01', report.subarray(index * size, (index + 1) * size)),
    )
    const { statuses } = await sendPackTo(transport(replay(script(greeting, ...pieces, null))), {
      commands,
    })
    t.deepEqual(
      statuses.map((status) => status.reason ?? status.name),
      ['too \\x1b[1mlate', 'refs/heads/a', 'remote failed to report status'],
    )
  }
})

test('a push whose report is lost says that its outcome is unknown', async (t) => {
  const { dir, url, create } = setUp()
  writeHook(dir, 'pre-receive', 'kill -9 $PPID')
  t.equal((await sendPackTo(url, { commands: [create('new')] })).error.code, 'OUTCOME_UNKNOWN')
})
