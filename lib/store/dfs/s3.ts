import type * as Sdk from '@aws-sdk/client-s3'
import { GitError, isError, systemCode } from '../../errors.js'
import { defaultLimits } from '../../limits.js'
import { ignore } from '../../stream/callbacks.js'
import type { BlobStore } from './blob-store.js'

const PART_BYTES = 8 * 1024 * 1024
/** An upload may have 10,000 parts, so they grow after every so many. */
const PARTS_OF_ONE_SIZE = 400
const PARTS_AT_ONCE = 3

type Client = Pick<Sdk.S3Client, 'send'>

export interface S3StoreOptions {
  /** An `S3Client` of `@aws-sdk/client-s3`. It stays yours to destroy. */
  client: { send(command: never): Promise<unknown> }
  bucket: string
}

/** A bucket of Amazon S3, or of any service that has its API and its conditional writes. */
export function s3Store(options: S3StoreOptions): BlobStore {
  const { client: given, bucket: Bucket } = options as { client?: Client; bucket?: string }
  if (typeof given?.send !== 'function' || !Bucket) {
    throw new GitError('INVALID_ARGUMENT', 's3Store needs { client: an S3Client, bucket: a name }')
  }
  const client: Client = { send: (command: never) => given.send(command).catch(explain) }

  return {
    location: `s3://${Bucket}/`,

    async get(Key, range) {
      const { GetObjectCommand } = await loadSdk()
      const Range = range && `bytes=${range.offset}-${range.offset + range.length - 1}`
      for (let repeats = 0; ; repeats++) {
        try {
          const { Body, ETag } = await client.send(new GetObjectCommand({ Bucket, Key, Range }))
          const pieces = []
          for await (const piece of Body as AsyncIterable<Buffer>) pieces.push(piece)
          return { data: Buffer.concat(pieces), version: versionOf(ETag) }
        } catch (error) {
          if (nameOf(error) === 'NoSuchKey') return null
          // The SDK repeats a request that fails, but not one whose body is cut.
          if (systemCode(error) !== 'ECONNRESET' || repeats === defaultLimits.retries) throw error
        }
      }
    },

    async put(Key, content) {
      const { PutObjectCommand } = await loadSdk()
      const parts = inParts(content)
      const { value: Body = Buffer.alloc(0) } = await parts.next()
      if (Body.length < PART_BYTES) await client.send(new PutObjectCommand({ Bucket, Key, Body }))
      else
        await putParts(client, { Bucket, Key }, Body, parts).finally(() => parts.return(undefined))
    },

    async swap(Key, Body, version) {
      const { PutObjectCommand } = await loadSdk()
      const condition = version === null ? { IfNoneMatch: '*' } : { IfMatch: version }
      try {
        const { ETag } = await client.send(
          new PutObjectCommand({ Bucket, Key, Body, ...condition }),
        )
        return versionOf(ETag)
      } catch (error) {
        const { httpStatusCode: status, attempts = 1 } = metadataOf(error)
        const isRefused = status === 412 || status === 409 || nameOf(error) === 'NoSuchKey'
        // What refuses the SDK's second attempt may be its first.
        if (isRefused && attempts === 1) return null
        throw error
      }
    },

    async *list(Prefix) {
      const { ListObjectsV2Command } = await loadSdk()
      let ContinuationToken: string | undefined
      do {
        const page = await client.send(
          new ListObjectsV2Command({ Bucket, Prefix, ContinuationToken }),
        )
        for (const { Key: key, LastModified } of page.Contents ?? []) {
          if (key && LastModified) yield { key, time: LastModified.getTime() }
        }
        ContinuationToken = page.NextContinuationToken
      } while (ContinuationToken)
    },

    async delete(Key) {
      const { DeleteObjectCommand } = await loadSdk()
      await client.send(new DeleteObjectCommand({ Bucket, Key }))
    },
  }
}

let sdk: Promise<typeof Sdk> | undefined

/** @internal */
export function loadSdk(): Promise<typeof Sdk> {
  return (sdk ??= import('@aws-sdk/client-s3').catch((cause: unknown) => {
    const message = "S3 needs one more package: run 'npm install @aws-sdk/client-s3'"
    throw new GitError('UNSUPPORTED', message, { cause })
  }))
}

async function putParts(
  client: Client,
  target: { Bucket: string; Key: string },
  first: Buffer,
  rest: AsyncIterable<Buffer>,
): Promise<void> {
  const s3 = await loadSdk()
  const { UploadId } = await client.send(new s3.CreateMultipartUploadCommand(target))
  const upload = { ...target, UploadId }
  const sent: Promise<Sdk.CompletedPart>[] = []

  function send(Body: Buffer): void {
    const PartNumber = sent.length + 1
    const reply = client.send(new s3.UploadPartCommand({ ...upload, PartNumber, Body }))
    const part = reply.then(({ ETag }) => ({ PartNumber, ETag }))
    part.catch(ignore)
    sent.push(part)
  }

  try {
    send(first)
    for await (const part of rest) {
      await sent.at(-PARTS_AT_ONCE)
      send(part)
    }
    const MultipartUpload = { Parts: await Promise.all(sent) }
    await client.send(new s3.CompleteMultipartUploadCommand({ ...upload, MultipartUpload }))
  } catch (error) {
    await Promise.allSettled(sent)
    await client.send(new s3.AbortMultipartUploadCommand(upload)).catch(ignore)
    throw error
  }
}

/** Buffers, unlike streams, can be signed and sent again. */
async function* inParts(
  content: AsyncIterable<Buffer> | Iterable<Buffer>,
): AsyncGenerator<Buffer, undefined> {
  const pieces: Buffer[] = []
  let [held, count] = [0, 0]
  for await (let piece of content) {
    for (let size; held + piece.length >= (size = partSize(count)); held = 0, count++) {
      pieces.push(piece.subarray(0, size - held))
      piece = piece.subarray(size - held)
      yield Buffer.concat(pieces.splice(0))
    }
    pieces.push(piece)
    held += piece.length
  }
  if (held > 0) yield Buffer.concat(pieces)
}

const partSize = (count: number): number => PART_BYTES * (1 + Math.floor(count / PARTS_OF_ONE_SIZE))

/** Some servers send a code and no message. */
function explain(error: Error): never {
  const { httpStatusCode: status } = metadataOf(error)
  if (status && status >= 300) {
    const words = error.message === 'UnknownError' ? '' : `: ${error.message}`
    const advice = [301, 400, 403, 404].includes(status)
      ? '; check the bucket, region and keys'
      : ''
    error.message = `${error.name} (HTTP ${status})${words}${advice}`
  }
  throw error
}

function metadataOf(error: unknown): Sdk.S3ServiceException['$metadata'] {
  return (error as Partial<Sdk.S3ServiceException>).$metadata ?? {}
}

/** Ceph matches `If-Match` only to an ETag without its quotes. */
const versionOf = (tag = ''): string => tag.replaceAll('"', '')

const nameOf = (error: unknown): string | undefined => (isError(error) ? error.name : undefined)
