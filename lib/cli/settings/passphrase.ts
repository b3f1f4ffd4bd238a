import { createSecureContext } from 'node:tls'
import { GitError } from '../../errors.js'
import { defaultLimits } from '../../limits.js'
import { CredentialHelpers } from '../../transport/auth/credential-helpers.js'
import type { TlsOptions } from '../../transport/http/options.js'
import type { CommandContext } from '../context.js'
import { credentialSources } from './credentials.js'

/**
 * Checks a client certificate, and adds its passphrase if it needs one. Credential helpers look
 * that up under the URL `cert:///PATH`.
 */
export async function unlockClientCertificate(
  context: CommandContext,
  identity: TlsOptions,
  path: string,
): Promise<TlsOptions> {
  let problem = problemWith(identity)
  if (problem === undefined) return identity
  if (/decrypt|mac verify|password|interrupted/i.test(problem)) {
    const url = new URL(`cert:///${encodeURIComponent(path)}`)
    const promptContext = { signal: context.signal, limits: defaultLimits }
    const candidate = await new CredentialHelpers(
      url,
      credentialSources(context, url),
      promptContext,
    ).fill()
    const passphrase =
      candidate && 'username' in candidate.credentials ? candidate.credentials.password : ''
    const worked = problemWith({ ...identity, passphrase }) === undefined
    await candidate?.report?.(worked)
    if (worked) return { ...identity, passphrase }
    problem = 'its passphrase is missing or wrong'
  }
  throw new GitError(
    'INVALID_CONFIG',
    `cannot use '${path}' and its key as a client certificate in PEM or PKCS #12: ${problem}`,
  )
}

function problemWith(identity: TlsOptions): string | undefined {
  try {
    createSecureContext({ ...identity, ca: [] })
    return undefined
  } catch (error) {
    return (error as Error).message
  }
}
