import { readFileSync } from 'node:fs'
import { join } from 'node:path'
import test from 'tape'
import { proxyFor } from '../../lib/transport/http/proxy.js'
import { executableFile, withConfig } from '../support/gateways.js'
import { cli, run, sampleRepository } from '../support/git.js'
import { scratch } from '../support/sandbox.js'
import { closedPort, gitDaemon, gitHttp } from '../support/servers.js'

const source = sampleRepository()
const daemon = (await gitDaemon()).url(source)

test('core.sshCommand and ssh.variant give the command line that git gives', async (t) => {
  const log = join(scratch(), 'log')
  const ssh = executableFile(`#!/bin/sh\necho "$@" > ${log}`)
  const config = withConfig(`core.sshCommand=${ssh} configured`, 'ssh.variant=tortoiseplink')
  const args = [...config, 'ls-remote', 'ssh://me@host.test:2222/path']
  for (const env of [
    { GIT_SSH: 'false' },
    { GIT_SSH_COMMAND: `${ssh} env`, GIT_SSH_VARIANT: 'ssh' },
  ]) {
    await cli(args, { env })
    const ours = readFileSync(log, 'utf8')
    await run('git', args, { env })
    t.equal(ours, readFileSync(log, 'utf8'), ours.trim())
  }
})

test('a protocol is allowed when git allows it', async (t) => {
  for (const [settings, env, url] of [
    [['protocol.allow=never'], {}, daemon],
    [['protocol.allow=never', 'protocol.git.allow=Always'], {}, daemon],
    [['protocol.git.allow=sometimes'], {}, daemon],
    [['protocol.allow=never'], { GIT_ALLOW_PROTOCOL: 'https:git' }, daemon],
    [[], { GIT_ALLOW_PROTOCOL: 'https:git' }, source],
    [[], { GIT_PROTOCOL_FROM_USER: '0' }, source],
  ]) {
    const args = [...withConfig(...settings), 'ls-remote', url]
    t.equal((await cli(args, { env })).status, (await run('git', args, { env })).status)
  }
})

test("a remote's own proxy overrides http.proxy", async (t) => {
  const [url, dead] = [(await gitHttp()).url(source), `127.0.0.1:${await closedPort()}`]
  const config = withConfig(`remote.near.url=${url}`, 'remote.near.proxy=', `http.proxy=${dead}`)
  t.equal((await cli([...config, 'ls-remote', 'near'])).status, 0)
  t.match((await cli([...config, 'ls-remote', url])).stderr, /through the proxy/)
})

test('limits come from the config, for every scheme', async (t) => {
  for (const url of [daemon, (await gitHttp()).url(source)])
    t.match(
      (await cli(['-c', 'duplex.limits.refs=2', 'ls-remote', url])).stderr,
      /more than 2 refs/,
    )
})

test('no_proxy covers domains, addresses and ranges', (t) => {
  for (const [noProxy, host, isDirect] of [
    ['*', 'a.test', true],
    ['x.test, .A.test', 'git.a.test.', true],
    ['a.test', 'a.test:8080', true],
    ['a.test', 'mega.test', false],
    ['0.0.1', '127.0.0.1', false],
    ['10.0.0.0/8', '10.2.3.4', true],
    ['10.0.0.0/99,', '10.2.3.4', false],
    ['[::1]', '[::1]', true],
  ])
    t.equal(
      !proxyFor(new URL(`http://${host}`), { proxy: 'proxy.test', noProxy }),
      isDirect,
      noProxy,
    )
  const portOf = (proxy) => proxyFor(new URL('http://a.test'), { proxy }).port
  t.deepEqual(['p.test', 'p.test:80', 'http://u:80@p.test/', 'https://p.test'].map(portOf), [
    '1080',
    '',
    '1080',
    '',
  ])
  t.end()
})

test('a listing loads only what its scheme needs', async (t) => {
  const asUrl = (code) => `data:text/javascript,${encodeURIComponent(code)}`
  const hook = asUrl(`import { writeSync } from 'node:fs'
    export const load = (url, context, next) => (writeSync(2, url + '\\n'), next(url, context))`)
  const register = asUrl(
    `import { register } from 'node:module'; register(${JSON.stringify(hook)})`,
  )
  const env = { NODE_OPTIONS: `--import "${register}"` }
  const unbundled = join(import.meta.dirname, '../../lib/cli/main.js')
  const loaded = async (url) =>
    (await run(process.execPath, [unbundled, 'ls-remote', url], { env })).stderr
  const [plain, http] = [await loaded(daemon), await loaded((await gitHttp()).url(source))]
  t.match(plain, /transport\/socket\.js/)
  t.doesNotMatch(plain, /cli\/settings|transport\/(http|auth|dumb|bundle)/)
  t.doesNotMatch(plain + http, /proxy-agent|socks|tough-cookie|basic-ftp|keyring|transport\/dumb/)
})
