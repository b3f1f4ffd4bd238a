// Recognizes the requests of Git LFS. See git-lfs's docs/api/server-discovery.md.
import type { LfsObject } from '../../store/lfs-store.js'
import { accessOf, type HttpAccess, type HttpRequest } from './request.js'

/** The settings of a handler's `lfs` option. `R` is the type of `access.request`. */
export interface LfsServerOptions<R> {
  /**
   * Returns the URL at which clients reach a repository, for the links to its objects. By default
   * it is taken from the request, and its `X-Forwarded-Proto`, `-Host` and `-Prefix` headers.
   */
  url?: (access: HttpAccess<R>) => string | URL | Promise<string | URL>
  /** Lets clients download from a blob store directly, by URLs that work for an hour. */
  presign?: boolean
}

/** @internal */
export interface LfsRoute<R> {
  access: HttpAccess<R>
  /** The object to upload or download. */
  object?: LfsObject
  isLocks?: boolean
}

const ENDPOINT = '/info/lfs/'
const OBJECT_PATH = /^objects\/([0-9a-f]{64})\/(\d{1,15})$/

/** @internal Returns undefined for any other request. */
export function parseLfsRequest<R>(message: HttpRequest, request: R): LfsRoute<R> | undefined {
  const { method } = message
  const [path] = message.url.split('?')
  const at = path.lastIndexOf(ENDPOINT)
  if (at < 0) return undefined
  const rest = path.slice(at + ENDPOINT.length)
  const service = method === 'PUT' ? 'git-receive-pack' : 'git-upload-pack'
  const access = accessOf(message, request, path.slice(0, at), service)
  if (/^locks(?:\/|$)/.test(rest)) return { access, isLocks: true }
  if (rest === 'objects/batch' && method === 'POST') return { access: { ...access, lfs: 'batch' } }
  const match = OBJECT_PATH.exec(rest)
  if (!match || !['GET', 'HEAD', 'PUT'].includes(method)) return undefined
  return {
    access: { ...access, lfs: method === 'PUT' ? 'upload' : 'download' },
    object: { oid: match[1], size: Number(match[2]) },
  }
}
