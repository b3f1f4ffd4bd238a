// The S3 server that support/s3-server has started, whose URL is in GIT_DUPLEX_S3.
import { randomBytes } from 'node:crypto'
import { createServer, request } from 'node:http'
import { setTimeout as sleep } from 'node:timers/promises'
import { CreateBucketCommand, S3Client } from '@aws-sdk/client-s3'
import { s3Store } from '../../dfs.js'
import { requires } from './sandbox.js'
import { listen } from './servers.js'

export const endpoint = process.env.GIT_DUPLEX_S3
if (endpoint && new URL(endpoint).hostname !== '127.0.0.1') {
  throw new Error('GIT_DUPLEX_S3 must be the loopback URL that test/support/s3-server prints')
}

export const requiresS3 = () =>
  requires('GIT_DUPLEX_S3, the URL that test/support/s3-server prints', endpoint)

export const s3Environment = (url = endpoint) => ({
  AWS_ENDPOINT_URL: url,
  AWS_REGION: 'us-east-1',
  AWS_ACCESS_KEY_ID: 'testkey',
  AWS_SECRET_ACCESS_KEY: 'testsecret',
  AWS_SDK_JS_NODE_VERSION_SUPPORT_WARNING_DISABLED: 'true',
})

export const s3Client = (url = endpoint, settings = {}) =>
  new S3Client({
    endpoint: url,
    region: 'us-east-1',
    credentials: { accessKeyId: 'testkey', secretAccessKey: 'testsecret' },
    forcePathStyle: true,
    requestChecksumCalculation: 'WHEN_REQUIRED',
    ...settings,
  })

export async function newBucket(bucket = `test-${randomBytes(8).toString('hex')}`, settings = {}) {
  const client = s3Client()
  await client.send(new CreateBucketCommand({ Bucket: bucket, ...settings }))
  return { bucket, client, store: s3Store({ client, bucket }) }
}

/**
 * A relay to the server that lists the requests, and delays each by `delay` milliseconds. Where
 * `fault(request)` returns 'reply' or 'body', that part is lost. A status is sent as the response.
 */
export async function s3Relay() {
  const relay = { requests: [], delay: 0, fault: () => undefined }
  const server = createServer(async (incoming, response) => {
    const { method, url, headers } = incoming
    relay.requests.push(`${method} ${url.replace(/[?&]x-id=\w+/, '')}`)
    const fault = relay.fault(incoming)
    if (typeof fault === 'number') {
      return incoming.resume().on('end', () => response.writeHead(fault).end())
    }
    if (relay.delay > 0) await sleep(relay.delay)
    const forwarded = request(endpoint + url, { method, headers }, (reply) => {
      if (fault === 'reply') return reply.resume().on('end', () => response.destroy())
      response.writeHead(reply.statusCode, reply.headers)
      if (fault !== 'body') return reply.pipe(response)
      reply.once('data', (piece) => response.write(piece.subarray(0, 1), () => response.destroy()))
    })
    incoming.pipe(forwarded).on('error', () => response.destroy())
  })
  relay.url = `http://127.0.0.1:${await listen(server)}`
  return relay
}
