// Connects the LFS server of lib/lfs/server to the dispatcher, and to an HTTP request.
import { GitError } from '../../errors.js'
import { lfsStoreOf } from '../../lfs/objects/disk-store.js'
import { MEDIA_TYPE } from '../../lfs/objects/messages.js'
import { answerBatch, type BatchRequest, readBatchRequest } from '../../lfs/server/batch.js'
import { type LfsResponse, receiveObject, sendObject } from '../../lfs/server/transfers.js'
import type { Limits } from '../../limits.js'
import type { Repository } from '../../store/repository.js'
import { attempt } from '../../util/callbacks.js'
import { refusalMessage, type ServiceDispatcher } from '../dispatcher.js'
import { LfsExchange } from './lfs-exchange.js'
import type { LfsRoute, LfsServerOptions } from './lfs-route.js'
import { headersByStatus, type HttpReply, statusByErrorCode } from './reply.js'
import { checkBodyUnread, type HttpAccess, type HttpRequest } from './request.js'

/** An object is a user's file, so a browser must not guess its type, nor a shared cache keep it. */
const COMMON_HEADERS = {
  'cache-control': 'private, no-cache, no-transform',
  'x-content-type-options': 'nosniff',
}

interface LfsServer<R> {
  dispatcher: ServiceDispatcher<HttpAccess<R>>
  authorize: (access: HttpAccess<R>) => Promise<void>
  options: LfsServerOptions<R>
}

export async function serveLfs<R>(
  { dispatcher, authorize, options }: LfsServer<R>,
  { access, object, isLocks }: LfsRoute<R>,
  request: HttpRequest,
  reply: HttpReply,
): Promise<void> {
  // See git-lfs's docs/api/locking.md: after a 404, git-lfs pushes without verifying locks.
  if (isLocks) {
    sendError(reply, 404, 'this server does not support locking')
    return
  }
  const exchange = new LfsExchange(request, reply, dispatcher.timeout)
  let batch: BatchRequest | undefined

  async function answer(repo: Repository, limits: Limits): Promise<LfsResponse> {
    const context = { store: await lfsStoreOf(repo), limits, signal: exchange.signal }
    if (object && access.lfs === 'upload') return receiveObject(object, exchange.body(), context)
    if (object) return sendObject(object, request.header('range'), context)
    const links = { ...(await linksFor(access, request, options)), presign: options.presign }
    const message = await answerBatch(batch as BatchRequest, { ...context, ...links })
    const body = [Buffer.from(JSON.stringify(message))]
    return { status: 200, headers: { 'content-type': MEDIA_TYPE }, body }
  }

  await dispatcher.run(
    {
      access,
      // Only the body says whether a batch request counts as a fetch or as a push.
      async prepare() {
        if (access.lfs !== 'download') checkBodyUnread(request)
        if (object) return
        batch = await readBatchRequest(exchange.body(), dispatcher.limits)
        if (batch.operation === 'upload') access.service = 'git-receive-pack'
      },
      // git-lfs adds `.git` to a URL that lacks it.
      otherName: /[^/]\.git$/.test(access.name) ? access.name.slice(0, -'.git'.length) : undefined,
      authorize: () => authorize(access),
      refuse: (error) => refuse(reply, error),
    },
    async (repo) => {
      const response = await answer(repo, await dispatcher.limitsFor(repo, access))
      await exchange.respond({ ...response, headers: { ...response.headers, ...COMMON_HEADERS } })
      return undefined
    },
  )
  exchange.close()
}

/** The base of the links in a batch response, and the credentials that go with them. */
async function linksFor<R>(
  access: HttpAccess<R>,
  request: HttpRequest,
  { url }: LfsServerOptions<R>,
): Promise<{ endpoint: string; authorization?: string }> {
  const given = url && String(await attempt("the 'lfs.url' function", () => url(access)))
  const endpoint = given ? `${given.replace(/\/$/, '')}/info/lfs` : requestedEndpoint(request)
  // Behind a proxy that does not report its TLS, an http link would expose the credentials.
  const isSafe = given !== undefined || endpoint.startsWith('https:')
  return { endpoint, authorization: isSafe ? request.header('authorization') : undefined }
}

/** A client can forge these headers, but it then misleads only itself. */
function requestedEndpoint(request: HttpRequest): string {
  const forwarded = (name: string): string | undefined =>
    request.header(`x-forwarded-${name}`)?.split(',')[0].trim()
  const { isSecure, host, path } = request.location()
  const scheme = isSecure || forwarded('proto') === 'https' ? 'https' : 'http'
  const prefix = forwarded('prefix')?.replace(/\/$/, '') ?? ''
  const batchUrl = `${scheme}://${forwarded('host') ?? host}${prefix}${path.split('?')[0]}`
  if (URL.canParse(batchUrl)) return batchUrl.replace(/\/objects\/batch$/, '')
  throw new GitError('PROTOCOL_ERROR', 'the request has no valid Host header')
}

function refuse(reply: HttpReply, error: GitError): void {
  if (reply.isHeadSent()) reply.body.destroy()
  else if (error.code === 'INVALID_OBJECT') sendError(reply, 422, error.message)
  else if (error.code === 'MISSING_OBJECT') sendError(reply, 404, error.message)
  else sendError(reply, statusByErrorCode[error.code] ?? 500, refusalMessage(error))
}

function sendError(reply: HttpReply, status: number, message: string): void {
  const body = JSON.stringify({ message })
  reply.setHead(status, {
    ...headersByStatus[status],
    ...(status === 401 && { 'lfs-authenticate': 'Basic realm="git"' }),
    'content-type': MEDIA_TYPE,
    'content-length': String(Buffer.byteLength(body)),
    ...COMMON_HEADERS,
  })
  reply.body.end(body)
}
