import { GitError } from '../../errors.js'
import type { BlobStore } from '../blob-store.js'
import { loadSdk } from './request.js'
import { s3Store } from './store.js'

const CONNECTION_TIMEOUT_MS = 10_000

/** By bucket and settings, so that a process keeps its connections and caches. */
const stores = new Map<string, BlobStore>()

export const isS3Url = (location: string): boolean => /^s3:\/\//i.test(location)

/** The store and path that `s3://bucket/path` names. The usual AWS variables configure the client. */
export async function openS3Url(url: string): Promise<{ store: BlobStore; path: string }> {
  // As in Amazon's own tools, the path is a key as it stands, with no percent-escapes.
  const match = /^s3:\/\/([\w.-]+)(?:\/(.*?)\/?)?$/is.exec(url)
  if (!match) {
    const advice = 'credentials go in AWS_ACCESS_KEY_ID and a server in AWS_ENDPOINT_URL'
    throw new GitError('INVALID_URL', `an S3 URL is s3://bucket/path; ${advice}`)
  }
  const { S3Client } = await loadSdk()
  const { env } = process
  const bucket = match[1]
  const settings = Object.entries(env).filter(([name]) => name.startsWith('AWS_'))
  const key = JSON.stringify([bucket, settings])
  let store = stores.get(key)
  if (!store) {
    const client = new S3Client({
      region: env.AWS_REGION ?? env.AWS_DEFAULT_REGION,
      forcePathStyle: Boolean(env.AWS_ENDPOINT_URL_S3 ?? env.AWS_ENDPOINT_URL),
      // Many servers other than Amazon's do not know the checksums that are sent by default.
      // Where a variable is set, the SDK reads it.
      requestChecksumCalculation: env.AWS_REQUEST_CHECKSUM_CALCULATION
        ? undefined
        : 'WHEN_REQUIRED',
      responseChecksumValidation: env.AWS_RESPONSE_CHECKSUM_VALIDATION
        ? undefined
        : 'WHEN_REQUIRED',
      requestHandler: { connectionTimeout: CONNECTION_TIMEOUT_MS },
    })
    store = s3Store({ client, bucket })
    stores.set(key, store)
  }
  return { store, path: match.at(2) ?? '' }
}
