// Our own servers on loopback. Like those in servers.ts, each serves any absolute path.
import { spawn } from 'node:child_process'
import { once } from 'node:events'
import { readdirSync, writeFileSync } from 'node:fs'
import { createServer } from 'node:http'
import { join } from 'node:path'
import { createInterface } from 'node:readline'
import { Readable } from 'node:stream'
import { setTimeout as sleep } from 'node:timers/promises'
import { pathToFileURL } from 'node:url'
import { daemon, httpHandler, openRepository, pktLine } from '../../index.js'
import { cliPath, run } from './git.js'
import { listen } from './servers.js'

async function start(scheme, makeServer, options) {
  const outcomes = []
  const server = makeServer({
    open: (name) => openRepository(`/${name}`),
    allowPush: true,
    log: (outcome) => outcomes.push(outcome),
    ...options,
  })
  const port = await listen(server)
  const url = (dir) => `${scheme}://127.0.0.1:${port}${pathToFileURL(dir).pathname}`
  return { server, port, outcomes, url }
}

export const ourHttp = (options?) => start('http', (all) => createServer(httpHandler(all)), options)
export const ourDaemon = (options?) => start('git', daemon, options)

/** The command line that replaces `git-upload-pack` or `git-receive-pack`. */
export const ourProgram = (name) => `'${process.execPath}' '${cliPath}' ${name}`

/** Runs `git-duplex serve`, and waits for its URLs. */
export async function ourServe(args, { env = {}, nodeFlags = [] } = {}) {
  const child = spawn(process.execPath, [...nodeFlags, cliPath, 'serve', ...args], {
    env: { ...process.env, ...env },
  })
  const exited = once(child, 'close')
  const served = { child, exited, log: '', stop: () => (child.kill(), exited) }
  child.stderr.on('data', (text) => (served.log += text))
  const kill = () => child.kill('SIGKILL')
  process.once('exit', kill)
  child.once('close', () => process.off('exit', kill))
  let expected = args.filter((arg) => arg === '--http' || arg === '--git').length
  for await (const url of createInterface(child.stdout)) {
    served[url.split(':')[0]] = url
    if (--expected === 0) return served
  }
  await exited
  throw new Error(served.log)
}

/** Runs git without blocking this process's servers, and throws if it fails. */
export async function gitAsync(cwd, ...args) {
  const result = await run('git', args, { cwd })
  if (result.status !== 0) throw new Error(`git ${args.join(' ')}: ${result.stderr}`)
  return result
}

export const tryGit = (cwd, ...args) => run('git', args, { cwd })

export function writeHook(dir, name, script) {
  writeFileSync(join(dir, 'hooks', name), `#!/bin/sh\n${script}\n`, { mode: 0o755 })
}

/** Every object file, temporary folder and lock in a repository. */
export const objectFilesAndLocks = (dir) =>
  readdirSync(dir, { recursive: true })
    .filter((path) => /^objects\/(?!info$|pack$)|\.lock$/.test(path))
    .sort()

export async function until(condition, what = String(condition)) {
  for (const deadline = Date.now() + 60_000; !(await condition()); await sleep(10)) {
    if (Date.now() > deadline) throw new Error(`gave up waiting for ${what}`)
  }
}

/** A server stream's response to some bytes, as text, and how it ended. */
export async function answerTo(server, bytes) {
  const output = Readable.from([bytes]).pipe(pktLine.decode()).pipe(server).pipe(pktLine.encode())
  const text = Buffer.concat(await output.toArray()).toString('latin1')
  return { text, error: await server.done }
}
