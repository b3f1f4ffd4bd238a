// Uploads to S3: one PUT for a small blob, and a multipart upload for a large one.
import { createHash, randomUUID } from 'node:crypto'
import { GitError } from '../../errors.js'
import { MiB } from '../../limits.js'
import { ignore } from '../../util/callbacks.js'
import type { BlobPutOptions } from '../blob-store.js'
import {
  type Bucket,
  metadataOf,
  s3ErrorCode,
  type S3RequestOptions,
  sendS3Request,
} from './request.js'
import type * as Sdk from '@aws-sdk/client-s3'

const MIN_PART_BYTES = 8 * MiB
const MAX_PARTS = 10_000
/** Parts are sent concurrently up to this many bytes. A larger part is sent alone. */
const BYTES_IN_FLIGHT = 3 * MIN_PART_BYTES
/** How long a cancelled upload may take to remove its parts. */
const CLEANUP_MS = 2000

/** One PUT. `input` may hold conditions. */
export function putObject(
  bucket: Bucket,
  input: Omit<Sdk.PutObjectCommandInput, 'Bucket'> & { Body: Buffer },
  options: S3RequestOptions,
): Promise<Sdk.PutObjectCommandOutput> {
  return withChecksum(bucket, input.Body, (ContentMD5) =>
    sendS3Request(
      bucket,
      (s3) => new s3.PutObjectCommand({ ...input, Bucket: bucket.name, ContentMD5 }),
      {
        ...options,
        uploadBytes: input.Body.length,
      },
    ),
  )
}

/** Stores a blob of any size, whole or not at all. */
export async function uploadBlob(
  bucket: Bucket,
  Key: string,
  content: AsyncIterable<Buffer> | Iterable<Buffer>,
  { size = 0, signal }: BlobPutOptions,
): Promise<void> {
  // R2 needs all parts but the last to be equal, so their size is chosen before the first is sent.
  const partBytes = Math.max(MIN_PART_BYTES, Math.ceil(size / MAX_PARTS / MiB) * MiB)
  const parts = inParts(content, partBytes)
  try {
    const { value: Body = Buffer.alloc(0) } = await parts.next()
    if (Body.length < partBytes) await putObject(bucket, { Key, Body }, { signal })
    else await uploadParts(bucket, Key, Body, parts, signal)
  } finally {
    await parts.return(undefined)
  }
}

/**
 * A bucket with Object Lock refuses an upload that has no checksum. MD5 is the one that every such
 * service supports. It is sent only on demand: R2 refuses it beside a checksum of the SDK's.
 */
async function withChecksum<T>(
  bucket: Bucket,
  body: Buffer,
  send: (md5?: string) => Promise<T>,
): Promise<T> {
  if (!bucket.needsMd5) {
    try {
      return await send()
    } catch (error) {
      const requiresMd5 =
        metadataOf(error).httpStatusCode === 400 && /content-?md5/i.test(String(error))
      if (!requiresMd5) throw error
      bucket.needsMd5 = true
    }
  }
  return send(createHash('md5').update(body).digest('base64'))
}

async function uploadParts(
  bucket: Bucket,
  Key: string,
  first: Buffer,
  rest: AsyncIterable<Buffer>,
  signal?: AbortSignal,
): Promise<void> {
  const object = { Bucket: bucket.name, Key }
  // If the SDK adds a checksum to each part, the upload must declare it and list it at the end.
  const checksums = await sendsChecksums(bucket)
  const declared = checksums ? ({ ChecksumAlgorithm: 'CRC32' } as const) : {}
  const Metadata = { upload: randomUUID() }
  const { UploadId } = await sendS3Request(
    bucket,
    (s3) => new s3.CreateMultipartUploadCommand({ ...object, ...declared, Metadata }),
    { signal },
  )
  const target = { ...object, UploadId }
  const sent: Promise<Sdk.CompletedPart>[] = []

  async function sendPart(Body: Buffer, PartNumber: number): Promise<Sdk.CompletedPart> {
    const input = { ...target, ...declared, PartNumber, Body }
    const { ETag, ChecksumCRC32 } = await withChecksum(bucket, Body, (ContentMD5) =>
      sendS3Request(bucket, (s3) => new s3.UploadPartCommand({ ...input, ContentMD5 }), {
        signal,
        uploadBytes: Body.length,
      }),
    )
    return { PartNumber, ETag, ...(checksums && { ChecksumCRC32 }) }
  }

  function startPart(body: Buffer): void {
    if (sent.length === MAX_PARTS) {
      const problem = `'${Key}' needs more than ${MAX_PARTS} parts of ${first.length} bytes`
      throw new GitError('LIMIT_EXCEEDED', `${problem}; pass its 'size' to put()`)
    }
    const part = sendPart(body, sent.length + 1)
    part.catch(ignore)
    sent.push(part)
  }

  async function complete(Parts: Sdk.CompletedPart[]): Promise<void> {
    const input = { ...target, MultipartUpload: { Parts } }
    const options = { signal, uploadBytes: Parts.length * first.length }
    try {
      await sendS3Request(bucket, (s3) => new s3.CompleteMultipartUploadCommand(input), options)
    } catch (error) {
      // A repeat gets this answer if the first attempt succeeded and its reply was lost.
      if (s3ErrorCode(error) !== 'NoSuchUpload') throw error
      const head = sendS3Request(bucket, (s3) => new s3.HeadObjectCommand(object), { signal })
      const stored = await head.catch(() => null)
      if (stored?.Metadata?.upload !== Metadata.upload) throw error
    }
  }

  try {
    const partsAtOnce = Math.max(1, Math.floor(BYTES_IN_FLIGHT / first.length))
    startPart(first)
    for await (const part of rest) {
      await sent.at(-partsAtOnce)
      startPart(part)
    }
    await complete(await Promise.all(sent))
  } catch (error) {
    await Promise.allSettled(sent)
    const cleanup = { signal: signal?.aborted ? AbortSignal.timeout(CLEANUP_MS) : signal }
    await sendS3Request(bucket, (s3) => new s3.AbortMultipartUploadCommand(target), cleanup).catch(
      ignore,
    )
    throw error
  }
}

async function sendsChecksums({ client }: Bucket): Promise<boolean> {
  // Older versions of the SDK lack this setting, and send none.
  const config: Partial<Sdk.S3ClientResolvedConfig> = client.config ?? {}
  return (await config.requestChecksumCalculation?.()) === 'WHEN_SUPPORTED'
}

/** Buffers, unlike streams, can be signed and sent again. */
async function* inParts(
  content: AsyncIterable<Buffer> | Iterable<Buffer>,
  partBytes: number,
): AsyncGenerator<Buffer, undefined> {
  const pieces: Buffer[] = []
  let buffered = 0
  for await (let piece of content) {
    while (buffered + piece.length >= partBytes) {
      pieces.push(piece.subarray(0, partBytes - buffered))
      piece = piece.subarray(partBytes - buffered)
      buffered = 0
      yield Buffer.concat(pieces.splice(0))
    }
    pieces.push(piece)
    buffered += piece.length
  }
  if (buffered > 0) yield Buffer.concat(pieces)
}
