// Real proxies and file servers: nginx, tinyproxy and vsftpd, on loopback.
import { execFileSync, spawn } from 'node:child_process'
import { existsSync, mkdirSync, readFileSync, writeFileSync } from 'node:fs'
import { connect } from 'node:net'
import { userInfo } from 'node:os'
import { delimiter, join } from 'node:path'
import { setTimeout as sleep } from 'node:timers/promises'
import { scratch } from './sandbox.js'
import { closedPort, gitHttp, httpBackend } from './servers.js'

/** The path of an installed program. */
export const installed = (name) =>
  [...process.env.PATH.split(delimiter), '/usr/sbin']
    .map((dir) => join(dir, name))
    .find((path) => existsSync(path))

const accepts = (port) =>
  new Promise((resolve) => {
    const socket = connect(port, '127.0.0.1', () => resolve(Boolean(socket.destroy())))
    socket.on('error', () => resolve(false))
  })

/** Runs a server until this process exits, and waits until it listens. */
export async function startServerProcess(name, args, port) {
  const child = spawn(installed(name), args, { stdio: ['ignore', 'ignore', 'pipe'] })
  let stderr = ''
  child.stderr.on('data', (text) => (stderr += text)).unref()
  process.prependListener('exit', () => child.kill())
  while (!(await accepts(port))) {
    if (child.exitCode !== null) throw new Error(`${name} did not start: ${stderr}`)
    await sleep(20)
  }
  child.unref()
  return child
}

function configFile(lines, dir = scratch()) {
  writeFileSync(join(dir, 'server.conf'), `${lines.join('\n')}\n`)
  return join(dir, 'server.conf')
}

/** An authority, and certificates from it for 127.0.0.1 and for a client. Returns their paths. */
export function certificates() {
  const dir = scratch()
  const openssl = (...args) => execFileSync('openssl', args, { cwd: dir, stdio: 'pipe' })
  const issue = (name, ...more) => {
    const key = ['-newkey', 'ec', '-pkeyopt', 'ec_paramgen_curve:P-256', '-nodes']
    const files = ['-keyout', `${name}.key`, '-out', `${name}.pem`]
    openssl('req', '-x509', ...key, ...files, '-subj', `/CN=${name}`, ...more)
    return { cert: join(dir, `${name}.pem`), key: join(dir, `${name}.key`) }
  }
  const signed = ['-CA', 'ca.pem', '-CAkey', 'ca.key', '-addext', 'basicConstraints=CA:FALSE']
  return {
    dir,
    openssl,
    ca: issue('ca').cert,
    server: issue('server', ...signed, '-addext', 'subjectAltName=IP:127.0.0.1'),
    client: issue('client', ...signed),
  }
}

/** `servers(ports)` returns the contents of `count` server blocks. `log()` lists their requests. */
export async function nginx(count, servers) {
  const dir = scratch()
  const ports = []
  while (ports.length < count) ports.push(await closedPort())
  const temporary = ['client_body', 'proxy', 'fastcgi', 'uwsgi', 'scgi']
  const config = configFile(
    [
      `daemon off; master_process off; pid ${dir}/pid; error_log stderr; events {}`,
      `http { log_format short '$request_uri $status'; access_log ${dir}/log short;`,
      ...temporary.map((name) => `${name}_temp_path ${dir}/${name};`),
      ...servers(ports).map((server) => `server { ${server} }`),
      '}',
    ],
    dir,
  )
  await startServerProcess('nginx', ['-e', 'stderr', '-p', dir, '-c', config], ports.at(-1))
  return { ports, log: () => readFileSync(join(dir, 'log'), 'utf8').split('\n').filter(Boolean) }
}

/** A proxy that requires the login proxyuser:proxypass. `log()` returns its requests. */
export async function tinyproxy() {
  const [port, log] = [await closedPort(), join(scratch(), 'log')]
  const config = configFile([
    `Listen 127.0.0.1\nPort ${port}\nAllow 127.0.0.1\nTimeout 60`,
    `LogFile "${log}"\nLogLevel Connect\nBasicAuth proxyuser proxypass`,
  ])
  await startServerProcess('tinyproxy', ['-d', '-c', config], port)
  return { port, log: () => readFileSync(log, 'utf8') }
}

/** Serves `root` to anonymous users, as the user who runs the tests. Returns the port. */
export async function vsftpd(root, settings = []) {
  const [port, empty] = [await closedPort(), join(scratch(), 'empty')]
  mkdirSync(empty)
  const config = configFile([
    `listen=YES\nlisten_address=127.0.0.1\nlisten_port=${port}\nrun_as_launching_user=YES`,
    `anonymous_enable=YES\nanon_root=${root}\nftp_username=${userInfo().username}`,
    `secure_chroot_dir=${empty}\nseccomp_sandbox=NO\nisolate=NO\nisolate_network=NO`,
    'delay_failed_login=0',
    ...settings,
  ])
  await startServerProcess('vsftpd', [config], port)
  return port
}

export const basicAuth = (login) => `Basic ${Buffer.from(login).toString('base64')}`

/** `git http-backend` behind a check. A refusal repeats the headers, as some real servers do. */
export const guardedHttp = (allows) =>
  gitHttp((request, response) => {
    if (allows(request.headers.authorization, request)) return httpBackend(request, response)
    const headers = { 'content-type': 'text/plain', 'www-authenticate': 'Basic realm="test"' }
    const decoded = Buffer.from(request.headers.authorization?.slice(6) ?? '', 'base64')
    request.resume()
    return response
      .writeHead(401, headers)
      .end(`refused ${decoded} ${request.rawHeaders.join(' ')}`)
  })

/** A server that sends every request on to `origin`. */
export const redirectingTo = (origin, status = 302) =>
  gitHttp((request, response) =>
    response.writeHead(status, { location: origin + request.resume().url }).end(),
  )

/** An executable file with this text. */
export function executableFile(text, name = 'file') {
  const path = join(scratch(), name)
  writeFileSync(path, text, { mode: 0o700 })
  return path
}

/** Settings as arguments of the command. */
export const withConfig = (...settings) => settings.flatMap((setting) => ['-c', setting])
