import { GitError } from '../errors.js'
import type { RemoteOptions } from '../remote/exchange.js'
import type { ProtocolVersion } from '../wire/packet.js'
import type { Context } from './context.js'

/** The options for reaching `url` that git's config and environment ask for. */
// eslint-disable-next-line @typescript-eslint/no-unused-vars -- no setting depends on the URL yet
export function remoteOptions(context: Context, _url: string): Promise<RemoteOptions> {
  const version = context.config.get('protocol.version') ?? '2'
  if (!/^[012]$/.test(version)) {
    throw new GitError(
      'INVALID_CONFIG',
      `unknown value '${version}' for protocol.version; use 0, 1 or 2`,
    )
  }
  return Promise.resolve({ version: Number(version) as ProtocolVersion, signal: context.signal })
}
