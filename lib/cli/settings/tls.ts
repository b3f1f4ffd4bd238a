import type { SecureVersion } from 'node:tls'
import { GitError } from '../../errors.js'
import { listFolder, readFileIfPresent } from '../../store/files.js'
import type { TlsOptions } from '../../transport/http/options.js'
import type { CommandContext } from '../context.js'
import type { UrlSettings } from './url-match.js'

/** Git trusts the system's authorities, a company's own among them; Node only those it was built with. */
const systemAuthorities = [
  '/etc/ssl/certs/ca-certificates.crt',
  '/etc/pki/tls/certs/ca-bundle.crt',
  '/etc/ssl/ca-bundle.pem',
]

/** How the settings for one end, and the variables that override them, begin. */
const SERVER = { key: 'ssl', variable: 'GIT_SSL_' }
const PROXY = { key: 'proxySSL', variable: 'GIT_PROXY_SSL_' }
type End = typeof SERVER

/** The `http.ssl*` settings. */
export async function serverTls(
  context: CommandContext,
  settings: UrlSettings,
  url: URL,
): Promise<TlsOptions> {
  if (url.protocol.endsWith('s:'))
    return { ...(await trust(settings)), ...(await identity(context, settings, SERVER)) }
  // These matter only after a redirect to HTTPS, so a fault in them fails only that.
  return trust(settings).catch(() => ({ ca: [] }))
}

/** The `http.proxySSL*` settings. */
export async function proxyTls(
  context: CommandContext,
  settings: UrlSettings,
): Promise<TlsOptions> {
  return { ca: await authorities(settings, PROXY), ...(await identity(context, settings, PROXY)) }
}

async function trust(settings: UrlSettings): Promise<TlsOptions> {
  if (settings.path('pinnedPubkey')) {
    throw new GitError(
      'UNSUPPORTED',
      "http.pinnedPubkey is not supported; name the server's certificate in http.sslCAInfo instead",
    )
  }
  let ca = await authorities(settings, SERVER)
  const folder = settings.path('sslCAPath', 'GIT_SSL_CAPATH') ?? ''
  for (const name of listFolder(folder))
    ca = [...(ca ?? []), (await readFileIfPresent(`${folder}/${name}`)) ?? Buffer.alloc(0)]
  const version = /^tlsv1\.([123])$/i.exec(settings.text('sslVersion', 'GIT_SSL_VERSION') ?? '')
  return {
    ca,
    rejectUnauthorized:
      process.env.GIT_SSL_NO_VERIFY === undefined && settings.flag('sslVerify') !== false,
    minVersion: version ? (`TLSv1.${version[1]}` as SecureVersion) : undefined,
    ciphers: settings.text('sslCipherList', 'GIT_SSL_CIPHER_LIST'),
  }
}

async function authorities(settings: UrlSettings, end: End): Promise<Buffer[] | undefined> {
  const named = await readNamed(settings, end, 'CAInfo')
  if (named) return [named.content]
  const { SSL_CERT_FILE, NODE_EXTRA_CA_CERTS } = process.env
  for (const path of [SSL_CERT_FILE, ...systemAuthorities]) {
    const system = path && (await readFileIfPresent(path))
    if (!system) continue
    const extra = NODE_EXTRA_CA_CERTS && (await readFileIfPresent(NODE_EXTRA_CA_CERTS))
    return extra ? [system, extra] : [system]
  }
  return undefined
}

async function identity(
  context: CommandContext,
  settings: UrlSettings,
  end: End,
): Promise<TlsOptions> {
  const named = await readNamed(settings, end, 'Cert')
  if (!named) return {}
  const { path, content: cert } = named
  const key = (await readNamed(settings, end, 'Key'))?.content ?? cert
  const { unlockClientCertificate } = await import('./passphrase.js')
  return unlockClientCertificate(
    context,
    cert.includes('-----BEGIN') ? { cert, key } : { pfx: cert },
    path,
  )
}

async function readNamed(
  settings: UrlSettings,
  { key, variable }: End,
  name: string,
): Promise<{ path: string; content: Buffer } | undefined> {
  const path = settings.path(key + name, variable + name.toUpperCase())
  if (!path) return undefined
  const content = await readFileIfPresent(path)
  if (content) return { path, content }
  throw new GitError('INVALID_CONFIG', `http.${key}${name} names '${path}', which is no file`)
}
