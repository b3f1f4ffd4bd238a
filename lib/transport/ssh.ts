// See gitprotocol-pack(5), "SSH Transport".
import { spawn } from 'node:child_process'
import { GitError } from '../errors.js'
import type { Link } from '../protocol/link.js'
import { shellCommand, shellQuote } from '../util/child-process.js'
import type { ConnectRequest, SshOptions } from './options.js'
import { connectProgram } from './program.js'
import type { RemoteUrl } from './url.js'

/** Connects to an ssh:// or `host:path` remote by running the system's ssh. */
export async function connectSsh(
  link: Link,
  { url, service, version, options, secrets }: ConnectRequest,
): Promise<void> {
  secrets.addUrl(url)
  const server =
    (service === 'git-upload-pack' ? options.uploadPack : options.receivePack) ?? service
  const { signal } = link.wire
  const argv = await sshCommandLine(url, `${server} ${shellQuote(url.path)}`, {
    version,
    options,
    signal,
  })
  await connectProgram(link, { name: 'ssh', argv }, { version, secrets, options })
}

/** The program and arguments that run `remoteCommand` on the URL's host. */
export async function sshCommandLine(
  url: RemoteUrl,
  remoteCommand: string,
  { version, options, signal }: { version: number; options: SshOptions; signal: AbortSignal },
): Promise<string[]> {
  const { GIT_SSH_COMMAND, GIT_SSH, GIT_SSH_VARIANT } = process.env
  const command = [options.sshCommand, GIT_SSH_COMMAND].find(Boolean)
  const program = command ? firstWord(command) : ([GIT_SSH].find(Boolean) ?? 'ssh')
  const host = url.user ? `${url.user}@${url.host}` : url.host
  const argvOf = (...args: string[]): string[] =>
    command ? shellCommand(command, args) : [program, ...args]

  const flagsOf = (variant: string): string[] => {
    const flags = variant === 'tortoiseplink' ? ['-batch'] : []
    const isPutty = /^(plink|putty|tortoiseplink)$/.test(variant)
    if (!isPutty && variant !== 'simple' && version > 0) flags.push('-o', 'SendEnv=GIT_PROTOCOL')
    if (url.port === undefined) return flags
    if (variant !== 'simple') return [...flags, isPutty ? '-P' : '-p', String(url.port)]
    throw new GitError(
      'UNSUPPORTED',
      `'${program}' is not known to take a port; set GIT_SSH_VARIANT=ssh if it takes OpenSSH's options`,
    )
  }

  let variant = options.sshVariant ?? GIT_SSH_VARIANT ?? 'auto'
  if (variant === 'auto') {
    const known = /(?:^|[\\/])(ssh|plink|tortoiseplink)(?:\.exe)?$/i
      .exec(program)?.[1]
      .toLowerCase()
    variant =
      known ?? ((await succeeds(argvOf('-G', ...flagsOf('ssh'), host), signal)) ? 'ssh' : 'simple')
  }
  return argvOf(...flagsOf(variant), host, remoteCommand)
}

function firstWord(command: string): string {
  return (/^\s*((?:"[^"]*"|'[^']*'|\S)+)/.exec(command)?.[1] ?? '').replace(/["']/g, '')
}

/** Whether a command exits with 0. With `-G`, OpenSSH does so without connecting. */
function succeeds([program, ...args]: string[], signal: AbortSignal): Promise<boolean> {
  return new Promise((resolve) => {
    spawn(program, args, { stdio: 'ignore', signal })
      .on('error', () => resolve(false))
      .on('exit', (status) => resolve(status === 0))
  })
}
