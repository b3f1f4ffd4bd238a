// Sends and receives the content of objects. See git-lfs's docs/api/basic-transfers.md.
import { GitError } from '../../errors.js'
import type { Limits } from '../../limits.js'
import type { LfsObject, LfsStore } from '../../store/lfs-store.js'
import { checkObjectSize } from '../objects/messages.js'
import { verified } from '../objects/verify.js'

export interface LfsResponse {
  status: number
  headers: Record<string, string>
  body?: AsyncIterable<Buffer> | Iterable<Buffer>
}

interface TransferContext {
  store: LfsStore
  limits: Limits
  signal: AbortSignal
}

export async function receiveObject(
  object: LfsObject,
  body: AsyncIterable<Buffer>,
  { store, limits, signal }: TransferContext,
): Promise<LfsResponse> {
  checkObjectSize(limits, object)
  await store.write(object, () => verified(object, body), signal)
  return { status: 200, headers: { 'content-length': '0' } }
}

/** `range` is the request's Range header. */
export async function sendObject(
  object: LfsObject,
  range: string | undefined,
  { store, signal }: TransferContext,
): Promise<LfsResponse> {
  const { oid, size } = object
  if ((await store.missing([object], signal)).length > 0)
    throw new GitError('MISSING_OBJECT', `the LFS object ${oid} does not exist`)
  const part = parseRange(range, size)
  const { start, end } = part ?? { start: 0, end: size }
  if (part && start >= end) return { status: 416, headers: { 'content-range': `bytes */${size}` } }
  return {
    status: part ? 206 : 200,
    headers: {
      'content-type': 'application/octet-stream',
      'content-length': String(end - start),
      'accept-ranges': 'bytes',
      ...(part && { 'content-range': `bytes ${start}-${end - 1}/${size}` }),
    },
    body: store.read(object, { start, end, signal }),
  }
}

/** Anything but one valid range is ignored, as RFC 9110, section 14.2, allows. */
function parseRange(header = '', size: number): { start: number; end: number } | undefined {
  const [, first = '', last = ''] = /^bytes=(\d*)-(\d*)$/i.exec(header) ?? []
  if (!first) return last ? { start: Math.max(0, size - Number(last)), end: size } : undefined
  if (last && Number(last) < Number(first)) return undefined
  return { start: Number(first), end: last ? Math.min(Number(last) + 1, size) : size }
}
