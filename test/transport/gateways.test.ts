// TLS and proxies, with the real nginx, tinyproxy and OpenSSH in front of the real git.
import { randomBytes } from 'node:crypto'
import { readFileSync } from 'node:fs'
import { connect } from 'node:net'
import { join } from 'node:path'
import { pipeline } from 'node:stream'
import { createServer as createTlsServer } from 'node:tls'
import test from 'tape'
import { lsRemote } from '../../index.js'
import {
  certificates,
  executableFile,
  installed,
  nginx,
  startServerProcess,
  tinyproxy,
  withConfig,
} from '../support/gateways.js'
import { cli, emptyRepository, git, gitBytes, sampleRepository } from '../support/git.js'
import { requires } from '../support/sandbox.js'
import { closedPort, gitHttp, hasSshd, listen, openSsh } from '../support/servers.js'
import { indexWithGit, failureOf, fetchPackFrom, packOf, sendPackTo } from '../support/streams.js'

if (requires('nginx, tinyproxy and openssl', ['nginx', 'tinyproxy', 'openssl'].every(installed))) {
  const [source, backend, pki, proxy] = [
    sampleRepository(),
    await gitHttp(),
    certificates(),
    await tinyproxy(),
  ]
  const secure = `ssl_certificate ${pki.server.cert}; ssl_certificate_key ${pki.server.key};`
  const pass = `client_max_body_size 0; location / { proxy_pass http://127.0.0.1:${backend.port}; }`
  const { ports } = await nginx(3, ([tls, mutual, plain]) => [
    `listen 127.0.0.1:${tls} ssl; ${secure} ${pass}
     location /down { return 301 http://127.0.0.1:${backend.port}${source}/info/refs$is_args$args; }`,
    `listen 127.0.0.1:${mutual} ssl; ${secure} ssl_client_certificate ${pki.ca}; ssl_verify_client on; ${pass}`,
    `listen 127.0.0.1:${plain}; return 301 https://127.0.0.1:${tls}$request_uri;`,
  ])
  const [https, mutual] = ports.map((port) => `https://127.0.0.1:${port}`)
  const [url, plain] = [https + source, backend.url(source)]
  const tls = { ca: readFileSync(pki.ca) }
  const trusted = withConfig(`http.sslCAInfo=${pki.ca}`)
  const login = `proxyuser:proxypass@127.0.0.1:${proxy.port}`
  const status = async (args, env?) => (await cli(args, { env })).status

  test('a private authority is trusted when a setting names it, and only then', async (t) => {
    t.match((await failureOf(lsRemote(url))).message, /http\.sslCAInfo/)
    t.equal(await status([...withConfig(`http.${https}.sslCAInfo=${pki.ca}`), 'ls-remote', url]), 0)
    t.equal(
      await status([...withConfig(`http.${mutual}.sslCAInfo=${pki.ca}`), 'ls-remote', url]),
      128,
    )
    t.equal(await status([...withConfig('http.sslVerify=false'), 'ls-remote', url]), 0)
    for (const env of [
      { GIT_SSL_CAPATH: pki.dir },
      { SSL_CERT_FILE: pki.ca },
      { GIT_SSL_NO_VERIFY: '1' },
    ])
      t.equal(await status(['ls-remote', url], env), 0, Object.keys(env)[0])
    const env = { GIT_SSL_CAINFO: join(pki.dir, 'missing') }
    t.match(
      (await cli([...trusted, 'ls-remote', url], { env })).stderr,
      /sslCAInfo names .*missing/,
    )
    t.equal(await status(['ls-remote', plain], env), 0)
  })

  test('a client certificate is accepted: plain, with a passphrase, or in PKCS #12', async (t) => {
    t.equal((await failureOf(lsRemote(mutual + source, { tls }))).code, 'HTTP_ERROR')
    const [cert, key] = [pki.client.cert, pki.client.key].map((path) => readFileSync(path))
    t.equal((await lsRemote(mutual + source, { tls: { ...tls, cert, key } })).length, 5)

    pki.openssl(
      'pkey',
      '-in',
      'client.key',
      '-aes128',
      '-passout',
      'pass:open',
      '-out',
      'locked.key',
    )
    pki.openssl(
      ...'pkcs12 -export -in client.pem -inkey client.key -passout pass:open -out id.p12'.split(
        ' ',
      ),
    )
    const list = (answer, ...settings) =>
      cli([...trusted, ...withConfig(...settings), 'ls-remote', mutual + source], {
        env: { GIT_ASKPASS: executableFile(`#!/bin/sh\necho ${answer}`) },
      })
    const locked = [`http.sslCert=${pki.client.cert}`, `http.sslKey=${pki.dir}/locked.key`]
    t.equal((await list('open', ...locked)).status, 0)
    t.match((await list('wrong', ...locked)).stderr, /passphrase is missing or wrong/)
    t.equal((await list('open', `http.sslCert=${pki.dir}/id.p12`)).status, 0)
  })

  test('a redirect may lead from HTTP to HTTPS, but never back', async (t) => {
    t.equal(await status([...trusted, 'ls-remote', `http://127.0.0.1:${ports[2]}${source}`]), 0)
    t.match((await failureOf(lsRemote(`${https}/down`, { tls }))).message, /not a safe kind/)
  })

  test('fetches and streamed pushes pass a proxy, forwarded or by CONNECT', async (t) => {
    const from = emptyRepository()
    const to = String(gitBytes(from, ['hash-object', '-w', '--stdin'], randomBytes(100_000))).trim()
    for (const origin of [`http://127.0.0.1:${backend.port}`, https]) {
      const options = { tls, proxy: login, postBuffer: 1000 }
      const { pack } = await fetchPackFrom(origin + source, { want: ['main'] }, options)
      t.doesNotThrow(() => indexWithGit(pack))
      const target = emptyRepository()
      await sendPackTo(
        origin + target,
        { commands: [{ name: 'refs/tags/a', to }] },
        packOf(from, to),
        options,
      )
      t.equal(git(target, 'rev-parse', 'a'), to)
    }
    t.match(
      proxy.log(),
      new RegExp(`POST ${plain}/git-upload-pack[^]*CONNECT 127.0.0.1:${ports[0]}`),
    )
    t.deepEqual(
      backend.requests.filter(({ headers }) => headers['proxy-authorization']),
      [],
    )
  })

  test("a tunnel is checked against the server's name, not the proxy's", async (t) => {
    const options = { tls, proxy: login.replace('127.0.0.1', 'localhost') }
    t.equal((await lsRemote(url, options)).length, 5)
    const misnamed = url.replace('127.0.0.1', 'localhost')
    t.match((await failureOf(lsRemote(misnamed, { tls, proxy: login }))).message, /does not match/)
  })

  test('a proxy behind TLS is checked against its own authority', async (t) => {
    const [cert, key] = [pki.server.cert, pki.server.key].map((path) => readFileSync(path))
    const tlsProxy = createTlsServer({ cert, key }, (socket) =>
      pipeline(socket, connect(proxy.port, '127.0.0.1'), socket, () => {}),
    )
    const secured = `https://proxyuser:proxypass@127.0.0.1:${await listen(tlsProxy)}`
    for (const address of [plain, url]) {
      t.equal((await lsRemote(address, { tls, proxy: secured, proxyTls: tls })).length, 5)
      t.match((await failureOf(lsRemote(address, { tls, proxy: secured }))).message, /certificate/)
    }
  })

  test("the error for a proxy's refusal names the proxy, and not its password", async (t) => {
    const nowhere = `127.0.0.1:${await closedPort()}`
    for (const [address, given, code] of [
      [plain, `127.0.0.1:${proxy.port}`, 'AUTH_FAILED'],
      [url, login.replace('proxypass', 'hunter2'), 'AUTH_FAILED'],
      [`https://${nowhere}/x`, login, 'CONNECTION_FAILED'],
      [url, `me:hunter2@${nowhere}`, 'CONNECTION_FAILED'],
      [url, `gopher://me:hunter2@${nowhere}`, 'INVALID_URL'],
    ]) {
      const { code: got, message } = await failureOf(lsRemote(address, { tls, proxy: given }))
      t.deepEqual(
        [got, /proxy/.test(message), /hunter2|proxypass/.test(message)],
        [code, true, false],
        message,
      )
    }
  })

  test('the command chooses its proxy as git does', async (t) => {
    const dead = `127.0.0.1:${await closedPort()}`
    const helper = 'credential.helper=!echo password=proxypass; :'
    for (const [settings, env, address, expected] of [
      [[], { http_proxy: dead }, plain, 128],
      [[], { HTTP_PROXY: dead, https_proxy: dead }, plain, 0],
      [[], { HTTPS_PROXY: login, all_proxy: dead }, url, 0],
      [[], { all_proxy: dead, no_proxy: 'other.test, 127.0.0.0/8' }, url, 0],
      [['http.proxy='], { http_proxy: dead }, plain, 0],
      [[`http.proxy=${login.replace(':proxypass', '')}`, helper], { https_proxy: dead }, url, 0],
    ])
      t.equal(
        await status([...trusted, ...withConfig(...settings), 'ls-remote', address], env),
        expected,
      )
  })

  if (requires('sshd', hasSshd)) {
    test("OpenSSH's SOCKS proxy carries HTTP and HTTPS", async (t) => {
      const [ssh, port] = [await openSsh(), await closedPort()]
      const [, ...flags] = process.env.GIT_SSH_COMMAND.split(' ')
      const target = ['-p', ssh.port, `${ssh.username}@127.0.0.1`]
      const tunnel = await startServerProcess(
        'ssh',
        [...flags, '-N', '-D', `127.0.0.1:${port}`, ...target],
        port,
      )
      t.teardown(() => tunnel.kill())
      for (const scheme of ['socks5h', 'socks5', 'socks4a', 'socks4'])
        for (const address of [plain, url])
          t.equal(
            (await lsRemote(address, { tls, proxy: `${scheme}://127.0.0.1:${port}` })).length,
            5,
          )
      const untrusted = await failureOf(lsRemote(url, { proxy: `socks5h://127.0.0.1:${port}` }))
      t.match(untrusted.message, /certificate/)
      const dead = `socks5h://127.0.0.1:${await closedPort()}`
      t.equal((await failureOf(lsRemote(plain, { proxy: dead }))).code, 'CONNECTION_FAILED')
    })
  }
}
