// Real git servers on loopback. Each serves any absolute path: `server.url(dir)`.
import { execFileSync, spawn } from 'node:child_process'
import { once } from 'node:events'
import { existsSync, mkdirSync, writeFileSync } from 'node:fs'
import { createServer as createHttpServer } from 'node:http'
import { createServer } from 'node:net'
import { userInfo } from 'node:os'
import { join } from 'node:path'
import { pathToFileURL } from 'node:url'
import { scratch } from './sandbox.js'

/** Listens on a free port without keeping the process alive. Returns the port. */
export async function listen(server) {
  await once(server.listen(0, '127.0.0.1').unref(), 'listening')
  return server.address().port
}

/** A port that was ours a moment ago, and now refuses connections. */
export async function closedPort() {
  const server = createServer()
  const port = await listen(server)
  await once(server.close(), 'close')
  return port
}

/** Runs a program for each connection, on the socket itself, as inetd does. */
function inetd(program, args) {
  return listen(
    // A program that exits with input unread resets the connection, and loses what it had delayed.
    createServer({ pauseOnConnect: true, noDelay: true }, (socket) => {
      spawn(program, args, { stdio: [socket, socket, 'ignore'] })
      socket.destroy()
    }),
  )
}

const escaped = (dir) => pathToFileURL(dir).pathname

export async function gitDaemon() {
  const port = await inetd('git', ['daemon', '--inetd', '--export-all', '--enable=receive-pack'])
  return { port, url: (dir) => `git://127.0.0.1:${port}${escaped(dir)}` }
}

/** Handles one request with `git http-backend`. */
export function httpBackend(request, response) {
  const url = new URL(request.url, 'http://localhost')
  const env = {
    ...process.env,
    GIT_PROJECT_ROOT: '/',
    GIT_HTTP_EXPORT_ALL: '1',
    REMOTE_USER: 'test',
    REQUEST_METHOD: request.method,
    PATH_INFO: decodeURIComponent(url.pathname),
    QUERY_STRING: url.search.slice(1),
    CONTENT_TYPE: request.headers['content-type'],
    CONTENT_LENGTH: request.headers['content-length'],
    HTTP_CONTENT_ENCODING: request.headers['content-encoding'],
    HTTP_GIT_PROTOCOL: request.headers['git-protocol'],
  }
  const backend = spawn('git', ['http-backend'], { env, stdio: ['pipe', 'pipe', 'ignore'] })
  request.pipe(backend.stdin.on('error', () => {}))
  response.on('close', () => [backend.stdin, backend.stdout].map((stream) => stream.destroy()))

  let head = Buffer.alloc(0)
  backend.stdout.on('data', function onHead(chunk) {
    head = Buffer.concat([head, chunk])
    const end = head.indexOf('\r\n\r\n')
    if (end < 0) return
    const lines = head.toString('latin1', 0, end).split('\r\n')
    const { Status = '200', ...headers } = Object.fromEntries(lines.map((line) => line.split(': ')))
    response.writeHead(parseInt(Status), headers).write(head.subarray(end + 4))
    backend.stdout.off('data', onHead).pipe(response)
  })
}

/** `handle` may intercept requests before the backend. `requests` lists those received. */
export async function gitHttp(handle = httpBackend) {
  const requests = []
  const server = createHttpServer((request, response) => {
    const { method, url, headers, socket } = request
    requests.push({ method, url, headers, port: socket.remotePort })
    handle(request, response)
  })
  const port = await listen(server)
  return { port, requests, url: (dir) => `http://127.0.0.1:${port}${escaped(dir)}` }
}

const SSHD = '/usr/sbin/sshd'
export const hasSshd = existsSync(SSHD)

/** OpenSSH's server. Sets GIT_SSH_COMMAND, so that both git and we can log in to it. */
export async function openSsh({ env = '' } = {}) {
  const dir = scratch()
  const [hostKey, key, config] = ['host', 'key', 'config'].map((name) => join(dir, name))
  for (const file of [hostKey, key])
    execFileSync('ssh-keygen', ['-q', '-t', 'ed25519', '-N', '', '-f', file])
  const settings = [
    `HostKey ${hostKey}`,
    `AuthorizedKeysFile ${key}.pub`,
    'AcceptEnv GIT_PROTOCOL',
    `SetEnv HOME=${dir} GIT_CONFIG_NOSYSTEM=1 ${env}`,
    'KexAlgorithms curve25519-sha256',
    'StrictModes no',
    'PasswordAuthentication no',
    'KbdInteractiveAuthentication no',
  ]
  writeFileSync(config, settings.join('\n'))
  if (process.getuid() === 0) mkdirSync('/run/sshd', { recursive: true })

  const port = await inetd(SSHD, ['-i', '-f', config, '-E', join(dir, 'log')])
  const options = [
    'IdentitiesOnly=yes',
    'BatchMode=yes',
    'StrictHostKeyChecking=no',
    'UserKnownHostsFile=/dev/null',
    'LogLevel=ERROR',
  ]
  process.env.GIT_SSH_COMMAND = `ssh -F /dev/null -i ${key} -o ${options.join(' -o ')}`
  const { username } = userInfo()
  return {
    port,
    key,
    username,
    url: (path) => `ssh://${username}@127.0.0.1:${port}${escaped(path)}`,
  }
}
