import { spawn } from 'node:child_process'
import { once } from 'node:events'
import { mkdirSync, readFileSync, writeFileSync } from 'node:fs'
import { join, relative } from 'node:path'
import { Duplex } from 'node:stream'
import { pathToFileURL } from 'node:url'
import ssh2 from 'ssh2'
import test from 'tape'
import { connect, lsRemote, registerScheme, transport } from '../../index.js'
import { cli, git, sampleRepository } from '../support/git.js'
import { requires, scratch } from '../support/sandbox.js'
import { gitDaemon, gitHttp, hasSshd, openSsh } from '../support/servers.js'
import { indexWithGit, failureOf, fetchPackFrom } from '../support/streams.js'

const source = sampleRepository({ dir: join(scratch(), `it's a "$(repo)" 100%!`) })
const main = git(source, 'rev-parse', 'main')
const reaches = async (url, options?) => (await lsRemote(url, options))[0].hash === main
const daemon = await gitDaemon()

test('a path with spaces, quotes and a percent sign works in every spelling', async (t) => {
  const http = (await gitHttp()).url(source)
  for (const url of [
    source,
    `${source}/`,
    relative('.', source),
    pathToFileURL(source),
    daemon.url(source),
    `${daemon.url(source)}/`,
    http,
    `${http}/`,
    http.replace('http', 'HTTP'),
  ]) {
    t.ok(await reaches(url), String(url))
  }
  t.ok(await reaches(source, { uploadPack: 'git upload-pack' }))
})

test('a registered scheme may return a duplex of bytes or of packets', async (t) => {
  const undo = [
    registerScheme('bytes', (url, { service, version }) => {
      const child = spawn(service, [url.slice('bytes://'.length)], {
        env: { ...process.env, GIT_PROTOCOL: `version=${version}` },
      })
      return Duplex.from({ readable: child.stdout, writable: child.stdin })
    }),
    registerScheme('Alias', async (_, { options }) =>
      connect((await gitHttp()).url(source), options),
    ),
    registerScheme('broken', () => Promise.reject(new Error('no route'))),
  ]
  for (const url of [`bytes://${source}`, 'alias://anything']) {
    const { pack, client } = await fetchPackFrom(url, { want: ['main'] })
    t.deepEqual(
      [client.server.version, git(indexWithGit(pack), 'cat-file', '-t', main)],
      [2, 'commit'],
    )
  }
  t.match((await failureOf(lsRemote('broken://x'))).message, /broken:\/\/ failed: no route/)
  undo.forEach((forget) => forget())
  t.equal((await failureOf(lsRemote('alias://anything'))).code, 'INVALID_URL')
})

test('GIT_TRACE_PACKET writes the packets to a file', async (t) => {
  const file = join(scratch(), 'trace')
  await cli(['ls-remote', daemon.url(source)], { env: { GIT_TRACE_PACKET: file } })
  t.match(readFileSync(file, 'utf8'), /^packet: +git> command=ls-refs\n[^]*^packet: +git< 0000$/m)
})

test('GIT_SSH names a program, which is given only the options that it accepts', async (t) => {
  const dir = join(scratch(), 'my tools')
  mkdirSync(dir)
  const argumentsOf = async (name, url) => {
    const GIT_SSH = join(dir, name)
    writeFileSync(GIT_SSH, '#!/bin/sh\necho "$*" >&2; exit 255\n', { mode: 0o755 })
    return (
      await cli(['ls-remote', url], { env: { GIT_SSH, GIT_SSH_COMMAND: undefined } })
    ).stderr.split('\n')[0]
  }
  const failed = 'fatal: ssh exited with status 255: '
  t.equal(
    await argumentsOf('ssh', 'ssh://me@[::1]:22/~x'),
    `${failed}-o SendEnv=GIT_PROTOCOL -p 22 me@::1 git-upload-pack '~x'`,
  )
  t.equal(
    await argumentsOf('plink', 'ssh://localhost:22/x'),
    `${failed}-P 22 localhost git-upload-pack '/x'`,
  )
  t.equal(
    await argumentsOf('wrapper', "localhost:a'b"),
    `${failed}localhost git-upload-pack 'a'\\''b'`,
  )
  t.match(await argumentsOf('wrapper', 'ssh://localhost:22/x'), /GIT_SSH_VARIANT/)
  t.match(
    (
      await cli(['ls-remote', 'localhost:x'], {
        env: { GIT_SSH: join(dir, 'none'), GIT_SSH_COMMAND: undefined },
      })
    ).stderr,
    /cannot run ssh.*ENOENT/,
  )
})

if (requires("OpenSSH's sshd", hasSshd)) {
  const sshd = await openSsh()

  test('ssh gets the path as text, in both forms of URL', async (t) => {
    t.ok(await reaches(sshd.url(source).replace('ssh', 'git+ssh')))
    t.ok(
      await reaches(`${sshd.username}@127.0.0.1:${source}`, {
        sshCommand: `${process.env.GIT_SSH_COMMAND} -p ${sshd.port}`,
      }),
    )
  })

  test('when ssh fails to log in, the error quotes its standard error', async (t) => {
    const error = await failureOf(lsRemote(`ssh://no-such-user@127.0.0.1:${sshd.port}/x`))
    t.deepEqual([error.code, /255.*Permission denied/.test(error.message)], ['AUTH_FAILED', true])
  })

  test('an ssh2 channel is a transport', async (t) => {
    const connection = new ssh2.Client().connect({
      host: '127.0.0.1',
      port: sshd.port,
      username: sshd.username,
      privateKey: readFileSync(sshd.key),
    })
    await once(connection, 'ready')
    const dir = sampleRepository()
    for (const version of [0, 2]) {
      const env = { GIT_PROTOCOL: `version=${version}` }
      const channel = await new Promise((resolve) =>
        connection.exec(`git-upload-pack ${dir}`, { env }, (_, opened) => resolve(opened)),
      )
      const { pack, client, errors } = await fetchPackFrom(transport(channel), {
        version,
        want: ['main'],
      })
      t.deepEqual(
        [
          errors,
          client.server.version,
          git(indexWithGit(pack), 'cat-file', '-t', client.wanted[0].hash),
        ],
        [[], version, 'commit'],
      )
    }
    connection.end()
  })
}
