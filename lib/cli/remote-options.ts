import { GitError } from '../errors.js'
import type { Remote } from '../operations/remote-config.js'
import type { RemoteOptions } from '../operations/run-client.js'
import type { ProtocolVersion } from '../protocol/packet.js'
import { parseBoolean } from '../store/config/config.js'
import { threadsInConfig } from '../store/config/settings.js'
import type { Config } from '../store/repository.js'
import type { SshOptions, SshVariant } from '../transport/options.js'
import { parseUrl } from '../transport/url.js'
import type { CommandContext } from './context.js'

/** Reads the options for connecting to `url` from git's config and environment variables. */
export async function remoteOptions(
  context: CommandContext,
  url: string,
  remote?: Remote,
): Promise<RemoteOptions> {
  const { config, workOptions } = context
  const { scheme } = parseUrl(url)
  checkAllowed(config, scheme)
  const options = { version: versionOf(config), threads: threadsInConfig(config), ...workOptions }
  if (scheme === 'ssh') return { ...options, ...sshOptions(config) }
  if (!/^(http|ftp)s?$/.test(scheme)) return options
  const { httpOptions } = await import('./settings/http.js')
  const http = await httpOptions(context, url, remote)
  return { ...options, ...http, limits: { ...http.limits, ...workOptions.limits } }
}

function versionOf(config: Config): ProtocolVersion {
  const version = config.get('protocol.version') ?? '2'
  if (/^[012]$/.test(version)) return Number(version) as ProtocolVersion
  throw new GitError(
    'INVALID_CONFIG',
    `unknown value '${version}' for protocol.version; use 0, 1 or 2`,
  )
}

function checkAllowed(config: Config, scheme: string): void {
  const { GIT_ALLOW_PROTOCOL: listed, GIT_PROTOCOL_FROM_USER: fromUser = '1' } = process.env
  const refuse = (setting: string): GitError =>
    new GitError('REJECTED', `transport '${scheme}' not allowed; see ${setting}`)
  if (listed !== undefined) {
    if (listed.split(':').includes(scheme)) return
    throw refuse('GIT_ALLOW_PROTOCOL')
  }
  const own = `protocol.${scheme}.allow`
  const key = [own, 'protocol.allow'].find((name) => config.get(name) !== undefined) ?? own
  const policy =
    config.get(key)?.toLowerCase() ?? (/^(https?|git|ssh)$/.test(scheme) ? 'always' : 'user')
  if (!/^(always|never|user)$/.test(policy))
    throw new GitError(
      'INVALID_CONFIG',
      `unknown value '${policy}' for ${key}; use always, never or user`,
    )
  if (
    policy === 'never' ||
    (policy === 'user' && !parseBoolean('GIT_PROTOCOL_FROM_USER', fromUser))
  )
    throw refuse(key)
}

function sshOptions(config: Config): SshOptions {
  const { GIT_SSH_COMMAND, GIT_SSH_VARIANT } = process.env
  return {
    sshCommand: [GIT_SSH_COMMAND, config.get('core.sshCommand')].find(Boolean),
    sshVariant: (GIT_SSH_VARIANT ?? config.get('ssh.variant')) as SshVariant | undefined,
  }
}
