import { GitError } from '../../errors.js'
import { checkTimeout } from '../../util/idle-timeout.js'
import type { BlobRange, BlobRequestOptions, BlobStore, StoredBlob } from '../blob-store.js'
import { presign } from './presign.js'
import { type Bucket, metadataOf, s3ErrorCode, sendS3Request } from './request.js'
import { putObject, uploadBlob } from './upload.js'

const TIMEOUT_MS = 60_000
const CEPH_REQUEST_ID = /^tx[0-9a-f]{21}-[0-9a-f]{10}-/

/** The options of `s3Store`. */
export interface S3StoreOptions {
  /** An `S3Client` of `@aws-sdk/client-s3`. The store never destroys it. */
  client: {
    /** Sends one request to S3. */
    send(command: never): Promise<unknown>
  }
  /** The name of the bucket. */
  bucket: string
  /** Milliseconds for which a request may make no progress: 60,000 by default, 0 for no limit. */
  timeout?: number
}

/**
 * Returns a store for a bucket of Amazon S3, or of any service with its API and conditional writes.
 * Throws `INVALID_ARGUMENT` if an option is missing or wrong.
 *
 * @example
 * const store = s3Store({ client: new S3Client(), bucket: 'my-bucket' })
 */
export function s3Store(options: S3StoreOptions): BlobStore {
  const { client, bucket: name } = options as { client?: Bucket['client']; bucket?: string }
  const { timeout = TIMEOUT_MS } = options
  if (typeof client?.send !== 'function' || !name) {
    throw new GitError('INVALID_ARGUMENT', 's3Store needs { client: an S3Client, bucket: a name }')
  }
  checkTimeout(timeout)
  const bucket: Bucket = { client, name, timeout }

  return {
    location: `s3://${name}/`,
    get: (key, range, { signal } = {}) => download(bucket, key, range, signal),
    put: (key, content, putOptions = {}) => uploadBlob(bucket, key, content, putOptions),
    swap: conditionalWriter(bucket),
    url: (key, { lifetime }) => presign(bucket, key, lifetime),

    async *list(Prefix, { signal } = {}) {
      let ContinuationToken: string | undefined
      do {
        const input = { Bucket: name, Prefix, ContinuationToken }
        const page = await sendS3Request(bucket, (s3) => new s3.ListObjectsV2Command(input), {
          signal,
        })
        for (const { Key: key, LastModified } of page.Contents ?? []) {
          if (key && LastModified) yield { key, time: LastModified.getTime() }
        }
        ContinuationToken = page.NextContinuationToken
      } while (ContinuationToken)
    },

    async delete(Key, { signal } = {}) {
      await sendS3Request(bucket, (s3) => new s3.DeleteObjectCommand({ Bucket: name, Key }), {
        signal,
      })
    },
  }
}

async function download(
  bucket: Bucket,
  Key: string,
  range: BlobRange | undefined,
  signal: AbortSignal | undefined,
): Promise<StoredBlob | null> {
  const Range = range && `bytes=${range.offset}-${range.offset + range.length - 1}`
  const input = { Bucket: bucket.name, Key, Range }
  try {
    const { data, ETag } = await sendS3Request(bucket, (s3) => new s3.GetObjectCommand(input), {
      signal,
    })
    return { data, version: versionOf(ETag) }
  } catch (error) {
    if (s3ErrorCode(error) === 'NoSuchKey') return null
    throw error
  }
}

/**
 * Returns `swap` for a bucket. RFC 9110, section 13.1.1, puts the ETag of `If-Match` in quotes, and
 * R2 demands them, but Ceph matches only an ETag without them. The first form with which a write
 * succeeds is used from then on, so the check of conditional writes tests that same form.
 */
function conditionalWriter(bucket: Bucket): BlobStore['swap'] {
  let usesQuotes: boolean | undefined
  /** Only decides which form is tried first. */
  let looksLikeCeph = false

  return async (Key, Body, version, { signal }: BlobRequestOptions = {}) => {
    /** The new version, or the error by which the store refused the write. */
    async function write(quotes: boolean): Promise<string | Error> {
      const tag = quotes ? `"${version}"` : `${version}`
      const input = { Key, Body, ...(version === null ? { IfNoneMatch: '*' } : { IfMatch: tag }) }
      try {
        const { ETag, $metadata } = await putObject(bucket, input, { signal, isConditional: true })
        looksLikeCeph = CEPH_REQUEST_ID.test($metadata.requestId ?? '')
        if (version !== null) usesQuotes ??= quotes
        return versionOf(ETag)
      } catch (error) {
        if (isUnmetCondition(error) || mayBeWrongForm(error)) return error as Error
        throw error
      }
    }

    const mayTryBoth = version !== null && usesQuotes === undefined
    const quotes = usesQuotes ?? !looksLikeCeph
    const first = await write(quotes)
    if (typeof first === 'string') return first
    // A store may ignore the form that it cannot parse, so an unmet condition is never sent in it.
    const triesOther =
      mayTryBoth &&
      mayBeWrongForm(first) &&
      (await download(bucket, Key, undefined, signal))?.version === version
    const last = triesOther ? await write(!quotes) : first
    if (typeof last === 'string') return last
    if (!isUnmetCondition(last)) throw last
    // If the SDK repeated the request, the repeat may have been refused because the first was stored.
    if ([first, last].some((error) => (metadataOf(error).attempts ?? 1) > 1)) throw last
    return null
  }
}

function isUnmetCondition(error: unknown): boolean {
  const { httpStatusCode: status } = metadataOf(error)
  return status === 412 || status === 409 || s3ErrorCode(error) === 'NoSuchKey'
}

function mayBeWrongForm(error: unknown): boolean {
  const { httpStatusCode: status } = metadataOf(error)
  return status === 412 || status === 400
}

const versionOf = (tag = ''): string => tag.replaceAll('"', '')
