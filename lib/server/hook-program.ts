// Running the executable hooks of a repository on disk.
import { type ChildProcess, spawn } from 'node:child_process'
import { cleanEnvironment } from '../child-process.js'
import { throwIfAborted, toGitError } from '../errors.js'
import { encodeText } from '../object/text.js'
import { onAbort } from '../stream/abort.js'
import { ignore } from '../stream/callbacks.js'
import { Readable } from '../stream/classes.js'
import type { HookPrograms } from './hook-list.js'

export interface HookRun {
  cwd: string
  args?: readonly string[]
  /** Lines for its standard input. They are read anew for each program. */
  input?: Iterable<string>
  env?: Readonly<Record<string, string>>
  /** Takes what it writes, to either stream. It is held up until a promise from this settles. */
  output: (data: Buffer) => Promise<void> | undefined
  /** Ends it, and whatever it has started. */
  signal?: AbortSignal
}

/** Runs them all, one after another, and tells whether all succeeded. */
export async function runHook(programs: HookPrograms, run: HookRun): Promise<boolean> {
  let passed = true
  for (const program of programs) passed = (await runProgram(program, run)) && passed
  return passed
}

async function runProgram([path, ...fixed]: readonly string[], run: HookRun): Promise<boolean> {
  const { cwd, signal } = run
  throwIfAborted(signal)
  const env = { ...cleanEnvironment(/^GIT_PUSH_OPTION_/), ...run.env }
  const child = spawn('/bin/sh', launcher(path, [...fixed, ...(run.args ?? [])]), {
    cwd,
    env,
    stdio: ['pipe', 'pipe', 'ignore'],
    detached: signal !== undefined,
  })
  const status = new Promise((onClose, onError) => child.on('close', onClose).on('error', onError))
  status.catch(ignore)
  const forgetSignal = onAbort(signal, () => endGroup(child))
  try {
    // A hook need not read its input.
    Readable.from(linesOf(run.input ?? [])).pipe(child.stdin.on('error', ignore))
    for await (const data of child.stdout) await run.output(data as Buffer)
    return (await status) === 0
  } catch (error) {
    throwIfAborted(signal)
    throw toGitError(error, 'IO_ERROR', `cannot run the hook '${path}'`)
  } finally {
    forgetSignal()
  }
}

/**
 * The shell keeps both outputs in order, and makes the bytes that Node cannot put in an argument.
 * Its script holds only numbers: all text is passed beside it.
 */
function launcher(path: string, args: readonly string[]): string[] {
  const isText = (text: string): boolean => encodeText(text).equals(Buffer.from(text))
  const octal = (text: string): string =>
    [...encodeText(text)].map((byte) => `\\${byte.toString(8).padStart(3, '0')}`).join('')
  if (args.every(isText)) return ['-c', 'exec "$0" "$@" 2>&1', path, ...args]
  const words = args.map((arg, at) =>
    isText(arg) ? `"\${${at + 1}}"` : `"$(printf "\${${at + 1}}")"`,
  )
  const values = args.map((arg) => (isText(arg) ? arg : octal(arg)))
  return ['-c', `exec "$0" ${words.join(' ')} 2>&1`, path, ...values]
}

function* linesOf(texts: Iterable<string>): Iterable<Buffer> {
  for (const text of texts) yield encodeText(`${text}\n`)
}

function endGroup(child: ChildProcess): void {
  child.stdout?.destroy()
  try {
    if (child.pid) process.kill(-child.pid)
  } catch {
    // It has ended already.
  }
}
