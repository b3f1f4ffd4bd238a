import { spawn } from 'node:child_process'
import { setTimeout as sleep } from 'node:timers/promises'
import duplexify from 'duplexify'
import { GitError, toGitError } from '../errors.js'
import { decodeText } from '../object/text.js'
import { type Duplex, Writable } from '../stream/classes.js'
import { ignore, onAbort } from '../stream/link.js'
import { carryBytes, own } from '../wire/carry.js'
import type { Link } from '../wire/link.js'
import type { ProtocolVersion } from '../wire/packet.js'

/** These describe our own repository, and would mislead a program that serves another. */
const localVariables =
  /^GIT_(DIR|WORK_TREE|COMMON_DIR|INDEX_FILE|PREFIX|PROTOCOL|SHALLOW_FILE|GRAFT_FILE|QUARANTINE_PATH|OBJECT_DIRECTORY|ALTERNATE_OBJECT_DIRECTORIES|CONFIG|CONFIG_PARAMETERS|CONFIG_COUNT)$/

export interface Program {
  /** For messages. */
  name: string
  argv: readonly string[]
}

/** Text as one word of a POSIX shell. `!` is spelled out for the C shell. */
export function quote(text: string): string {
  return `'${text.replace(/['!]/g, "'\\$&'")}'`
}

/** Runs a command line of the user's with arguments, which stay text. */
export function throughShell(command: string, args: readonly string[]): string[] {
  return ['sh', '-c', `${command} "$@"`, command, ...args]
}

/** Talks to a program over its standard input and output. If it fails, its standard error says why. */
export async function carryProgram(
  link: Link,
  { name, argv }: Program,
  version: ProtocolVersion,
): Promise<void> {
  const { signal, limits } = link.wire
  const env = Object.fromEntries(
    Object.entries(process.env).filter(([key]) => !localVariables.test(key)),
  )
  if (version > 0) env.GIT_PROTOCOL = `version=${version}`
  const child = spawn(argv[0], argv.slice(1), { env })
  const release = (): void => {
    child.kill()
    for (const stream of [child.stdin, child.stdout, child.stderr]) stream.destroy()
  }
  onAbort(signal, release)

  let said = Buffer.alloc(0)
  child.stderr.on(
    'data',
    (chunk: Buffer) => (said = Buffer.concat([said, chunk]).subarray(-limits.reasonBytes)),
  )
  const failure = new Promise<GitError | undefined>((resolve) => {
    child.on('error', (error) =>
      resolve(toGitError(error, 'CONNECTION_FAILED', `cannot run ${name}`)),
    )
    const closed = new Promise((onClose) => child.on('close', onClose))
    child.on('exit', (status, killer) => {
      if (status === 0) resolve(undefined)
      // A connection that ssh keeps for later use holds standard error open.
      void Promise.race([closed, sleep(200, null, { ref: false })]).then(() =>
        resolve(exitError(name, status ?? killer, decodeText(said))),
      )
    })
  })

  // A program that has stopped reading is explained by its exit status, not by the broken pipe.
  const input = new Writable({
    write: (chunk: Buffer, _, done) => child.stdin.write(chunk, () => done()),
    final: (done) => child.stdin.end(() => done()),
  })
  child.stdin.on('error', ignore)
  const bytes = duplexify(input, child.stdout) as unknown as Duplex
  own(link, bytes)
  try {
    await carryBytes(link, bytes, async () => {
      const error = await failure
      if (error) throw error
    })
  } finally {
    release()
  }
}

function exitError(name: string, status: number | string | null, said: string): GitError {
  const words = said.replace(/\r/g, '').trim()
  const isRefused = words.includes('Permission denied (')
  const isMissing = /does not appear to be a git repository|repository not found/i.test(words)
  const code = isRefused ? 'AUTH_FAILED' : isMissing ? 'NOT_FOUND' : 'CONNECTION_FAILED'
  return new GitError(code, `${name} exited with status ${String(status)}${words && `: ${words}`}`)
}
