import { createSecureContext, type SecureVersion } from 'node:tls'
import { GitError } from '../../errors.js'
import { defaultLimits } from '../../limits.js'
import { listFolder, readWhole } from '../../store/files.js'
import type { TlsOptions } from '../../transport/http/options.js'
import type { Context } from '../context.js'
import { credentialSources } from './credentials.js'
import type { ScopedSettings } from './scoped.js'

/** Git trusts the system's authorities, a company's own among them; Node only those it was built with. */
const systemAuthorities = [
  '/etc/ssl/certs/ca-certificates.crt',
  '/etc/pki/tls/certs/ca-bundle.crt',
  '/etc/ssl/ca-bundle.pem',
]

const ends = {
  server: { key: 'ssl', variable: 'GIT_SSL_' },
  proxy: { key: 'proxySSL', variable: 'GIT_PROXY_SSL_' },
}

/** The `http.ssl*` settings. */
export async function serverTls(context: Context, settings: ScopedSettings): Promise<TlsOptions> {
  if (settings.text('pinnedPubkey')) {
    throw new GitError(
      'UNSUPPORTED',
      "http.pinnedPubkey is not supported; name the server's certificate in http.sslCAInfo instead",
    )
  }
  const tls = await readTls(context, settings, 'server')
  const folder = settings.path('sslCAPath', 'GIT_SSL_CAPATH')
  for (const name of folder ? listFolder(folder) : [])
    tls.ca.push((await readWhole(`${folder ?? ''}/${name}`)) ?? Buffer.alloc(0))
  const version = /^tlsv1\.([123])$/i.exec(settings.text('sslVersion', 'GIT_SSL_VERSION') ?? '')
  return {
    ...tls,
    ca: tls.ca.length > 0 ? tls.ca : undefined,
    rejectUnauthorized: process.env.GIT_SSL_NO_VERIFY === undefined && settings.flag('sslVerify') !== false,
    minVersion: version ? (`TLSv1.${version[1]}` as SecureVersion) : undefined,
    ciphers: settings.text('sslCipherList', 'GIT_SSL_CIPHER_LIST'),
  }
}

/** The `http.proxySSL*` settings. */
export async function proxyTls(context: Context, settings: ScopedSettings): Promise<TlsOptions> {
  const tls = await readTls(context, settings, 'proxy')
  return { ...tls, ca: tls.ca.length > 0 ? tls.ca : undefined }
}

async function readTls(
  context: Context,
  settings: ScopedSettings,
  end: keyof typeof ends,
): Promise<TlsOptions & { ca: Buffer[] }> {
  const { key, variable } = ends[end]
  const pathOf = (name: string): string | undefined =>
    settings.path(key + name, variable + name.toUpperCase())
  async function read(name: string): Promise<Buffer | undefined> {
    const path = pathOf(name)
    const content = path ? await readWhole(path) : undefined
    if (content !== null) return content
    throw new GitError('INVALID_CONFIG', `http.${key}${name} names '${path ?? ''}', which is no file`)
  }

  const [named, cert] = [await read('CAInfo'), await read('Cert')]
  const ca = named ? [named] : await defaultAuthorities()
  if (!cert) return { ca }
  const isArchive = !cert.includes('-----BEGIN')
  const identity = isArchive ? { pfx: cert } : { cert, key: (await read('Key')) ?? cert }
  return { ca, ...(await unlock(context, identity, pathOf('Cert') ?? '')) }
}

async function defaultAuthorities(): Promise<Buffer[]> {
  const { SSL_CERT_FILE, NODE_EXTRA_CA_CERTS } = process.env
  for (const path of [SSL_CERT_FILE, ...systemAuthorities]) {
    const system = path && (await readWhole(path))
    if (!system) continue
    const extra = NODE_EXTRA_CA_CERTS && (await readWhole(NODE_EXTRA_CA_CERTS))
    return extra ? [system, extra] : [system]
  }
  return []
}

/** Adds the passphrase if the key needs one. Helpers know it by the URL `cert:///PATH`. */
async function unlock(context: Context, identity: TlsOptions, path: string): Promise<TlsOptions> {
  let problem = problemWith(identity)
  if (problem === undefined) return identity
  if (/decrypt|mac verify|password|interrupted/i.test(problem)) {
    const { Keyring } = await import('../../transport/auth/keyring.js')
    const url = new URL(`cert:///${encodeURIComponent(path)}`)
    const surroundings = { signal: context.signal, limits: defaultLimits }
    const offer = await new Keyring(url, credentialSources(context.config, url), surroundings).find()
    const passphrase = offer && 'username' in offer.credentials ? offer.credentials.password : ''
    const worked = problemWith({ ...identity, passphrase }) === undefined
    await offer?.settle?.(worked)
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
