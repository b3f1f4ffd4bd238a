// Answers requests to the batch API. See git-lfs's docs/api/batch.md.
import { GitError } from '../../errors.js'
import { checkLimit, limitExceeded, type Limits } from '../../limits.js'
import type { LfsObject, LfsStore } from '../../store/lfs-store.js'
import {
  BATCH_LENGTH,
  type Fields,
  fieldsOf,
  isLfsObject,
  type Operation,
  readJson,
} from '../objects/messages.js'

const PRESIGNED_SECONDS = 3600

export interface BatchRequest {
  operation: Operation
  objects: Fields[]
  isSha256: boolean
}

export interface BatchContext {
  store: LfsStore
  limits: Limits
  signal: AbortSignal
  /** The absolute URL that ends in `/info/lfs`. */
  endpoint: string
  /** The Authorization header with which the client is to follow links to this server. */
  authorization?: string
  presign?: boolean
}

export async function readBatchRequest(
  body: AsyncIterable<Buffer>,
  limits: Limits,
): Promise<BatchRequest> {
  const message = await readJson(body, limits, 'the batch request')
  const { operation, objects, transfers, hash_algo: algorithm } = message
  if ((operation !== 'download' && operation !== 'upload') || !Array.isArray(objects)) {
    const advice = "'operation' must be 'download' or 'upload', and 'objects' a list"
    throw new GitError('PROTOCOL_ERROR', `the batch request is malformed; ${advice}`)
  }
  if (Array.isArray(transfers) && transfers.length > 0 && !transfers.includes('basic'))
    throw new GitError('PROTOCOL_ERROR', "this server has only the 'basic' transfer")
  checkLimit(limits, 'lfsBatchObjects', objects.length, 'objects in a batch request')
  const isSha256 = !algorithm || algorithm === 'sha256'
  return { operation, objects: objects.map(fieldsOf), isSha256 }
}

export async function answerBatch(request: BatchRequest, context: BatchContext): Promise<object> {
  const { store, limits, signal } = context
  const objects: object[] = []
  const valid: LfsObject[] = []
  for (const fields of request.objects) {
    const error = refusalOf(fields, request, limits)
    const object = { oid: fields.oid, size: fields.size } as LfsObject
    if (!error) valid.push(object)
    else objects.push({ ...withoutOddFields(fields), error })
  }
  for (let at = 0; at < valid.length; at += BATCH_LENGTH) {
    const batch = valid.slice(at, at + BATCH_LENGTH)
    const missing = new Set(await store.missing(batch, signal))
    for (const object of batch) {
      const answer = await answerFor(object, missing.has(object), request.operation, context)
      objects.push({ ...object, ...answer })
    }
  }
  return { transfer: 'basic', objects, hash_algo: 'sha256' }
}

/** A deeply nested value can be parsed, but not formatted again. */
function withoutOddFields({ oid, size }: Fields): LfsObject {
  return { oid: typeof oid === 'string' ? oid : '', size: typeof size === 'number' ? size : 0 }
}

function refusalOf(
  fields: Fields,
  { operation, isSha256 }: BatchRequest,
  limits: Limits,
): { code: number; message: string } | undefined {
  if (!isSha256) return { code: 409, message: 'the hash algorithm must be sha256' }
  if (!isLfsObject(fields))
    return { code: 422, message: 'an object needs a SHA-256 in lower-case hex, and a size' }
  if (operation === 'download' || Number(fields.size) <= limits.lfsObjectBytes) return undefined
  const { message } = limitExceeded(limits, 'lfsObjectBytes', 'bytes in an LFS object')
  return { code: 422, message }
}

async function answerFor(
  object: LfsObject,
  isMissing: boolean,
  operation: Operation,
  { store, endpoint, authorization, presign }: BatchContext,
): Promise<object> {
  if (operation === 'upload' && !isMissing) return {}
  if (operation === 'download') {
    if (isMissing) return { error: { code: 404, message: 'the object does not exist' } }
    const href = presign && (await store.url?.(object, PRESIGNED_SECONDS * 1000))
    if (href)
      return { authenticated: true, actions: { download: { href, expires_in: PRESIGNED_SECONDS } } }
  }
  const href = `${endpoint}/objects/${object.oid}/${object.size}`
  if (!authorization) return { actions: { [operation]: { href } } }
  const header = { Authorization: authorization }
  return { authenticated: true, actions: { [operation]: { href, header } } }
}
