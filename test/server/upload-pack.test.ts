import { once } from 'node:events'
import { connect, createServer } from 'node:net'
import { join } from 'node:path'
import { setTimeout as sleep } from 'node:timers/promises'
import test from 'tape'
import { fetchPack, GitError, openRepository, pktLine, transport, uploadPack } from '../../index.js'
import { addCommits, emptyRepository, fsck, git, run, sampleRepository } from '../support/git.js'
import { mutate, openForTest, seededRandom } from '../support/history.js'
import { answerTo, gitAsync, ourHttp } from '../support/our-servers.js'
import { idsIn } from '../support/packing.js'
import { scratch } from '../support/sandbox.js'
import { script } from '../support/scripted.js'
import { listen } from '../support/servers.js'
import {
  indexWithGit,
  countReachable,
  fetchPackFrom,
  objectCount,
  sendPackTo,
} from '../support/streams.js'

const source = sampleRepository()
const secret = addCommits(source, 1, { branch: 'secret', from: git(source, 'rev-parse', 'main') })
git(source, 'tag', '-a', '-m', 'hush', 'secret/tag', 'main')
const names = [
  'main',
  'main~1',
  'main~12',
  'topic',
  'main:dir0/file0.txt',
  'secret^{tree}',
  'secret/tag',
]
const [main, parent, old, topic, file, secretTree, secretTag] = git(
  source,
  'rev-parse',
  ...names,
).split('\n')
const dangling = git(source, 'commit-tree', '-m', 'dangling', 'main^{tree}')
const absent = 'ab'.repeat(20)
const hideRefs = ['refs/heads/secret', 'refs/tags/secret']
const repo = await openRepository(source)
test.onFinish(() => repo.close())

const DELIM = Buffer.from('0001')
const fetchV2 = (...lines) => script('command=fetch', DELIM, ...lines, null)
const ask = (options, bytes, from = repo) =>
  answerTo(uploadPack(from, { stateless: 'request', version: 2, ...options }), bytes)
const configured = (t, ...config) => openForTest(t, source, { config })

for (const version of [0, 1, 2]) {
  test(`v${version}: a client piped straight to the server gets a pack that git accepts`, async (t) => {
    const server = uploadPack(repo)
    const { pack, client, errors } = await fetchPackFrom(server, {
      version,
      want: ['main'],
      have: [old],
    })
    t.deepEqual([errors, client.server.version, await server.done], [[], version, undefined])
    t.equal(objectCount(pack), countReachable(source, main, `^${old}`))
  })
}

test('it serves a socket through transport, or through the bare codec', async (t) => {
  for (const serve of [
    (socket, server) => server.pipe(transport(socket)).pipe(server),
    (socket, server) =>
      socket.pipe(pktLine.decode()).pipe(server).pipe(pktLine.encode()).pipe(socket),
  ]) {
    let server
    const port = await listen(createServer((socket) => serve(socket, (server = uploadPack(repo)))))
    const { pack, errors } = await fetchPackFrom(transport(connect(port, '127.0.0.1')), {
      want: ['main'],
    })
    t.deepEqual([errors, await server.done], [[], undefined])
    t.equal(countReachable(indexWithGit(pack), main), countReachable(source, main))
  }
})

test('it lists refs and negotiates with the same lines as git', async (t) => {
  const rounds = [
    [`have ${absent}`, null],
    [`have ${old}`, `have ${parent}`, null],
    ['done'],
  ].flat()
  const requests = [
    [0, script(`want ${main} side-band`, null, ...rounds), []],
    [0, script(`want ${main} side-band multi_ack`, null, ...rounds), []],
    [0, script(`want ${main} side-band multi_ack_detailed`, null, ...rounds), []],
    [0, script(`want ${main} side-band multi_ack_detailed no-done`, null, `have ${old}`, null)],
    [0, script(`want ${main}`, `want ${topic}`, `shallow ${parent}`, 'deepen 3', null)],
    [2, script('command=ls-refs', DELIM, 'peel', 'symrefs', null)],
    [2, script('command=ls-refs', DELIM, 'ref-prefix refs/tags/', 'ref-prefix HE', null)],
    [2, script('command=ls-refs', null)],
    [2, fetchV2(`want ${main}`, `have ${absent}`)],
    [2, fetchV2(`want ${main}`, `have ${old}`)],
    [2, fetchV2(`want ${main}`, `have ${old}`, 'wait-for-done')],
    [2, fetchV2(`want ${main}`, 'deepen 2', 'done')],
  ]
  // Past the advertisement, and before the first band. Shallow lines may come in any order and ending.
  const words = (text, isStateful) =>
    text
      .slice(isStateful ? text.indexOf('\n0000') + 5 : 0)
      .split(/[0-9a-f]{4}[\x01\x02]/)[0] // eslint-disable-line no-control-regex
      .replace(/....((?:un)?shallow \w{40})\n?/g, '|$1|')
      .split('|')
      .sort()
  for (const [version, input, flags = ['--stateless-rpc']] of requests) {
    const env = { GIT_PROTOCOL: `version=${version}` }
    const theirs = await run('git', ['upload-pack', ...flags, source], { input, env })
    const ours = await ask({ version, stateless: flags.length ? 'request' : undefined }, input)
    t.deepEqual(
      words(ours.text, !flags.length),
      words(theirs.bytes.toString('latin1'), !flags.length),
    )
  }
})

test('without side bands the pack is unframed, and small bands stay small', async (t) => {
  const bare = await ask({ version: 0 }, script(`want ${main}`, null, 'done'))
  const pack = Buffer.from(bare.text.slice('0008NAK\n'.length), 'latin1')
  t.equal(countReachable(indexWithGit(pack), main), countReachable(source, main))
  const { text } = await ask({ version: 0 }, script(`want ${main} side-band`, null, 'done'))
  const packets = await pktLine.decode().end(Buffer.from(text, 'latin1')).toArray()
  t.ok(Math.max(...packets.map(({ data }) => data?.length ?? 0)) <= 996)
})

test('a client that hangs up after the advertisement, or after a flush, is no error', async (t) => {
  for (const version of [0, 2]) {
    for (const bytes of [script(), script(null)]) {
      const { text, error } = await answerTo(uploadPack(repo, { version }), bytes)
      t.deepEqual([text.endsWith('0000'), error], [true, undefined])
    }
  }
})

test('each policy allows its own wants, in every version', async (t) => {
  const ids = { main, parent, file, secret, secretTree, dangling, absent }
  for (const [allowWants, expected] of [
    ['advertised', 'main'],
    ['tip', 'main secret'],
    ['reachable', 'main parent file'],
    [undefined, 'main parent file'],
    ['any', 'main parent file secret secretTree dangling'],
    [async (id) => id === dangling || id === absent, 'main dangling'],
  ]) {
    for (const version of [0, 2]) {
      const allowed = []
      for (const [name, id] of Object.entries(ids)) {
        const request = version ? fetchV2(`want ${id}`, 'done') : script(`want ${id}`, null, 'done')
        const { text } = await ask({ version, allowWants, hideRefs }, request)
        if (text !== script(`ERR not our ref ${id}\n`).toString()) allowed.push(name)
      }
      t.equal(allowed.join(' '), expected)
    }
  }
})

test("on a connection only what was advertised may be wanted, unless the repository's settings allow more", async (t) => {
  const allows = async (id, ...config) => {
    const server = uploadPack(await configured(t, 'transfer.hideRefs=refs/heads/secret', ...config))
    return !(await answerTo(server, script(`want ${id}`, null, 'done'))).error
  }
  t.deepEqual(
    [await allows(main), await allows(parent), await allows(secret)],
    [true, false, false],
  )
  t.ok(await allows(secret, 'uploadpack.allowTipSHA1InWant=true'))
  t.ok(await allows(parent, 'uploadpack.allowReachableSHA1InWant=true'))
  t.notOk(await allows(secret, 'uploadpack.allowReachableSHA1InWant=true'))
  t.ok(await allows(dangling, 'uploadpack.allowAnySHA1InWant=true'))
})

test('refs are hidden by settings, by patterns, by a filter or by the advertise hook', async (t) => {
  const listed = async (options, from = repo) => {
    const lists = []
    for (const version of [0, 2]) {
      const { refs } = await fetchPackFrom(uploadPack(from, options), { version })
      lists.push(refs.map(({ name }) => name.replace(/^refs\/\w+\//, '')).join(' '))
    }
    return lists[0] === lists[1] ? lists[0] : lists
  }
  const settings = [
    'transfer.hideRefs=refs/tags/',
    'uploadpack.hideRefs=!^refs/tags/v1',
    'receive.hideRefs=refs',
  ]
  t.equal(
    await listed({ hideRefs: ['refs/heads/top'] }, await configured(t, ...settings)),
    'HEAD main secret topic v1',
  )
  t.equal(await listed({ hideRefs: ['refs/heads'] }), 'light secret/tag v1')
  t.equal(
    await listed({ refFilter: async ({ name }) => !name.includes('secret') }),
    'HEAD main topic light v1',
  )
  const given = ['refs/heads/b', 'refs/heads/a'].map((name) => ({ name, hash: old, commit: null }))
  t.equal(await listed({ advertise: () => given }), 'a b')
})

test("a hidden ref's objects cannot be obtained through a have, deepen-not, want-ref, shallow or include-tag", async (t) => {
  const options = { hideRefs, allowRefInWant: true }
  const answers = async (...lines) => (await ask(options, fetchV2(...lines))).text
  t.match(
    (await ask({}, fetchV2(`want ${main}`, `have ${secret}`))).text,
    /ACK/,
    'unless it is hidden',
  )
  t.match(
    await answers(`want ${main}`, `have ${secret}`, `have ${secretTree}`),
    /^0014acknowledgments\n0008NAK\n0000$/,
  )
  t.match(await answers(`want ${main}`, 'deepen-not secret', 'done'), /ERR deepen-not is not a ref/)
  t.match(await answers('want-ref refs/heads/secret', 'done'), /ERR unknown ref/)
  t.match(
    await answers('want-ref refs/heads/main', 'done'),
    new RegExp(`wanted-refs\n....${main} refs/heads/main`),
  )
  for (const deepen of [['deepen 2147483647'], ['deepen 1', 'deepen-relative']]) {
    t.doesNotMatch(
      await answers(`want ${topic}`, `shallow ${secret}`, ...deepen, 'done'),
      /unshallow/,
    )
  }
  const request = { want: ['main'], includeTag: true }
  t.ok(idsIn((await fetchPackFrom(uploadPack(repo), request)).pack).includes(secretTag))
  const { pack } = await fetchPackFrom(uploadPack(repo, options), {
    ...request,
    thin: true,
    have: [secret],
  })
  t.deepEqual(
    idsIn(pack).filter((id) => [main, secretTag, secret].includes(id)),
    [main],
  )
})

test('filters are served only as far as the settings allow', async (t) => {
  const answer = async (filter, ...config) => {
    const from = await configured(t, ...config)
    return (await ask({}, fetchV2(`want ${main}`, `filter ${filter}`, 'done'), from)).error?.message
  }
  const on = 'uploadpack.allowFilter=true'
  t.match(await answer('blob:none'), /not allowed/)
  t.equal(await answer('blob:none', on), undefined)
  t.match(
    await answer('combine:tree:1+blob:none', on, 'uploadpackfilter.blob:none.allow=no'),
    /'blob:none' not supported/,
  )
  const trees = [on, 'uploadpackfilter.allow=false', 'uploadpackfilter.tree.maxDepth=1']
  t.equal(await answer('tree:1', ...trees), undefined)
  t.match(await answer('tree:2', ...trees), /max depth 1/)
  t.match(await answer('blob:limit=1k', ...trees), /not supported/)
})

test('hooks receive the request and the pack statistics, and can send messages to the client', async (t) => {
  const calls = {}
  const server = uploadPack(repo, {
    agent: 'host/1',
    sessionId: 'abc',
    advertise: ({ message }) => message('welcome'),
    preUpload: (upload) => (upload.message('packing'), (calls.upload = upload)),
    postUpload: (_, statistics) => (calls.statistics = statistics),
  })
  const got = await fetchPackFrom(server, { want: ['main'], have: [old], serverOptions: ['x=1'] })
  const { wants, common, serverOptions, agent } = calls.upload
  t.deepEqual([wants, common, serverOptions], [[main], [old], ['x=1']])
  t.match(agent, /^git-duplex\//)
  t.deepEqual(
    [calls.statistics.objects, calls.statistics.bytes],
    [objectCount(got.pack), got.pack.length],
  )
  t.match(got.progress, /^welcome\npacking\n/)
  t.deepEqual(got.client.server.capabilities.slice(-2), ['agent=host/1', 'session-id=abc'])

  let told
  await ask(
    { advertise: () => {}, preUpload: ({ sessionId }) => (told = sessionId) },
    script('command=fetch', 'session-id=mine', DELIM, `want ${main}`, 'done', null),
  )
  t.equal(told, 'mine')
})

test("a hook's refusal reaches the client, and any other failure only the server's log", async (t) => {
  for (const hook of ['advertise', 'preUpload']) {
    for (const [thrown, words] of [
      [new GitError('REJECTED', 'over quota'), /remote error: over quota$/],
      [
        new Error('/srv/db is down'),
        /remote error: the server failed; its own log has the reason$/,
      ],
    ]) {
      const server = uploadPack(repo, { [hook]: () => Promise.reject(thrown) })
      const emitted = once(server, 'error')
      const { errors, packEnded } = await fetchPackFrom(server, { want: ['main'] })
      t.deepEqual([errors.length, packEnded], [1, false])
      t.match(errors[0].message, words)
      t.ok((await server.done).message.includes(thrown.message))
      await emitted
    }
  }
})

test('the settings control whether a session id and an unborn HEAD are advertised', async (t) => {
  const dir = emptyRepository()
  const told = async (...config) => {
    const { server } = (await fetchPackFrom(uploadPack(await openForTest(t, dir, { config }))))
      .client
    return [server.unborn, server.capabilities.some((name) => name.startsWith('session-id='))]
  }
  t.deepEqual(await told(), ['refs/heads/main', false])
  t.deepEqual(await told('lsrefs.unborn=ignore', 'transfer.advertiseSID=true'), [undefined, true])
})

test('keep-alives keep a client connected during slow work, and an idle client is dropped', async (t) => {
  const slow = { keepAlive: 5, timeout: 20, preUpload: () => sleep(100) }
  const { text, error } = await ask(slow, fetchV2(`want ${main}`, 'done'))
  t.deepEqual([text.startsWith('000dpackfile\n0005\x01'), error], [true, undefined])
  t.equal((await uploadPack(repo, { timeout: 20 }).resume().done).code, 'TIMEOUT')
  t.equal((await uploadPack(repo, { signal: AbortSignal.abort() }).done).code, 'ABORTED')
})

test('destroying the client stops the server', async (t) => {
  const client = fetchPack({ want: ['main'] })
  const server = uploadPack(repo, { preUpload: () => client.destroy() })
  client.pipe(server).pipe(client)
  t.ok((await server.done) instanceof GitError)
  t.ok(server.destroyed)
})

test('a request past a limit is refused by the name of the limit', async (t) => {
  const thrice = (line) => [line, line, line]
  for (const [name, version, request] of [
    ['wants', 2, fetchV2(...thrice(`want ${main}`))],
    ['wants', 0, script(...thrice(`want ${main}`))],
    ['haves', 2, fetchV2(...thrice(`have ${main}`))],
    ['haves', 0, script(`want ${main}`, null, ...thrice(null), null)],
    ['shallows', 2, fetchV2(...thrice(`shallow ${main}`))],
    ['options', 2, fetchV2(...thrice('thin-pack'))],
    ['options', 2, script('command=fetch', ...thrice('server-option=x'))],
    ['refPrefixes', 2, script('command=ls-refs', DELIM, ...thrice('ref-prefix a'))],
    ['requestBytes', 2, fetchV2('done')],
  ]) {
    const { text } = await ask({ version, stateless: undefined, limits: { [name]: 2 } }, request)
    t.match(text.slice(-200), new RegExp(`ERR .*limits\\.${name} `))
  }
})

test('a request outside the grammar gets an ERR line', async (t) => {
  for (const [request, words] of [
    [script('command=dance', null), /ls-refs/],
    [script('agent=x', null), /one command/],
    [script('command=fetch', 'magic', null), /offered/],
    [script('command=fetch', 'object-format=sha256', null), /uses sha1/],
    [fetchV2('want nothing'), /object id/],
    [fetchV2('deepen -1'), /depth/],
    [fetchV2(`want ${main}`, 'deepen 1', 'deepen-since 1', 'done'), /cannot be used/],
    [script('command=fetch', DELIM, `want ${main}`), /hung up/],
  ]) {
    t.match((await ask({}, request)).text, new RegExp(`^....ERR .*${words.source}`))
  }
  t.match(
    (await sendPackTo(uploadPack(repo), { commands: [] })).error.message,
    /needs git-receive-pack/,
  )
})

test('a mangled request is answered or refused, and never causes an internal error', async (t) => {
  const random = seededRandom(4)
  const lines = [`want ${main}`, `shallow ${parent}`, 'deepen 3', 'filter tree:1']
  const requests = {
    0: script(...lines, null, `have ${old}`, 'done'),
    2: fetchV2(...lines, `have ${old}`),
  }
  const codes = new Set()
  for (let round = 0; round < 300; round++) {
    const version = round % 2 ? 0 : 2
    const server = uploadPack(repo, { version, allowFilter: true })
    pktLine.decode().end(mutate(requests[version], random)).pipe(server).resume()
    codes.add((await server.done)?.code)
  }
  const expected = [
    undefined,
    'CONNECTION_CLOSED',
    'INVALID_ARGUMENT',
    'PROTOCOL_ERROR',
    'REJECTED',
  ]
  t.deepEqual(
    [...codes].filter((code) => !expected.includes(code)),
    [],
  )
})

test('git clones an empty repository with its default branch, and a shallow one', async (t) => {
  const { url } = await ourHttp()
  const dir = scratch()
  git(dir, 'clone', '--bare', '--depth=3', `file://${source}`, 'shallow')
  await gitAsync(dir, 'clone', url(emptyRepository()), 'empty')
  t.equal(git(join(dir, 'empty'), 'symbolic-ref', 'HEAD'), 'refs/heads/main')
  for (const version of ['0', '2']) {
    await gitAsync(
      dir,
      '-c',
      `protocol.version=${version}`,
      'clone',
      '--bare',
      url(join(dir, 'shallow')),
      version,
    )
    fsck(join(dir, version))
    t.equal(git(join(dir, version), 'rev-list', '--count', 'main'), '3')
  }
})

test('--unshallow completes history that a forced push has left behind, unless refs are hidden', async (t) => {
  const source = emptyRepository()
  addCommits(source, 4)
  const url = (await ourHttp()).url(source)
  const dir = scratch()
  await gitAsync('.', 'clone', '--bare', '--depth=1', url, dir)
  git(source, 'update-ref', 'refs/heads/main', addCommits(source, 1, { branch: 'new' }))
  const depthAfterUnshallow = async () => {
    await gitAsync(dir, 'fetch', '--unshallow', 'origin', 'main:new')
    return git(dir, 'rev-list', '--count', 'main')
  }
  git(source, 'config', 'uploadpack.hideRefs', 'refs/secret')
  t.equal(await depthAfterUnshallow(), '1')
  git(source, 'config', '--unset', 'uploadpack.hideRefs')
  t.equal(await depthAfterUnshallow(), '4')
  fsck(dir)
})
