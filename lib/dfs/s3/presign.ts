import { GitError } from '../../errors.js'
import { type Bucket, loadSdk } from './request.js'
import type * as Presigner from '@aws-sdk/s3-request-presigner'

export async function loadPresigner(): Promise<typeof Presigner> {
  // Inside a `try`, a package that is not installed is no error to a bundler.
  try {
    return await import('@aws-sdk/s3-request-presigner')
  } catch (cause) {
    const advice = "run 'npm install @aws-sdk/s3-request-presigner'"
    throw new GitError('UNSUPPORTED', `presigned URLs need one more package: ${advice}`, { cause })
  }
}

/** Returns a URL from which anyone can read a blob for `lifetime` ms. It sends no request to S3. */
export async function presign(bucket: Bucket, Key: string, lifetime: number): Promise<string> {
  const [{ GetObjectCommand }, { getSignedUrl }] = await Promise.all([loadSdk(), loadPresigner()])
  const command = new GetObjectCommand({ Bucket: bucket.name, Key })
  const expiresIn = Math.floor(lifetime / 1000)
  return getSignedUrl(bucket.client as never, command as never, { expiresIn })
}
