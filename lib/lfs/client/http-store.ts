// An LFS server as a store. See git-lfs's docs/api/basic-transfers.md.
import { setTimeout as sleep } from 'node:timers/promises'
import { GitError, throwIfAborted } from '../../errors.js'
import { checkLimit, type Limits } from '../../limits.js'
import type { LfsObject, LfsReadOptions, LfsStore } from '../../store/lfs-store.js'
import { backoff, type HttpResponse } from '../../transport/http/response.js'
import { ignore } from '../../util/callbacks.js'
import { markDisposable } from '../../util/disposable-chunks.js'
import { Mutex } from '../../util/mutex.js'
import { missingObjectsError } from '../objects/copy.js'
import { BATCH_LENGTH, LARGE_OBJECT_BYTES, type Operation } from '../objects/messages.js'
import { type Action, isExpired } from './action.js'
import { type Links, requestLinks } from './batch-api.js'
import { type LfsHttpClient, StatusError } from './http-client.js'

const KEPT_LINKS = 4 * BATCH_LENGTH
/** `HttpSession` repeats a request after a 429 or a 503 itself. */
const TEMPORARY_STATUSES = [408, 500, 502, 504]
/** S3 answers 400 or 403 to a link that has expired. */
const EXPIRED_STATUSES = [400, 401, 403]

export interface HttpStoreOptions {
  location: string
  operation: Operation
  limits: Limits
  /** Returns the API's URL and headers. It is called again when they have expired. */
  authenticate: (signal?: AbortSignal) => Promise<Action>
  /** Returns a client for the API's origin. */
  connect: (url: URL) => Promise<LfsHttpClient>
}

interface Connection {
  api: Action
  client: LfsHttpClient
}

const keyOf = ({ oid, size }: LfsObject): string => `${oid} ${size}`

/** It can only read, or only write, as its `operation` says. */
export class HttpLfsStore implements LfsStore {
  readonly location: string
  /** The links of the latest batches, oldest first. */
  readonly #links = new Map<string, Links & { client: LfsHttpClient }>()
  readonly #clients = new Map<string, LfsHttpClient>()
  readonly #mutex = new Mutex()
  #connection?: Connection

  constructor(private readonly options: HttpStoreOptions) {
    this.location = options.location
  }

  async missing(objects: readonly LfsObject[], signal?: AbortSignal): Promise<LfsObject[]> {
    if (objects.length === 0) return []
    for (let failures = 0; ; failures++) {
      try {
        await this.#requestLinks(objects, signal)
        break
      } catch (error) {
        await this.#pauseOrThrow(error, failures, { signal })
      }
    }
    const isUpload = this.options.operation === 'upload'
    return objects.filter((object) => this.#links.has(keyOf(object)) === isUpload)
  }

  /** After a failure it resumes where it was, with a new link. */
  async *read(object: LfsObject, { signal }: LfsReadOptions = {}): AsyncGenerator<Buffer> {
    let offset = 0
    for (let failures = 0; object.size > 0; failures++) {
      const links = await this.#linksTo(object, failures > 0 || offset > 0, signal)
      if (!links) throw missingObjectsError(this, [object], 'it has just been removed')
      const start = offset
      try {
        for await (const chunk of download(links.client, links.transfer, object, {
          start,
          signal,
        })) {
          offset += chunk.length
          yield chunk
        }
        return
      } catch (error) {
        if (offset > start) failures = 0
        await this.#pauseOrThrow(error, failures, { signal, isLink: true })
        if (offset >= object.size) return
      }
    }
  }

  async write(
    object: LfsObject,
    open: () => AsyncIterable<Buffer>,
    signal?: AbortSignal,
  ): Promise<void> {
    const what = `the LFS object ${object.oid}`
    const sourceErrors: unknown[] = []
    async function* content(): AsyncGenerator<Buffer> {
      try {
        yield* open()
      } catch (error) {
        sourceErrors.push(error)
        throw error
      }
    }
    for (let failures = 0; ; failures++) {
      const links = await this.#linksTo(object, failures > 0, signal)
      if (!links) return
      const { client, transfer, verify } = links
      try {
        const headers = { 'content-type': 'application/octet-stream' }
        const body = { size: object.size, open: content }
        await this.#discard(client.send(transfer, { what, headers, body, signal }))
        if (verify)
          await this.#discard(client.post(verify, object, { what: `the check of ${what}`, signal }))
        return
      } catch (error) {
        // The source has had its own retries.
        if (sourceErrors.includes(error)) throw error
        await this.#pauseOrThrow(error, failures, { signal, isLink: true })
      }
    }
  }

  close(): void {
    for (const client of this.#clients.values()) client.close()
  }

  async #linksTo(
    object: LfsObject,
    mustRenew: boolean,
    signal?: AbortSignal,
  ): Promise<(Links & { client: LfsHttpClient }) | undefined> {
    const known = this.#links.get(keyOf(object))
    if (known && !mustRenew && !isExpired(known.transfer)) return known
    await this.missing([object], signal)
    return this.#links.get(keyOf(object))
  }

  async #requestLinks(objects: readonly LfsObject[], signal?: AbortSignal): Promise<void> {
    const { operation } = this.options
    const request = ({ client, api }: Connection): Promise<(Links | undefined)[]> =>
      requestLinks(client, api, { operation, objects, signal })
    const earlier = this.#connection
    let connection = await this.#connect(undefined, signal)
    const all = await request(connection).catch(async (error: unknown) => {
      // A token from an earlier `git-lfs-authenticate` may have expired without notice.
      const isRefused = error instanceof GitError && error.code === 'AUTH_FAILED'
      if (!isRefused || connection !== earlier || !connection.api.isAuthenticated) throw error
      connection = await this.#connect(connection, signal)
      return request(connection)
    })
    for (const key of this.#links.keys()) if (this.#links.size > KEPT_LINKS) this.#links.delete(key)
    for (const [index, links] of all.entries()) {
      const key = keyOf(objects[index])
      this.#links.delete(key)
      if (links) this.#links.set(key, { ...links, client: connection.client })
    }
  }

  #connect(refused: Connection | undefined, signal?: AbortSignal): Promise<Connection> {
    return this.#mutex.run(async () => {
      const current = this.#connection
      if (current && current !== refused && !isExpired(current.api)) return current
      const api = await this.options.authenticate(signal)
      const client = this.#clients.get(api.url.origin) ?? (await this.options.connect(api.url))
      this.#clients.set(api.url.origin, client)
      this.#connection = { api, client }
      return this.#connection
    })
  }

  /** Returns if the request is to be repeated. */
  async #pauseOrThrow(
    error: unknown,
    failures: number,
    { signal, isLink }: { signal?: AbortSignal; isLink?: boolean },
  ): Promise<void> {
    const { limits } = this.options
    const status = error instanceof StatusError ? error.status : 0
    const mayBeExpired = Boolean(isLink) && EXPIRED_STATUSES.includes(status)
    const isTemporary = TEMPORARY_STATUSES.includes(status) || isBrokenConnection(error)
    if (failures >= limits.retries || !(mayBeExpired || isTemporary)) throw error
    if (isTemporary) await sleep(backoff(failures, limits), null, { signal }).catch(ignore)
    throwIfAborted(signal)
  }

  /** Reads a body to its end, so that its connection can be used again. */
  async #discard(body: AsyncIterable<Buffer>): Promise<void> {
    let bytes = 0
    for await (const { length } of body) {
      bytes += length
      checkLimit(this.options.limits, 'lfsMessageBytes', bytes, 'bytes in the answer to an upload')
    }
  }
}

/** A failure of ssh has a GitError as its cause, and is not repeated: ssh may prompt each time. */
function isBrokenConnection(error: unknown): boolean {
  if (!(error instanceof GitError) || error.cause instanceof GitError) return false
  return error.code === 'CONNECTION_FAILED' || error.code === 'CONNECTION_CLOSED'
}

async function* download(
  client: LfsHttpClient,
  link: Action,
  { oid, size }: LfsObject,
  { start, signal }: { start: number; signal?: AbortSignal },
): AsyncGenerator<Buffer> {
  const what = `the LFS object ${oid}`
  const headers = { 'accept-encoding': 'identity', ...(start > 0 && { range: `bytes=${start}-` }) }
  let toSkip = 0
  function onResponse({ status, message }: HttpResponse): void {
    // A server may ignore the range, and send everything.
    const first =
      status === 206 ? /^bytes (\d+)-/.exec(message.headers['content-range'] ?? '')?.[1] : 0
    toSkip = start - Number(first)
    if (!(toSkip >= 0))
      throw new GitError('PROTOCOL_ERROR', `${link.url.origin} sent the wrong range of ${what}`)
  }
  for await (const chunk of client.send(link, { what, headers, signal, onResponse })) {
    const wanted = chunk.subarray(toSkip)
    toSkip = Math.max(0, toSkip - chunk.length)
    if (wanted.length > 0) yield size > LARGE_OBJECT_BYTES ? markDisposable(wanted) : wanted
  }
}
