import { type ChildProcessWithoutNullStreams, spawn } from 'node:child_process'
import { setTimeout as sleep } from 'node:timers/promises'
import duplexify from 'duplexify'
import { GitError, type GitErrorCode, toGitError } from '../errors.js'
import type { Limits } from '../limits.js'
import { destroyWithLink, pipeBytes } from '../protocol/connection.js'
import type { Handle, Link } from '../protocol/link.js'
import { onAbort } from '../util/abort.js'
import { ignore } from '../util/callbacks.js'
import { cleanEnvironment, killProcessTree } from '../util/child-process.js'
import { type Duplex, Writable } from '../util/classes.js'
import { decodeText } from '../util/text.js'
import type { ConnectRequest } from './options.js'
import type { Secrets } from './secrets.js'

export interface Program {
  /** For messages. */
  name: string
  argv: readonly string[]
}

/**
 * Connects to a program's standard input and output. If it fails, the error quotes its standard
 * error.
 */
export async function connectProgram(
  link: Link,
  { name, argv }: Program,
  { version, secrets, options }: Pick<ConnectRequest, 'version' | 'secrets' | 'options'>,
): Promise<void> {
  const { signal, limits } = link.wire
  const child = spawn(argv[0], argv.slice(1), { env: programEnvironment(version) })
  const release = (): void => {
    // After a complete exchange, processes that the program has started are left running.
    if (link.isClosed) child.kill()
    else killProcessTree(child)
    for (const stream of [child.stdin, child.stdout, child.stderr]) stream.destroy()
  }
  onAbort(signal, release)
  // The pipes to a child are sockets.
  for (const handle of [child, ...child.stdio]) options.onHandle?.(handle as Handle)

  const failure = watchProgram(child, name, secrets, limits)

  // Write errors are ignored: the exit status describes the failure better than a broken pipe does.
  const input = new Writable({
    write: (chunk: Buffer, _, done) => child.stdin.write(chunk, () => done()),
    final: (done) => child.stdin.end(() => done()),
  })
  child.stdin.on('error', ignore)
  const bytes = duplexify(input, child.stdout) as unknown as Duplex
  destroyWithLink(link, bytes)
  try {
    await pipeBytes(link, bytes, async () => {
      const error = await failure
      if (error) throw error
    })
  } finally {
    release()
  }
}

export function programEnvironment(version: number): NodeJS.ProcessEnv {
  const env = cleanEnvironment(/^GIT_(PROTOCOL|CONFIG|CONFIG_PARAMETERS|CONFIG_COUNT)$/)
  if (version > 0) env.GIT_PROTOCOL = `version=${version}`
  return env
}

/** Resolves when a program has exited: if it failed, with an error that quotes its standard error. */
export function watchProgram(
  child: ChildProcessWithoutNullStreams,
  name: string,
  secrets: Secrets,
  limits: Limits,
): Promise<GitError | undefined> {
  let stderr = Buffer.alloc(0)
  child.stderr.on('data', (chunk: Buffer) => {
    // More is kept than is shown, since a secret that was cut in two would not be recognized.
    stderr = Buffer.concat([stderr, chunk]).subarray(-4 * limits.reasonBytes)
  })
  const reason = (): string => decodeText(secrets.hideBytes(stderr).subarray(-limits.reasonBytes))
  return new Promise((resolve) => {
    child.on('error', (error) =>
      resolve(toGitError(error, 'CONNECTION_FAILED', `cannot run ${name}`)),
    )
    const closed = new Promise((onClose) => child.on('close', onClose))
    child.on('exit', (status, exitSignal) => {
      if (status === 0) resolve(undefined)
      // A connection that ssh keeps for later use holds standard error open.
      void Promise.race([closed, sleep(200, null, { ref: false })]).then(() =>
        resolve(exitError(name, status ?? exitSignal, reason())),
      )
    })
  })
}

function exitError(name: string, status: number | string | null, stderr: string): GitError {
  const text = stderr.replace(/\r/g, '').trim()
  const failure = (code: GitErrorCode, advice: string): GitError =>
    new GitError(
      code,
      `${name} exited with status ${String(status)}${text && `: ${text}`}\n${advice}`,
    )
  if (text.includes('Permission denied ('))
    return failure('AUTH_FAILED', 'Check the user name, and that the server knows your key.')
  if (/does not appear to be a git repository|repository not found/i.test(text))
    return failure('NOT_FOUND', 'Check the path, and that you may read it.')
  return failure('CONNECTION_FAILED', `Check the address, and that ${name} works by itself.`)
}
