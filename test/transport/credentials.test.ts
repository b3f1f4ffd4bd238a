import { spawn } from 'node:child_process'
import { randomBytes } from 'node:crypto'
import { once } from 'node:events'
import { existsSync, readFileSync, rmSync } from 'node:fs'
import { dirname, join } from 'node:path'
import { setTimeout as sleep } from 'node:timers/promises'
import test from 'tape'
import { lsRemote, mirror, openRepository, push } from '../../index.js'
import {
  basicAuth,
  executableFile,
  guardedHttp,
  installed,
  redirectingTo,
  withConfig,
} from '../support/gateways.js'
import {
  cli,
  cliPath,
  emptyRepository,
  git,
  gitBytes,
  refsOf,
  run,
  sampleRepository,
} from '../support/git.js'
import { requires, scratch } from '../support/sandbox.js'
import { gitHttp, httpBackend } from '../support/servers.js'
import { failureOf, fetchPackFrom, packOf, sendPackTo } from '../support/streams.js'

const source = sampleRepository()
const server = await guardedHttp((given) => [basicAuth('me:sésame'), 'Bearer good'].includes(given))
const url = server.url(source)
const host = `127.0.0.1:${server.port}`
const good = { username: 'me', password: 'sésame' }

/** A helper that prints `answer`, and records its input. */
function recordingHelper(answer = '') {
  const log = join(scratch(), 'log')
  const helper = executableFile(`#!/bin/sh\n{ echo "$1"; cat; } >> ${log}\nprintf '${answer}'\n`)
  return { helper, input: () => (existsSync(log) ? readFileSync(log, 'utf8') : '') }
}

/** An orphan that has ended stays listed until something reaps it. */
function isRunning(pid) {
  try {
    return !readFileSync(`/proc/${pid}/stat`, 'latin1').includes(') Z ')
  } catch {
    return false
  }
}

test('the auth callback is called after each 401, with the refused credentials', async (t) => {
  const [asked, answers] = [[], [{ token: 'stale' }, good]]
  const auth = async (request) => answers[asked.push(request) - 1]
  t.equal((await lsRemote(url, { auth })).length, 5)
  t.deepEqual(
    asked.map((request) => [request.url, request.challenges, request.refused]),
    [undefined, { token: 'stale' }].map((refused) => [url, ['Basic realm="test"'], refused]),
  )
})

test('a callback that keeps returning wrong credentials, returns none or throws causes one error', async (t) => {
  let count = 0
  for (const [auth, code, calls] of [
    [() => ({ token: `wrong${++count}` }), 'AUTH_FAILED', 4],
    [() => (count++, { token: 'same' }), 'AUTH_FAILED', 2],
    [() => void count++, 'AUTH_FAILED', 1],
    [() => (count++, 'a string'), 'INVALID_ARGUMENT', 1],
    [() => (count++, { token: 'two\nlines' }), 'INVALID_ARGUMENT', 1],
    [() => (count++, Promise.reject(new Error('vault is down'))), 'CALLBACK_FAILED', 1],
  ]) {
    count = 0
    t.deepEqual([(await failureOf(lsRemote(url, { auth }))).code, count], [code, calls])
  }
})

test('a 401 on the POST alone does not lose a push, small or streamed', async (t) => {
  const strict = await guardedHttp(
    (given, { method }) => method === 'GET' || given === 'Bearer good',
  )
  for (const size of [10, 2 << 20]) {
    const [from, target] = [emptyRepository(), emptyRepository()]
    const to = String(gitBytes(from, ['hash-object', '-w', '--stdin'], randomBytes(size))).trim()
    const commands = [{ name: 'refs/tags/blob', to }]
    await sendPackTo(strict.url(target), { commands }, packOf(from, to), {
      auth: () => ({ token: 'good' }),
    })
    t.equal(git(target, 'cat-file', '-s', 'blob'), String(size))
  }
})

test('a push whose probe passes, and whose streamed pack gets a 401, is made again', async (t) => {
  const late = await guardedHttp(
    (given, { headers }) => !headers['transfer-encoding'] || given === basicAuth('me:sésame'),
  )
  const streamed = () =>
    late.requests
      .splice(0)
      .filter(({ url, headers }) => url.endsWith('receive-pack') && headers['transfer-encoding'])
  const repo = await openRepository(source)
  t.teardown(() => repo.close())
  const options = { postBuffer: 100, refspecs: ['refs/*:refs/*'] }

  const { helper, input } = recordingHelper('username=me\\npassword=sésame\\n')
  const [pushed, mirrored, closed] = [1, 2, 3].map(() => emptyRepository())
  await push(repo, late.url(pushed), { ...options, credentials: { helpers: [helper] } })
  t.deepEqual(input().match(/^(get|store|erase)$/gm), ['get', 'store'])
  await mirror(source, late.url(mirrored), { ...options, auth: good })
  t.deepEqual([pushed, mirrored].map(refsOf), [source, source].map(refsOf))
  t.equal(streamed().length, 4)

  for (const [auth, packs] of [
    [undefined, 1],
    [{ token: 'wrong' }, 1],
    [() => ({ token: 'wrong' }), 2],
  ]) {
    const { code } = await failureOf(push(repo, late.url(closed), { ...options, auth }))
    t.deepEqual([code, streamed().length], ['AUTH_FAILED', packs])
  }

  // A pack that was piped in cannot be made again, so the error suggests other options.
  const commands = [{ name: 'refs/heads/main', to: git(source, 'rev-parse', 'main') }]
  const send = (more) =>
    sendPackTo(late.url(closed), { commands }, packOf(source, 'main'), {
      ...options,
      auth: () => good,
      ...more,
    })
  t.match((await send()).error.message, /credentials\.proactive/)
  t.equal((await send({ credentials: { proactive: true } })).statuses[0].ok, true)
})

test("git's credential-store stores credentials that work, returns them, and erases those that fail", async (t) => {
  const file = join(scratch(), 'credentials')
  const config = withConfig(`credential.helper=store --file ${file}`)
  const askpass = executableFile(
    '#!/bin/sh\ncase "$1" in Username*) echo me;; *) echo sésame;; esac',
  )
  t.equal((await cli([...config, 'ls-remote', url], { env: { GIT_ASKPASS: askpass } })).status, 0)
  t.match(readFileSync(file, 'utf8'), /^http:\/\/me:s%c3%a9same@127/)
  const [ours, fromGit] = [
    await cli([...config, 'ls-remote', url]),
    await run('git', [...config, 'ls-remote', url]),
  ]
  t.deepEqual([ours.status, ours.stdout], [0, fromGit.stdout])

  const stale = executableFile(`http://me:old@${host}\nhttps://other:kept@elsewhere.test\n`)
  const credentials = { helpers: [`store --file ${stale}`] }
  t.equal((await failureOf(lsRemote(url, { credentials }))).code, 'AUTH_FAILED')
  t.equal(readFileSync(stale, 'utf8'), 'https://other:kept@elsewhere.test\n')
})

test('helpers get the same input as from git, and only after a 401', async (t) => {
  const [ours, fromGit] = [0, 1].map(() => recordingHelper('password=sésame\\n'))
  const settings = (helper) =>
    withConfig(
      'credential.helper=!false',
      `credential.http://${host}.helper=`,
      `credential.http://*.0.0.1:${server.port}.helper=${helper}`,
      'credential.https://elsewhere.test.username=other',
      `credential.${host}.username=me`,
      'credential.useHttpPath=true',
    )
  await cli([...settings(ours.helper), 'ls-remote', url])
  await run('git', [...settings(fromGit.helper), 'ls-remote', url])
  const common = (text) => text.replace(/^(capability|wwwauth)\[.*\n/gm, '').split(/^store\n/m, 2)
  t.deepEqual(common(ours.input()), common(fromGit.input()))
  t.match(ours.input(), /^wwwauth\[]=Basic realm="test"\nstore\n/m)

  const unused = recordingHelper()
  await lsRemote((await gitHttp()).url(source), { credentials: { helpers: [unused.helper] } })
  t.equal(unused.input(), '')
})

test('a helper may return a token, an expired password, or quit=1', async (t) => {
  const right = '!printf "username=me\\npassword=sésame\\n"; :'
  const list = (first) => lsRemote(url, { credentials: { helpers: [first.helper, right] } })
  const bearer = recordingHelper('capability[]=authtype\\nauthtype=Bearer\\ncredential=good\\n')
  await list(bearer)
  t.match(bearer.input(), /store\ncapability\[]=authtype\n[^]*credential=good\n/)
  t.equal(
    (await list(recordingHelper('username=me\\npassword=old\\npassword_expiry_utc=1\\n'))).length,
    5,
  )
  const neverExpiring = recordingHelper('username=me\\npassword=sésame\\npassword_expiry_utc=0\\n')
  t.equal((await lsRemote(url, { credentials: { helpers: [neverExpiring.helper] } })).length, 5)
  t.equal((await failureOf(list(recordingHelper('quit=1\\n')))).code, 'AUTH_FAILED')
})

test('proactive credentials go with the first request', async (t) => {
  const open = await gitHttp()
  const helpers = [recordingHelper('username=me\\npassword=early\\n').helper]
  await lsRemote(open.url(source), { credentials: { helpers, proactive: true } })
  t.equal(open.requests[0].headers.authorization, basicAuth('me:early'))
})

test('a line break in a URL never reaches a helper', async (t) => {
  const { helper, input } = recordingHelper()
  const odd = url.replace('//', '//me%0Ahost=elsewhere.test@')
  t.equal(
    (await failureOf(lsRemote(odd, { credentials: { helpers: [helper] } }))).code,
    'INVALID_URL',
  )
  t.equal(input(), '')
})

test('waiting for credentials does not count as idle time, and the signal ends the program and its children', async (t) => {
  const timeout = 2000
  t.equal((await lsRemote(url, { timeout, auth: () => sleep(timeout + 200, good) })).length, 5)

  const pidFile = join(scratch(), 'pid')
  const script = `sleep 600 & echo $$ $! > ${pidFile}.new; mv ${pidFile}.new ${pidFile}; wait`
  const program = executableFile(`#!/bin/sh\n${script}`)
  for (const [address, options] of [
    [url, { credentials: { askpass: program } }],
    [url, { credentials: { helpers: [program] } }],
    ['127.0.0.1:repo.git', { sshCommand: program, sshVariant: 'simple' }],
  ]) {
    const controller = new AbortController()
    const failure = failureOf(lsRemote(address, { ...options, signal: controller.signal }))
    while (!existsSync(pidFile)) await sleep(10)
    controller.abort()
    t.equal((await failure).code, 'ABORTED')
    const pids = readFileSync(pidFile, 'utf8').trim().split(' ')
    for (let tries = 0; tries < 1000 && pids.some(isRunning); tries++) await sleep(10)
    t.deepEqual(pids.map(isRunning), [false, false])
    rmSync(pidFile)
  }
})

test('.netrc may have comments, macros, quotes and unusual whitespace', async (t) => {
  const entry = 'machine 127.0.0.1 login me password sésame'
  for (const text of [
    `\ufeff# work\r\nmachine other.test login x password y\r\n${entry.replaceAll(' ', '\r\n\t')}`,
    Buffer.from(`\ufeff${entry}`, 'utf16le'),
    `machine other.test password "open\n${entry.replaceAll(' ', '\u00a0')}`,
    `macdef init\nmachine 127.0.0.1 login no password no\n\n${entry}`,
    'DEFAULT password "s\\ésame" account #1 login me',
  ])
    t.equal((await lsRemote(url, { credentials: { netrc: executableFile(text) } })).length, 5)
  const two = executableFile(`machine 127.0.0.1 login you password no\n${entry}`, '.netrc')
  const env = { HOME: dirname(two) }
  t.equal((await cli(['ls-remote', url.replace('//', '//me@')], { env })).status, 0)
})

test('with no source of credentials, the error says how to give credentials', async (t) => {
  const { status, stderr } = await cli(['ls-remote', url])
  t.deepEqual([status, /401: .*; give valid credentials/.test(stderr)], [128, true], stderr)
})

if (requires('script', process.platform === 'linux' && installed('script'))) {
  /** Runs the command on a terminal, and types an answer to each question. */
  async function onTerminal(answers, GIT_TERMINAL_PROMPT = '1') {
    const command = `exec ${process.execPath} ${cliPath} ls-remote ${url} main`
    const env = { ...process.env, GIT_TERMINAL_PROMPT }
    const child = spawn('script', ['-qec', command, '/dev/null'], { env })
    let [screen, typed] = ['', 0]
    child.stdout.on('data', (text) => {
      const asked = (screen += text).match(/ for '[^']*': /g) ?? []
      if (asked.length > typed) child.stdin.write(answers[typed++])
    })
    const [status] = await once(child, 'close')
    return { status, screen }
  }

  test('the terminal prompt does not echo the password', async (t) => {
    const { status, screen } = await onTerminal(['me\r', 'sésame\r'])
    t.equal(status, 0, screen)
    t.match(screen, new RegExp(`Password for 'http://me@${host}': \\s+\\w+\trefs/heads/main`))
    t.equal((await onTerminal(['me\r', '\x03'])).status, 130)
    t.doesNotMatch((await onTerminal([], '0')).screen, /Username/)
  })
}

test('nothing secret follows a redirect to another origin, even after a 401 there', async (t) => {
  const second = await guardedHttp(() => false)
  const first = (await redirectingTo(`http://127.0.0.1:${second.port}`)).url(source)
  const extras = {
    headers: { 'Private-Token': 'hunter2' },
    cookieFile: executableFile('127.0.0.1\tFALSE\t/\tFALSE\t0\tid\thunter2\n'),
    credentials: { netrc: executableFile('default login me password hunter2') },
  }
  for (const [address, auth] of [
    [first.replace('//', '//me:hunter2@')],
    [first, { token: 'hunter2' }],
    [first, () => ({ token: 'hunter2' })],
  ])
    t.match((await failureOf(lsRemote(address, { ...extras, auth }))).message, /do not follow/)
  t.deepEqual(
    second.requests.map(({ headers }) => [
      headers.authorization,
      headers.cookie,
      headers['private-token'],
    ]),
    Array(3).fill([undefined, undefined, undefined]),
  )
})

test('after a redirect, helpers are run for the new host', async (t) => {
  const helpers = [`store --file ${executableFile(`http://me:s%C3%A9same@${host}\n`)}`]
  const first = await redirectingTo(`http://${host}`)
  t.equal((await lsRemote(first.url(source), { credentials: { helpers } })).length, 5)
})

test('secrets that a server repeats in an HTTP error are hidden', async (t) => {
  const cookieFile = executableFile('127.0.0.1\tFALSE\t/\tFALSE\t0\tid\thunter2-cookie\n')
  for (const options of [
    { auth: () => ({ username: 'me', password: 'hunter2' }) },
    { credentials: { helpers: ['!printf "username=me\\npassword=hunter2\\n"; :'] } },
    { headers: { 'Private-Token': 'hunter2-header' }, cookieFile },
  ]) {
    const { message } = await failureOf(lsRemote(url, options))
    t.match(message, /refused.*\*\*\*/)
    t.doesNotMatch(message, new RegExp(`hunter2|${btoa('me:hunter2')}`))
  }
})

test('secrets that a server repeats in an ERR line or on band 3 are hidden', async (t) => {
  const pkt = (text) => (text.length + 4).toString(16).padStart(4, '0') + text
  for (const start of [pkt('ERR no hunter2'), pkt('NAK\n') + pkt('\x03no hunter2')]) {
    const echoing = await gitHttp((request, response) => {
      if (request.resume().method === 'GET') return httpBackend(request, response)
      response.writeHead(200, { 'content-type': 'application/x-git-upload-pack-result' }).end(start)
    })
    const lines = []
    const options = { auth: { token: 'hunter2' }, trace: (line) => lines.push(line) }
    const { error } = await fetchPackFrom(
      echoing.url(source),
      { version: 0, want: ['main'] },
      options,
    )
    t.deepEqual([error.code, error.message], ['REMOTE_ERROR', 'remote error: no ***'])
    t.doesNotMatch(lines.join(), /hunter2/)
  }
})

test("mirror's shared credentials go only to the remote that returns a 401", async (t) => {
  const [open, target] = [await gitHttp(), emptyRepository()]
  await mirror(open.url(source), server.url(target), { auth: good })
  t.equal(refsOf(target), refsOf(source))
  t.deepEqual(
    open.requests.filter(({ headers }) => headers.authorization),
    [],
  )
})
