import { cpSync, existsSync, mkdirSync, readFileSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { setTimeout as sleep } from 'node:timers/promises'
import test from 'tape'
import { GitError, openRepository, pktLine, receivePack, sendPack } from '../../index.js'
import { addCommits, emptyRepository, fsck, git, refsOf, sampleRepository } from '../support/git.js'
import { mutate, openForTest, seededRandom } from '../support/history.js'
import {
  answerTo,
  gitAsync,
  ourDaemon,
  objectFilesAndLocks,
  tryGit,
  until,
  writeHook,
} from '../support/our-servers.js'
import {
  blob,
  buildPack,
  commit,
  extend,
  idOf,
  incompressibleBytes,
  tree,
} from '../support/packs.js'
import { scratch } from '../support/sandbox.js'
import { script } from '../support/scripted.js'
import { sendPackTo } from '../support/streams.js'

const template = sampleRepository()
const [main, parent, topic] = git(template, 'rev-parse', 'main', 'main~1', 'topic').split('\n')
const ZERO = '0'.repeat(40)

function fresh() {
  const dir = join(scratch(), 'repo.git')
  cpSync(template, dir, { recursive: true })
  return dir
}

/** A child of `main` that holds one file, and the objects of it. */
function change(content, name = 'file') {
  const file = blob(content)
  const root = tree(['100644', name, idOf(file)])
  const top = commit(idOf(root), main)
  return { id: idOf(top), file, root, top, pack: buildPack([top, root, file]) }
}
const next = change('new')
const set = (name, to) => ({ name: `refs/${name}`, to })

/** Pushes straight into a server, and returns each command's reason, or 'ok'. */
async function push(dir, commands, { pack = next.pack, config, client, ...options } = {}) {
  const repo = await openRepository(dir, { config })
  const server = receivePack(repo, options)
  const got = await sendPackTo(server, { commands, ...client }, pack)
  const failure = await server.done
  await repo.close()
  return { ...got, server, failure, reasons: got.statuses.map(({ reason = 'ok' }) => reason) }
}

for (const version of [0, 1, 2]) {
  test(`v${version}: a client piped straight to the server creates, updates and deletes`, async (t) => {
    const dir = fresh()
    const commands = [
      set('heads/main', next.id),
      set('heads/topic', null),
      set('heads/topic/a', topic),
    ]
    const { reasons, errors, server, failure } = await push(dir, commands, { client: { version } })
    t.deepEqual([reasons, errors, failure], [['ok', 'ok', 'ok'], [], undefined])
    t.deepEqual(
      (await server.commands.toArray()).map(({ from }) => from),
      [main, topic, null],
    )
    t.equal(git(dir, 'rev-parse', 'main', 'topic/a'), `${next.id}\n${topic}`)
    fsck(dir)
  })
}

test('a delete needs no pack, a known commit an empty one, and a report need not be asked for', async (t) => {
  const dir = fresh()
  const repo = await openForTest(t, dir)
  const send = async (...items) =>
    (await answerTo(receivePack(repo, { stateless: 'request' }), script(...items))).text
  const report = (name) => script('unpack ok\n', `ok refs/heads/${name}\n`, null).toString()
  t.equal(await send(`${topic} ${ZERO} refs/heads/topic\0report-status`, null), report('topic'))
  t.equal(
    await send(`${ZERO} ${parent} refs/heads/a\0report-status-v2`, null, buildPack([])),
    report('a'),
  )
  t.equal(await send(`${ZERO} ${parent} refs/heads/b`, null, buildPack([])), '')
  t.equal(await send(null), '')
  t.equal(git(dir, 'branch', '--format=%(refname:short)'), 'a\nb\nmain')
  t.deepEqual(objectFilesAndLocks(dir), objectFilesAndLocks(template))
})

test('each rule rejects the commands it covers, and stores nothing', async (t) => {
  const dir = fresh()
  const deleteTopic = set('heads/topic', null)
  for (const [command, options, reason] of [
    [set('heads/new', next.id), { allowCreates: false }, /^creation prohibited/],
    [set('tags/light', null), { allowDeletes: false }, /^deletion prohibited/],
    [deleteTopic, { allowBranchDeletes: false }, /^deletion prohibited/],
    [
      deleteTopic,
      { config: ['receive.denyDeletes=true'], allowDeletes: true },
      /^deletion prohibited/,
    ],
    [set('heads/main', null), {}, /^deletion of the current branch/],
    [set('heads/topic', next.id), { allowNonFastForwards: false }, /^non-fast-forward/],
    [set('heads/topic', next.id), { config: ['receive.denyNonFastForwards=true'] }, /^non-fast/],
    [set('pull/1', next.id), { config: ['receive.hideRefs=refs/pull'] }, /^deny updating a hidden/],
    [
      { ...deleteTopic, from: topic },
      { hideRefs: ['refs/heads/topic'] },
      /^deny deleting a hidden/,
    ],
    [set('heads/topic', next.id), { refFilter: ({ hash }) => hash !== topic }, /hidden/],
    [set('heads/topic', next.id), { advertise: () => [] }, /hidden/],
    [set('heads/new', next.id), { preReceive: () => false }, /^preReceive hook declined/],
    [set('heads/new', next.id), { update: async () => false }, /^update hook declined/],
    [set('for/main', next.id), { config: ['receive.procReceiveRefs=refs/for'] }, /proc-receive/],
    [set('heads/main/a', next.id), {}, /'refs\/heads\/main' exists/],
    [set('heads/new', idOf(next.file)), {}, /commit/],
    [set('heads/new', 'ab'.repeat(20)), {}, /^missing necessary objects/],
    [set('heads/new', next.id), { pack: buildPack([next.top, next.root]) }, /^missing necessary/],
  ]) {
    const { reasons, errors } = await push(dir, [command], options)
    t.match(`${reasons}${errors}`, reason)
  }
  t.deepEqual(
    [refsOf(dir), objectFilesAndLocks(dir)],
    [refsOf(template), objectFilesAndLocks(template)],
  )
  const mixed = await push(dir, [set('heads/new', next.id), deleteTopic], { allowCreates: false })
  t.deepEqual(
    [mixed.reasons, objectFilesAndLocks(dir)],
    [['creation prohibited', 'ok'], objectFilesAndLocks(template)],
  )
  const config = ['receive.denyDeletes=true', 'receive.denyNonFastForwards=true']
  const allowed = [set('tags/light', null), set('tags/v1', topic), set('heads/main', next.id)]
  t.deepEqual((await push(dir, allowed, { config })).reasons, ['ok', 'ok', 'ok'])
})

test('a capability that the settings disable is neither offered nor accepted', async (t) => {
  const repo = await openForTest(t, fresh(), { config: ['receive.advertiseAtomic=false'] })
  for (const name of ['atomic', 'push-options']) {
    const request = script(`${topic} ${ZERO} refs/heads/topic\0${name}`, null, null)
    const [advertised, answer] = (await answerTo(receivePack(repo), request)).text.split('\n0000')
    t.deepEqual([advertised.includes(name), /^....ERR .*offered/.test(answer)], [false, true])
  }
})

test('a name outside refs/, a stale id and a repeated ref are refused', async (t) => {
  const dir = fresh()
  const names = [
    'HEAD',
    'config',
    'refs/../config',
    'refs/one',
    'refs/heads/a\nb',
    'refs/heads/x',
    'refs/heads/x',
  ]
  const lines = names.map((name) => `${ZERO} ${main} ${name}\0report-status`)
  const request = script(...lines, `${parent} ${topic} refs/heads/main`, null, buildPack([]))
  const { text } = await answerTo(
    receivePack(await openForTest(t, dir), { stateless: 'request' }),
    request,
  )
  t.deepEqual(
    ['funny refname\n', 'multiple updates', 'has moved'].map(
      (words) => text.split(words).length - 1,
    ),
    [5, 2, 1],
  )
  t.equal(refsOf(dir), refsOf(template))
})

test('a checked-out branch cannot be updated, even through a symbolic ref, unless that is allowed', async (t) => {
  const dir = join(scratch(), 'work')
  git('.', 'clone', template, dir)
  git(dir, 'symbolic-ref', 'refs/heads/alias', 'refs/heads/main')
  const move = async (name, options?) => (await push(dir, [set(name, next.id)], options)).reasons[0]
  t.equal(await move('heads/main'), 'branch is currently checked out')
  t.equal(await move('heads/alias'), 'branch is currently checked out')
  t.match(
    await move('heads/main', { config: ['receive.denyCurrentBranch=updateInstead'] }),
    /checked out/,
  )
  const identity = { name: 'Pusher', email: 'pusher@example.com' }
  const warned = await push(dir, [set('heads/main', next.id)], {
    config: ['receive.denyCurrentBranch=warn'],
    identity,
  })
  t.deepEqual([warned.reasons, /^warning: /.test(warned.progress)], [['ok'], true])
  t.equal(git(dir, 'reflog', '-1', '--format=%gn %gs', 'main'), 'Pusher push')
  t.deepEqual((await push(dir, [set('heads/main', main)], { allowCheckedOut: true })).reasons, [
    'ok',
  ])
})

test('a pack that is too large or malformed is refused with the reason', async (t) => {
  const dir = fresh()
  const [large, evil] = [change(incompressibleBytes(5000)), change('x', '.git')]
  for (const [{ id, pack }, options, words] of [
    [large, { limits: { objectBytes: 1000 } }, /limits\.objectBytes/],
    [large, { config: ['receive.maxInputSize=1k'] }, /1024 bytes/],
    [evil, { strict: true }, /hasDotgit/],
    [evil, { config: ['transfer.fsckObjects=true'] }, /hasDotgit/],
  ]) {
    const { error, reasons, failure } = await push(dir, [set('heads/main', id)], {
      ...options,
      pack,
    })
    t.deepEqual(
      [reasons, words.test(error.message), words.test(failure.message)],
      [['unpacker error'], true, true],
    )
  }
  const many = await push(dir, [set('heads/a', main), set('heads/b', main)], {
    limits: { commands: 1 },
  })
  t.match(many.error.message, /limits\.commands/)
  t.deepEqual(objectFilesAndLocks(dir), objectFilesAndLocks(template))
  const config = ['receive.fsckObjects=true', 'receive.fsck.hasDotgit=ignore']
  t.deepEqual(
    (await push(dir, [set('heads/main', evil.id)], { config, pack: evil.pack })).reasons,
    ['ok'],
  )
})

test("a hidden ref's objects can be neither named nor used as bases, and look just like missing ones", async (t) => {
  const secret = change('the secret')
  const [holder, lacker] = [fresh(), fresh()]
  await push(holder, [set('hidden/a', secret.id)], { pack: secret.pack })
  const before = objectFilesAndLocks(holder)
  const [derived, entry] = extend(secret.file, '!')
  const thief = change(derived.data)
  const wrapper = tree(['100644', 'stolen', idOf(secret.file)])
  const onTop = (object, ...more) => [idOf(object), buildPack([object, ...more])]
  const attempts = [
    [secret.id, buildPack([])],
    onTop(commit(idOf(secret.root), main)),
    onTop(commit(idOf(wrapper), main), wrapper),
    onTop(commit(idOf(next.root), secret.id), next.root, next.file),
    [thief.id, buildPack([thief.top, thief.root, entry])],
  ]
  for (const [id, pack] of attempts) {
    const answers = []
    for (const dir of [holder, lacker]) {
      const got = await push(dir, [set('heads/loot', id)], { pack, hideRefs: ['refs/hidden'] })
      answers.push([got.statuses, got.error?.message])
    }
    t.equal(answers[0][0][0].ok, false)
    t.deepEqual(answers[0], answers[1])
  }
  t.deepEqual(objectFilesAndLocks(holder), before)
  for (const [index, [id, pack]] of attempts.entries()) {
    const { reasons } = await push(holder, [set(`heads/loot${index}`, id)], { pack })
    t.deepEqual(reasons, ['ok'], 'it works where nothing is hidden')
  }
})

test('hooks read the quarantined objects, reject with reasons and write to the terminal', async (t) => {
  const dir = fresh()
  const seen = {}
  const { reasons, progress } = await push(
    dir,
    ['a', 'b', 'c'].map((name) => set(`heads/${name}`, next.id)),
    {
      client: { pushOptions: ['ci=skip'] },
      async preReceive({ repo, commands, pushOptions, pack, message, reject }) {
        const { data } = await repo.objects.read(idOf(next.file))
        const isPublic = (await tryGit(dir, 'cat-file', '-e', next.id)).status === 0
        Object.assign(seen, { file: data.toString(), isPublic, pushOptions, objects: pack.objects })
        message('checking')
        reject(commands[0], 'not\nthis one')
      },
      update({ name }) {
        if (name !== 'refs/heads/c') throw new GitError('REJECTED', 'nor this')
      },
      async postReceive({ repo, commands, message }) {
        seen.moved = [commands.map(({ name }) => name), (await repo.refs.get('refs/heads/c')).hash]
        message('deployed')
      },
    },
  )
  t.deepEqual(reasons, ['not this one', 'nor this', 'ok'])
  t.equal(progress, 'checking\ndeployed\n')
  t.deepEqual(seen, {
    file: 'new',
    isPublic: false,
    pushOptions: ['ci=skip'],
    objects: 3,
    moved: [['refs/heads/c'], next.id],
  })
})

test('a hook that throws stops the push, unless the refs have moved already', async (t) => {
  const dir = fresh()
  const broken = () => Promise.reject(new Error('/srv/db is down'))
  const early = await push(dir, [set('heads/a', next.id)], { preReceive: broken })
  t.match(early.error.message, /its own log has the reason$/)
  t.deepEqual(
    [early.failure.code, objectFilesAndLocks(dir)],
    ['CALLBACK_FAILED', objectFilesAndLocks(template)],
  )
  const late = await push(dir, [set('heads/a', next.id)], { postReceive: broken })
  t.deepEqual([late.reasons, late.errors, late.failure.code], [['ok'], [], 'CALLBACK_FAILED'])
})

test("a stale lock fails its ref without showing the server's paths", async (t) => {
  const dir = fresh()
  writeFileSync(join(dir, 'refs/heads/main.lock'), '')
  const [reason] = (await push(dir, [set('heads/main', next.id)])).reasons
  t.deepEqual([reason.includes('refs/heads/main.lock'), reason.includes(dir)], [true, false])
})

test("the repository's own hooks see what they see under git", async (t) => {
  const local = fresh()
  addCommits(local, 1)
  const { url } = await ourDaemon()
  const results = []
  for (const toUrl of [(dir) => `file://${dir}`, url]) {
    const dir = fresh()
    git(dir, 'config', 'receive.advertisePushOptions', 'true')
    const options =
      'echo "$GIT_DIR $GIT_PUSH_OPTION_COUNT $GIT_PUSH_OPTION_0 ${GIT_QUARANTINE_PATH:+held}"'
    writeHook(
      dir,
      'pre-receive',
      `while read a b c; do echo $a $c; git cat-file -t $b; done; ${options} >&2`,
    )
    writeHook(dir, 'update', 'echo update "$@"; test "$1" != refs/heads/no')
    writeHook(dir, 'post-receive', `cat; ${options}`)
    writeHook(dir, 'post-update', 'echo post-update "$@"')
    const { stdout, stderr } = await tryGit(
      local,
      'push',
      '--porcelain',
      '-o',
      '$(a b)',
      toUrl(dir),
      'main',
      'main:no',
    )
    const printed = stderr.split('\n').filter((line) => /^remote: (?!error)/.test(line))
    results.push([stdout.split('\n').slice(1), printed, refsOf(dir)])
  }
  t.equal(results[0][1].length, 10)
  t.deepEqual(results[1], results[0])
})

test('an executable hook can refuse everything, from core.hooksPath too, and gets names byte for byte', async (t) => {
  const dir = fresh()
  const name = 'heads/caf\udce9%s'
  const reasonOf = async (options?) => (await push(dir, [set(name, next.id)], options)).reasons[0]
  mkdirSync(join(dir, 'other/hooks'), { recursive: true })
  writeHook(join(dir, 'other'), 'pre-receive', 'exit 1')
  t.equal(await reasonOf({ config: ['core.hooksPath=other/hooks'] }), 'pre-receive hook declined')
  writeHook(dir, 'reference-transaction', 'test -n "$MAY"')
  t.equal(await reasonOf(), 'reference-transaction hook declined')
  t.deepEqual(objectFilesAndLocks(dir), objectFilesAndLocks(template))
  writeFileSync(join(dir, 'hooks/pre-receive'), 'exit 1', { mode: 0o644 })
  writeHook(dir, 'update', 'printf %s "$1" > name')
  t.equal(await reasonOf({ hookEnv: { MAY: '1' } }), 'ok')
  t.equal(readFileSync(join(dir, 'name'), 'latin1'), 'refs/heads/caf\xe9%s')
})

test("the config's hooks all run, in order and before the file, and any one can refuse", async (t) => {
  const dir = fresh()
  writeHook(dir, 'pre-receive', 'echo "file $(cat)" >> calls')
  const hook = (name, command, ...events) => [
    `hook.${name}.command=${command}`,
    ...events.map((event) => `hook.${name}.event=${event}`),
  ]
  const config = [
    ...hook('first', 'echo "first $(cat)" >> calls', 'pre-receive'),
    ...hook('guard', 'guard() { test "$1" != refs/heads/bad; }; guard', 'update'),
    ...hook('cleared', 'false', 'pre-receive', ''),
    ...hook('off', 'false', 'pre-receive'),
    'hook.off.enabled=false',
  ]
  await push(dir, [set('heads/good', next.id)], { config })
  const line = `${ZERO} ${next.id} refs/heads/good\n`
  t.equal(readFileSync(join(dir, 'calls'), 'utf8'), `first ${line}file ${line}`)
  await push(dir, [set('heads/bad', next.id)], { config })
  t.deepEqual(git(dir, 'branch', '--list', 'good', 'bad'), 'good')
})

test('a disconnect ends a hook that runs before the ref update, but not one that runs after', async (t) => {
  for (const [hook, isStored] of [
    ['pre-receive', false],
    ['post-receive', true],
  ]) {
    const dir = fresh()
    writeHook(
      dir,
      hook,
      'echo started; until test -e go; do sleep 0.05; done; echo more; touch finished',
    )
    const client = sendPack({ commands: [set('heads/main', next.id)] })
    const server = receivePack(await openForTest(t, dir))
    client.pack.end(next.pack)
    client.pipe(server).pipe(client)
    client.progress.once('data', () => client.destroy())
    await until(() => server.destroyed)
    if (isStored) writeFileSync(join(dir, 'go'), '')
    await server.done
    t.deepEqual(
      [existsSync(join(dir, 'finished')), git(dir, 'rev-parse', 'main') === next.id],
      [isStored, isStored],
    )
  }
})

test('keep-alives keep a client connected during a slow hook, and one that stalls in its pack is dropped', async (t) => {
  const dir = fresh()
  const repo = await openForTest(t, dir)
  const request = script(
    `${main} ${next.id} refs/heads/main\0report-status side-band-64k`,
    null,
    next.pack,
  )
  const options = { stateless: 'request', keepAlive: 5, timeout: 50 }
  const stalled = receivePack(repo, options).resume()
  pktLine
    .decode()
    .on('data', (packet) => stalled.write(packet))
    .write(request.subarray(0, -5))
  t.deepEqual(
    [(await stalled.done).code, objectFilesAndLocks(dir)],
    ['TIMEOUT', objectFilesAndLocks(template)],
  )
  const { text } = await answerTo(
    receivePack(repo, { ...options, preReceive: () => sleep(150) }),
    request,
  )
  t.ok(text.startsWith('0005\x01') && text.includes('ok refs/heads/main'))
})

test('a push that is cut or mangled anywhere changes nothing, and never causes an internal error', async (t) => {
  const dir = fresh()
  const repo = await openForTest(t, dir)
  const request = script(
    `shallow ${parent}`,
    `${main} ${next.id} refs/heads/main\0report-status`,
    null,
    next.pack,
  )
  const random = seededRandom(7)
  const cuts = Array.from({ length: Math.floor(request.length / 5) }, (_, at) =>
    request.subarray(0, at * 5),
  )
  const codes = new Set()
  for (const bytes of [...cuts, ...cuts.map(() => mutate(request, random))]) {
    const server = receivePack(repo, {
      version: 0,
      update: () => Promise.reject(new GitError('REJECTED', 'no')),
    })
    pktLine.decode().end(bytes).pipe(server).resume()
    codes.add((await server.done)?.code)
  }
  const expected = [
    undefined,
    'CONNECTION_CLOSED',
    'CORRUPT_PACK',
    'LIMIT_EXCEEDED',
    'PROTOCOL_ERROR',
    'UNSUPPORTED',
  ]
  t.deepEqual(
    [...codes].filter((code) => !expected.includes(code)),
    [],
  )
  t.deepEqual(
    [refsOf(dir), objectFilesAndLocks(dir)],
    [refsOf(template), objectFilesAndLocks(template)],
  )
})

test('git pushes thin packs from a shallow clone, which makes the server shallow only if allowed', async (t) => {
  const { url } = await ourDaemon({ receivePack: { strict: true, hideRefs: ['refs/pull'] } })
  const local = join(scratch(), 'shallow')
  git('.', 'clone', '--bare', '--depth=2', `file://${template}`, local)
  const tip = addCommits(local, 4)
  const [full, empty] = [fresh(), emptyRepository()]
  await gitAsync(local, 'push', url(full), 'main')
  t.match((await tryGit(local, 'push', url(empty), 'main')).stderr, /shallow update not allowed/)
  t.deepEqual(objectFilesAndLocks(empty), [])
  git(empty, 'config', 'receive.shallowUpdate', 'true')
  await gitAsync(local, 'push', url(empty), 'main~1:refs/heads/main')
  await gitAsync(local, 'push', url(empty), 'main')
  for (const dir of [full, empty]) t.equal(fsck(dir) + git(dir, 'rev-parse', 'main'), tip)
  t.notOk(existsSync(join(full, 'shallow')))
  t.equal(readFileSync(join(empty, 'shallow'), 'utf8'), `${parent}\n`)
})

test('as in git, a shallow client cannot build on a commit that is stored but that no ref reaches', async (t) => {
  const local = join(scratch(), 'shallow')
  git('.', 'clone', '--bare', '--depth=1', '--no-single-branch', `file://${template}`, local)
  for (const branch of ['main', 'topic']) addCommits(local, 1, { branch })
  const [ours, theirs] = [fresh(), fresh()]
  for (const [dir, url] of [
    [ours, (await ourDaemon()).url(ours)],
    [theirs, theirs],
  ]) {
    git(dir, 'branch', '-D', 'topic')
    const { stderr } = await tryGit(local, 'push', url, 'main', 'topic')
    t.match(stderr, /topic -> topic \(shallow update not allowed\)/)
  }
  t.equal(refsOf(ours), refsOf(theirs))
})

test("a fork advertises its alternate's refs as .have, and takes a push that builds on them", async (t) => {
  const fork = emptyRepository()
  writeFileSync(join(fork, 'objects/info/alternates'), `${template}/objects\n`)
  const options = { hideRefs: ['refs/tags'], haves: [parent] }
  const { client, reasons } = await push(fork, [set('heads/main', next.id)], options)
  t.deepEqual([client.server.haves, reasons], [[parent, main, topic], ['ok']])
  fsck(fork)
})
