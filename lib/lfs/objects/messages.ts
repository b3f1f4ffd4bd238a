// What the client and the server of the batch API share. See git-lfs's docs/api/batch.md.
import { GitError } from '../../errors.js'
import { checkLimit, type Limits, MiB } from '../../limits.js'
import type { LfsObject } from '../../store/lfs-store.js'

export const MEDIA_TYPE = 'application/vnd.git-lfs+json'
/** The objects in one request, as git-lfs sends them. */
export const BATCH_LENGTH = 100

/** The chunks of a larger object are freed as soon as they have been written. */
export const LARGE_OBJECT_BYTES = 16 * MiB

export type Operation = 'download' | 'upload'

/** A parsed JSON object from a peer. Any member may be absent, or of any type. */
export type Fields = Partial<Record<string, unknown>>

export function fieldsOf(value: unknown): Fields {
  return typeof value === 'object' && value !== null ? value : {}
}

export function isLfsObject({ oid, size }: Fields | LfsObject): boolean {
  const isOid = typeof oid === 'string' && /^[0-9a-f]{64}$/.test(oid)
  return isOid && Number.isSafeInteger(size) && Number(size) >= 0
}

export function checkObjectSize(limits: Limits, { oid, size }: LfsObject): void {
  checkLimit(limits, 'lfsObjectBytes', size, `bytes in the LFS object ${oid}`)
}

/** `what` names the message in errors. They do not quote it, since it may hold a token. */
export async function readJson(
  body: AsyncIterable<Buffer>,
  limits: Limits,
  what: string,
): Promise<Fields> {
  const chunks: Buffer[] = []
  let bytes = 0
  for await (const chunk of body) {
    bytes += chunk.length
    checkLimit(limits, 'lfsMessageBytes', bytes, `bytes in ${what}`)
    chunks.push(chunk)
  }
  try {
    return fieldsOf(JSON.parse(Buffer.concat(chunks).toString()))
  } catch {
    throw new GitError('PROTOCOL_ERROR', `${what} is not valid JSON`)
  }
}
