// See git-lfs's docs/api/server-discovery.md, "SSH".
import { spawn } from 'node:child_process'
import { GitError } from '../../errors.js'
import { limitsOf } from '../../limits.js'
import type { ConnectOptions } from '../../transport/options.js'
import { programEnvironment, watchProgram } from '../../transport/program.js'
import { Secrets } from '../../transport/secrets.js'
import { sshCommandLine } from '../../transport/ssh.js'
import type { RemoteUrl } from '../../transport/url.js'
import { onAbort, unlessAborted } from '../../util/abort.js'
import { ignore } from '../../util/callbacks.js'
import { killProcessTree, shellQuote } from '../../util/child-process.js'
import { IdleTimeout } from '../../util/idle-timeout.js'
import { type Operation, readJson } from '../objects/messages.js'
import { type Action, actionAt, parseAction } from './action.js'

const COMMAND = 'git-lfs-authenticate'
/** A shell exits with 127. Gerrit has only the text. */
const NO_SUCH_COMMAND =
  /^ssh exited with status 127\b|git-lfs-authenticate: (?:command )?not found/i

/** Returns the API's URL and headers. If the server lacks the command, that is `fallback`. */
export async function authenticateOverSsh(
  url: RemoteUrl,
  operation: Operation,
  fallback: URL,
  options: ConnectOptions,
): Promise<Action> {
  const limits = limitsOf(options)
  const secrets = new Secrets()
  secrets.addUrl(url)
  const controller = new AbortController()
  const { signal } = controller
  const stopWatching = onAbort(options.signal, (fired) => controller.abort(fired.reason))
  const idle = new IdleTimeout(
    options.timeout,
    () => true,
    (error) => controller.abort(error),
  )
  try {
    // git-lfs never quotes the path, so hosts may not expect quotes.
    const path = /^[\w./~@+-]+$/.test(url.path) ? url.path : shellQuote(url.path)
    const [program, ...args] = await sshCommandLine(url, `${COMMAND} ${path} ${operation}`, {
      version: 0,
      options,
      signal,
    })
    const child = spawn(program, args, { env: programEnvironment(0) })
    child.stdin.on('error', ignore).end()
    onAbort(signal, () => {
      killProcessTree(child)
      for (const stream of [child.stdout, child.stderr]) stream.destroy()
    })
    const failure = watchProgram(child, 'ssh', secrets, limits)
    const output = readJson(child.stdout, limits, `the output of ${COMMAND}`)
    // The exit status explains more than the lack of output does.
    await unlessAborted(output, signal).catch((error: unknown) => {
      if ((error as GitError).code !== 'PROTOCOL_ERROR') throw error
    })
    const error = await unlessAborted(failure, signal)
    if (!error) return parseAction(await output, fallback)
    if (NO_SUCH_COMMAND.test(error.message)) return actionAt(fallback)
    throw new GitError(error.code, `${COMMAND} failed: ${error.message}`, { cause: error })
  } finally {
    idle.stop()
    stopWatching()
    controller.abort()
  }
}
