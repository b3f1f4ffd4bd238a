// The standard streams and exact bytes that git gives to hooks and credential helpers.
import { encodeText } from './text.js'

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
