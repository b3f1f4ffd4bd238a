// Runs the executable hooks of a repository on disk. See githooks(5).
import { type ChildProcess, spawn } from 'node:child_process'
import { systemCode, throwIfAborted, toGitError } from '../errors.js'
import { onAbort } from '../util/abort.js'
import { ignore } from '../util/callbacks.js'
import { cleanEnvironment, killProcessTree } from '../util/child-process.js'
import { Readable } from '../util/classes.js'
import { encodeText } from '../util/text.js'
import { withPipes } from '../util/with-pipes.js'
import type { HookPrograms } from './find.js'

export interface RunHookOptions {
  cwd: string
  args?: readonly string[]
  /** Lines for standard input, iterated once for each program. The default input is /dev/null. */
  input?: Iterable<string>
  /** Variables to add to the environment, or to remove if undefined. */
  env?: Readonly<NodeJS.ProcessEnv>
  /**
   * Receives standard output and standard error. Reading pauses until a returned promise settles.
   * With `inherit`, the hook shares this process's output streams and terminal.
   */
  output: ((data: Buffer) => Promise<void> | undefined) | 'inherit'
  /** Kills the hook and the processes that it has started. */
  signal?: AbortSignal
}

/** Runs every program in order, even after one fails. Returns whether all succeeded. */
export async function runHook(programs: HookPrograms, options: RunHookOptions): Promise<boolean> {
  let passed = true
  for (const program of programs) {
    const argv = program(options.args ?? [])
    try {
      passed = (await runProgram(argv, options)) && passed
    } catch (error) {
      throwIfAborted(options.signal)
      if (systemCode(error) !== 'E2BIG' || options.output === 'inherit') {
        throw toGitError(error, 'IO_ERROR', `cannot run the hook '${argv[0]}'`)
      }
      // The arguments depend on the size of the push, so this is the hook's failure, not the server's.
      await options.output(Buffer.from('error: cannot run a hook: its arguments are too long\n'))
      passed = false
    }
  }
  return passed
}

async function runProgram(argv: readonly string[], options: RunHookOptions): Promise<boolean> {
  const { cwd, input, output, signal } = options
  throwIfAborted(signal)
  const inherits = output === 'inherit'
  // A process group can be killed at once, but Node creates one only in a new session, which has no
  // /dev/tty.
  const detached = signal !== undefined && !inherits
  const { args, env } = withPipes(argv, {
    env: { ...cleanEnvironment(/^GIT_PUSH_OPTION_/), ...options.env },
    input: input !== undefined,
    output: inherits ? undefined : 'both',
  })
  const child = spawn('/bin/sh', args, {
    cwd,
    env,
    detached,
    stdio: [input ? 'pipe' : 'ignore', inherits ? output : 'pipe', inherits ? output : 'ignore'],
  })
  const status = new Promise((onClose, onError) => child.on('close', onClose).on('error', onError))
  status.catch(ignore)
  const removeAbortListener = onAbort(signal, () =>
    (detached ? killProcessGroup : killProcessTree)(child),
  )
  try {
    // A hook need not read its input.
    if (input && child.stdin) Readable.from(linesOf(input)).pipe(child.stdin.on('error', ignore))
    if (!inherits) for await (const data of child.stdout ?? []) await output(data as Buffer)
    const passed = (await status) === 0
    throwIfAborted(signal)
    return passed
  } finally {
    removeAbortListener()
  }
}

function* linesOf(texts: Iterable<string>): Iterable<Buffer> {
  for (const text of texts) yield encodeText(`${text}\n`)
}

function killProcessGroup(child: ChildProcess): void {
  child.stdout?.destroy()
  try {
    if (child.pid) process.kill(-child.pid)
  } catch {
    // It has ended already.
  }
}
