// What is shared by all that runs another program: hooks, ssh and credential helpers.
import { type ChildProcess, spawnSync } from 'node:child_process'
import { readdirSync, readFileSync } from 'node:fs'
import { encodeText } from './object/text.js'

/** These describe our caller's repository, and would mislead a program that works on another. */
const repositoryVariables =
  /^GIT_(DIR|WORK_TREE|COMMON_DIR|INDEX_FILE|PREFIX|SHALLOW_FILE|GRAFT_FILE|QUARANTINE_PATH|OBJECT_DIRECTORY|ALTERNATE_OBJECT_DIRECTORIES)$/

/** Our environment, less the variables that name a repository and those that `others` matches. */
export function cleanEnvironment(others: RegExp): NodeJS.ProcessEnv {
  return Object.fromEntries(
    Object.entries(process.env).filter(
      ([name]) => !repositoryVariables.test(name) && !others.test(name),
    ),
  )
}

/** Text as one word of a POSIX shell. `!` is spelled out for the C shell. */
export function quote(text: string): string {
  return `'${text.replace(/['!]/g, "'\\$&'")}'`
}

/** The variable by which git in a child process gets `key=value` settings, after those that we inherited. */
export function overridesEnvironment(overrides: readonly string[]): Record<string, string> {
  if (overrides.length === 0) return {}
  const inherited = process.env.GIT_CONFIG_PARAMETERS ?? ''
  return { GIT_CONFIG_PARAMETERS: [inherited, ...overrides.map(quote)].join(' ').trim() }
}

/** Runs a command line of the user's with arguments, which stay text. */
export function throughShell(command: string, args: readonly string[]): string[] {
  // `"$@"` after a compound command, such as `while …; done`, is a syntax error.
  return ['sh', '-c', args.length > 0 ? `${command} "$@"` : command, command, ...args]
}

interface Pipes {
  env: NodeJS.ProcessEnv
  /** Whether standard input is a pipe. */
  input: boolean
  /** Which output goes through a pipe to the shell's standard output. */
  output?: 'stdout' | 'both'
}

/** The caller's PATH may lack `cat`. */
const CAT = 'PATH="/usr/bin:/bin:$PATH" cat -u'

/**
 * The arguments and environment for a `/bin/sh` that runs a program between real pipes, and exits
 * with its status. Node's own "pipes" are sockets, on which opening /dev/stdin, /dev/stdout or
 * /dev/stderr fails. No text goes into the script: it is all passed beside it.
 */
export function withPipes(
  argv: readonly string[],
  { env, input, output }: Pipes,
): { args: string[]; env: NodeJS.ProcessEnv } {
  const exact = withExactBytes(argv, env)
  const program = `(${exact.script}) ${output === 'both' ? '2>&1' : ''} 3>&- 4>&-`
  // A pipeline has the status of its last command, so the program's own leaves by descriptor 4.
  const pipeline = [
    ...(input ? [`${CAT} 2>/dev/null`] : []),
    `{ ${program}; echo $? >&4; }`,
    ...(output ? [CAT] : []),
  ].join(' | ')
  const script = `exec 3>&1; duplex_status=$({ ${pipeline}; } 4>&1 >&3) && exit "\${duplex_status:-1}"`
  return { args: ['-c', script, ...exact.argv], env: exact.env }
}

/** Node passes on only UTF-8. Other text travels as octal escapes, for `printf` to turn back. */
function withExactBytes(
  argv: readonly string[],
  env: NodeJS.ProcessEnv,
): { script: string; argv: string[]; env: NodeJS.ProcessEnv } {
  const isUtf8 = (text: string): boolean => encodeText(text).equals(Buffer.from(text))
  const octal = (text: string): string =>
    [...encodeText(text)].map((byte) => `\\${byte.toString(8).padStart(3, '0')}`).join('')
  const escaped = { ...env }
  let script = ''
  for (const [name, value = ''] of Object.entries(env)) {
    if (isUtf8(value) || !/^[a-z_]\w*$/i.test(name)) continue
    escaped[name] = octal(value)
    script += `${name}=$(printf "$${name}"); `
  }
  const words = argv.every(isUtf8)
    ? ['"$0" "$@"']
    : argv.map((arg, at) => (isUtf8(arg) ? `"\${${at}}"` : `"$(printf "\${${at}}")"`))
  return {
    script: `${script}exec ${words.join(' ')}`,
    argv: argv.map((arg) => (isUtf8(arg) ? arg : octal(arg))),
    env: escaped,
  }
}

/**
 * Ends a program and all that it has started. A process group would be simpler, but Node
 * makes one only with a new session, in which the program could not ask for a password.
 */
export function endWithDescendants({ pid, exitCode, signalCode }: ChildProcess): void {
  // The id of a program that has ended may be another's by now.
  if (pid === undefined || exitCode !== null || signalCode !== null) return
  const family = [pid]
  for (const member of family) family.push(...childrenOf(member))
  for (const member of family) {
    try {
      process.kill(member)
    } catch {
      // It has ended already.
    }
  }
}

function childrenOf(pid: number): number[] {
  if (process.platform !== 'linux') return childrenByPs(pid)
  try {
    return readdirSync(`/proc/${pid}/task`)
      .flatMap((task) => readFileSync(`/proc/${pid}/task/${task}/children`, 'latin1').split(' '))
      .map(Number)
      .filter((child) => child > 0)
  } catch {
    return []
  }
}

function childrenByPs(pid: number): number[] {
  if (process.platform === 'win32') return []
  const ps = spawnSync('ps', ['-A', '-o', 'ppid=', '-o', 'pid='], { encoding: 'latin1' })
  if (ps.error) return []
  const children = ps.stdout.matchAll(new RegExp(`^ *${pid} +(\\d+)`, 'gm'))
  return Array.from(children, ([, child]) => Number(child))
}
