// What an operator needs of `serve`: TLS, the health route, logs as JSON, and the queue's flags.
import { once } from 'node:events'
import { readFileSync } from 'node:fs'
import { get } from 'node:https'
import { connect } from 'node:net'
import { join } from 'node:path'
import { text } from 'node:stream/consumers'
import test from 'tape'
import { certificates } from '../support/gateways.js'
import { cli, git, gitBytes, refsOf, run, sampleRepository } from '../support/git.js'
import { gitAsync, ourServe, tryGit, until } from '../support/our-servers.js'
import { incompressibleBytes } from '../support/packs.js'
import { requires, scratch } from '../support/sandbox.js'
import { script } from '../support/scripted.js'

const root = scratch()
const source = sampleRepository({ dir: join(root, 'a.git') })
const env = { GIT_DUPLEX_USER: 'me', GIT_DUPLEX_PASSWORD: 'sesame' }
const hasOpenssl = await run('openssl', ['version']).then(Boolean, () => false)

if (requires('openssl', hasOpenssl)) {
  const { ca, server, client, openssl, dir } = certificates()
  const tls = ['--tls-key', server.key, '--tls-cert', server.cert]

  test('serve speaks HTTPS, and its health route needs no credentials', async (t) => {
    const served = await ourServe([root, '--http', '0', '--allow-push', '--create', ...tls], {
      env,
    })
    const [base, copy] = [served.https.replace('//', '//me:sesame@'), scratch()]
    const trust = ['-c', `http.sslCAInfo=${ca}`]
    await gitAsync('.', ...trust, 'clone', '--mirror', `${base}a.git`, copy)
    await gitAsync(copy, ...trust, 'push', '--mirror', `${base}b.git`)
    t.equal(refsOf(join(root, 'b.git')), refsOf(source))

    const request = get(`${served.https}healthz?probe`, { ca: readFileSync(ca), agent: false })
    const [response] = await once(request, 'response')
    t.same([response.statusCode, await text(response)], [200, 'ok\n'])
    t.same(await served.stop(), [0, null])
    t.doesNotMatch(served.log, /healthz/)
  })

  test('serve does not start with a bad key, certificate or setting', async (t) => {
    openssl('pkey', '-in', server.key, '-aes128', '-passout', 'pass:word', '-out', 'locked.key')
    const withKey = (key) => ['serve', root, '--http', '0', ...tls.with(1, key)]
    for (const [args, message] of [
      [['serve', root, '--tls-key', server.key], /give both --tls-key and --tls-cert/],
      [['serve', root, '--git', '0', ...tls], /git:\/\/ has no TLS/],
      [withKey(join(dir, 'missing.key')), /missing\.key.*check the path/],
      [withKey(client.key), /the key does not belong to the certificate/],
      [withKey(join(dir, 'locked.key')), /no passphrase/],
      [['-c', 'pack.compression=11', 'serve', root, '--http', '0'], /pack\.compression must be/],
    ]) {
      const { status, stderr } = await cli(args, { timeout: 60_000 })
      t.equal(status, 128)
      t.match(stderr, message)
    }
  })
}

test("each line of a JSON log is JSON, with a peer's text as text and no secret", async (t) => {
  const served = await ourServe([root, '--http', '0', '--log-format', 'json'], { env })
  const name = 'a"\n\x1b\x7f\x9b\u2028é'
  const headers = { authorization: `Basic ${btoa('me:sesame')}`, connection: 'close' }
  for (const path of ['a.git', encodeURIComponent(name)]) {
    const url = `${served.http}${path}/info/refs?service=git-upload-pack&token=sesame`
    await (await fetch(url, { headers })).text()
  }
  await until(() => served.log.split('\n').length > 2)
  await served.stop()
  t.match(served.log, /^[ -~\n]+$/)
  t.doesNotMatch(served.log, new RegExp(`sesame|${btoa('me:sesame')}`))
  const lines = served.log.trimEnd().split('\n')
  const [{ time, milliseconds, ...first }, second, last] = lines.map((line) => JSON.parse(line))
  t.ok(Date.parse(time) > 0 && milliseconds >= 0)
  t.same(first, {
    event: 'request',
    address: '127.0.0.1',
    service: 'git-upload-pack',
    name: 'a.git',
    version: 0,
    ok: true,
  })
  t.same([second.name, second.ok, second.error.code], [name, false, 'NOT_FOUND'])
  t.equal(last.event, 'notice')
})

test('HTTP and git:// share the queue that --max-packs and --max-queue set', async (t) => {
  const dir = sampleRepository({ dir: join(root, 'large.git') })
  const writing = ['-c', 'core.compression=0', 'hash-object', '-w', '--stdin']
  // More than the buffers of a socket hold.
  const id = String(gitBytes(dir, writing, incompressibleBytes(24 << 20))).trim()
  git(dir, 'tag', 'large', id)
  git(dir, 'config', 'core.compression', '0')
  const flags = ['--max-packs', '1', '--max-queue', '0']
  const served = await ourServe([root, '--http', '0', '--git', '0', ...flags])
  const stalled = connect(new URL(served.git).port, '127.0.0.1')
  stalled.write(script('git-upload-pack /large.git\0', `want ${id}`, null, 'done'))
  await until(() => stalled.read()?.includes('PACK'))

  const clone = () => tryGit('.', 'clone', '--bare', `${served.http}a.git`, scratch())
  t.match((await clone()).stderr, /the server is busy/)
  stalled.destroy()
  await until(() => served.log.includes('"large.git"'))
  t.equal((await clone()).status, 0)
  await served.stop()
})
