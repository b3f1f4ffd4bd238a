// Shared by the code that runs other programs: hooks, ssh and credential helpers.
import { type ChildProcess, spawnSync } from 'node:child_process'
import { readdirSync, readFileSync } from 'node:fs'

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
export function shellQuote(text: string): string {
  return `'${text.replace(/['!]/g, "'\\$&'")}'`
}

/** The variable by which git in a child process gets `key=value` settings, after those that we inherited. */
export function overridesEnvironment(overrides: readonly string[]): Record<string, string> {
  if (overrides.length === 0) return {}
  const inherited = process.env.GIT_CONFIG_PARAMETERS ?? ''
  return { GIT_CONFIG_PARAMETERS: [inherited, ...overrides.map(shellQuote)].join(' ').trim() }
}

/** Runs a command line of the user's with arguments, which stay text. */
export function shellCommand(command: string, args: readonly string[]): string[] {
  // `"$@"` after a compound command, such as `while …; done`, is a syntax error.
  return ['sh', '-c', args.length > 0 ? `${command} "$@"` : command, command, ...args]
}

/**
 * Ends a program and all that it has started. A process group would be simpler, but Node
 * makes one only with a new session, in which the program could not ask for a password.
 */
export function killProcessTree({ pid, exitCode, signalCode }: ChildProcess): void {
  // The id of a program that has ended may be another's by now.
  if (pid === undefined || exitCode !== null || signalCode !== null) return
  const tree = [pid]
  for (const member of tree) tree.push(...childrenOf(member))
  for (const member of tree) {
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
