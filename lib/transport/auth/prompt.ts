// Reads input from a helper program, or from the user's terminal.
import { type ChildProcess, spawn, type StdioOptions } from 'node:child_process'
import { openSync } from 'node:fs'
import { createInterface } from 'node:readline'
import { ReadStream, WriteStream } from 'node:tty'
import { throwIfAborted } from '../../errors.js'
import { checkLimit, type Limits } from '../../limits.js'
import { onAbort } from '../../util/abort.js'
import { ignore } from '../../util/callbacks.js'
import { killProcessTree } from '../../util/child-process.js'
import { Writable } from '../../util/classes.js'
import { decodeText, encodeText } from '../../util/text.js'
import { withPipes } from '../../util/with-pipes.js'

export interface PromptContext {
  signal: AbortSignal
  limits: Limits
}

interface ProgramOptions {
  /** More environment variables. */
  env?: Readonly<Record<string, string>>
  /** False discards the output, so that a daemon that the program leaves is not waited for. */
  wantsOutput?: boolean
}

/** Runs a program. Returns its output and whether it succeeded. Its standard error is inherited. */
export async function readProgramOutput(
  argv: readonly string[],
  input: string,
  { signal, limits }: PromptContext,
  { env, wantsOutput = true }: ProgramOptions,
): Promise<{ output: string; ok: boolean }> {
  throwIfAborted(signal)
  const child = start(argv, { ...process.env, ...env }, wantsOutput)
  const release = (): void => {
    killProcessTree(child)
    child.stdin?.destroy()
    child.stdout?.destroy()
  }
  const forgetSignal = onAbort(signal, release)
  const status = new Promise((resolve) => child.on('error', resolve).on('exit', resolve))
  child.stdin?.on('error', ignore).end(encodeText(input))
  try {
    const chunks: Buffer[] = []
    let bytes = 0
    for await (const chunk of (child.stdout ?? []) as AsyncIterable<Buffer>) {
      bytes += chunk.length
      checkLimit(limits, 'messageBytes', bytes, 'bytes from a credential helper')
      chunks.push(chunk)
    }
    return { output: decodeText(Buffer.concat(chunks)), ok: (await status) === 0 }
  } finally {
    forgetSignal()
    release()
    throwIfAborted(signal)
  }
}

function start(
  argv: readonly string[],
  env: NodeJS.ProcessEnv,
  wantsOutput: boolean,
): ChildProcess {
  const stdio: StdioOptions = ['pipe', wantsOutput ? 'pipe' : 'ignore', 'inherit']
  if (process.platform === 'win32') return spawn(argv[0], argv.slice(1), { env, stdio })
  const output = wantsOutput ? 'stdout' : undefined
  const shell = withPipes(argv, { env, input: true, output })
  return spawn('/bin/sh', shell.args, { env: shell.env, stdio })
}

/**
 * Reads a line from the terminal, even if the standard streams are redirected. Returns undefined if
 * there is no terminal.
 */
export async function promptOnTerminal(
  question: string,
  isSecret: boolean,
  signal: AbortSignal,
): Promise<string | undefined> {
  throwIfAborted(signal)
  const terminal = openTerminal()
  if (!terminal) return undefined
  const { input, output } = terminal
  const discard = new Writable({ write: (_chunk, _encoding, done) => done() })
  const lines = createInterface({ input, output: isSecret ? discard : output, terminal: true })
  // Closing restores the terminal's echo, so it is done synchronously.
  const forgetSignal = onAbort(signal, () => lines.close())
  try {
    return await new Promise<string | undefined>((resolve) => {
      lines.on('close', () => resolve(undefined)).on('error', () => resolve(undefined))
      // In raw mode, Ctrl-C raises no signal.
      lines.on('SIGINT', () => process.kill(process.pid, 'SIGINT'))
      if (isSecret) output.write(question)
      lines.question(question, resolve)
    })
  } finally {
    forgetSignal()
    lines.close()
    if (isSecret) output.write('\n')
    input.destroy()
    output.destroy()
  }
}

function openTerminal(): { input: ReadStream; output: WriteStream } | undefined {
  const [from, to] =
    process.platform === 'win32' ? ['\\\\.\\CONIN$', '\\\\.\\CONOUT$'] : ['/dev/tty', '/dev/tty']
  try {
    const input = new ReadStream(openSync(from, 'r+'))
    return { input, output: new WriteStream(openSync(to, 'r+')).on('error', ignore) }
  } catch {
    return undefined
  }
}
