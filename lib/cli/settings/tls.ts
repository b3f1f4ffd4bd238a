import type { SecureVersion } from 'node:tls'
import { GitError } from '../../errors.js'
import { listFolder, readFileIfPresent } from '../../store/files.js'
import type { TlsOptions } from '../../transport/http/options.js'
import type { CommandContext } from '../context.js'
import type { UrlSettings } from './url-match.js'

/**
 * Git trusts the system's certificate authorities, including private ones. Node by default trusts
 * only its built-in list.
 */
const systemAuthorities = [
  '/etc/ssl/certs/ca-certificates.crt',
  '/etc/pki/tls/certs/ca-bundle.crt',
  '/etc/ssl/ca-bundle.pem',
]

/** The prefixes of the config keys and environment variables, for the server and for the proxy. */
const SERVER = { key: 'ssl', variable: 'GIT_SSL_' }
const PROXY = { key: 'proxySSL', variable: 'GIT_PROXY_SSL_' }
type Prefixes = typeof SERVER

/** The `http.ssl*` settings. */
export async function serverTls(
  context: CommandContext,
  settings: UrlSettings,
  url: URL,
): Promise<TlsOptions> {
  if (url.protocol.endsWith('s:'))
    return {
      ...(await verificationOptions(settings)),
      ...(await clientCertificate(context, settings, SERVER)),
    }
  // These settings apply only after a redirect to HTTPS, so a bad one fails only that redirect.
  return verificationOptions(settings).catch(() => ({ ca: [] }))
}

/** The `http.proxySSL*` settings. */
export async function proxyTls(
  context: CommandContext,
  settings: UrlSettings,
): Promise<TlsOptions> {
  return {
    ca: await authorities(settings, PROXY),
    ...(await clientCertificate(context, settings, PROXY)),
  }
}

async function verificationOptions(settings: UrlSettings): Promise<TlsOptions> {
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

async function authorities(
  settings: UrlSettings,
  prefixes: Prefixes,
): Promise<Buffer[] | undefined> {
  const file = await readConfiguredFile(settings, prefixes, 'CAInfo')
  if (file) return [file.content]
  const { SSL_CERT_FILE, NODE_EXTRA_CA_CERTS } = process.env
  for (const path of [SSL_CERT_FILE, ...systemAuthorities]) {
    const system = path && (await readFileIfPresent(path))
    if (!system) continue
    const extra = NODE_EXTRA_CA_CERTS && (await readFileIfPresent(NODE_EXTRA_CA_CERTS))
    return extra ? [system, extra] : [system]
  }
  return undefined
}

async function clientCertificate(
  context: CommandContext,
  settings: UrlSettings,
  prefixes: Prefixes,
): Promise<TlsOptions> {
  const file = await readConfiguredFile(settings, prefixes, 'Cert')
  if (!file) return {}
  const { path, content: cert } = file
  const key = (await readConfiguredFile(settings, prefixes, 'Key'))?.content ?? cert
  const { unlockClientCertificate } = await import('./passphrase.js')
  return unlockClientCertificate(
    context,
    cert.includes('-----BEGIN') ? { cert, key } : { pfx: cert },
    path,
  )
}

async function readConfiguredFile(
  settings: UrlSettings,
  { key, variable }: Prefixes,
  name: string,
): Promise<{ path: string; content: Buffer } | undefined> {
  const path = settings.path(key + name, variable + name.toUpperCase())
  if (!path) return undefined
  const content = await readFileIfPresent(path)
  if (content) return { path, content }
  throw new GitError('INVALID_CONFIG', `http.${key}${name} names '${path}', which is no file`)
}
