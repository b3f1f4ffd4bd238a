// A bucket on loopback with the behaviours of services that the tests cannot run: Amazon's and
// R2's.
import { createHash, randomUUID } from 'node:crypto'
import { createServer } from 'node:http'
import { setTimeout as sleep } from 'node:timers/promises'
import { crc32 } from 'node:zlib'
import { listen } from './servers.js'

const md5 = (data, encoding = 'hex') => createHash('md5').update(data).digest(encoding)
const xml = (name, members) =>
  `<${name}>${Object.entries(members)
    .map(([key, value]) => `<${key}>${value}</${key}>`)
    .join('')}</${name}>`
const failure = (status, Code, Message = Code) => ({
  status,
  body: xml('Error', { Code, Message }),
})
const UNMET = failure(412, 'PreconditionFailed')

function crcOf(data) {
  const bytes = Buffer.alloc(4)
  bytes.writeUInt32BE(crc32(data))
  return bytes.toString('base64')
}

/**
 * The behaviours:
 * - `quoted` and `bare`: what becomes of that form of If-Match: 'honoured', 'ignored', 412 or 400.
 * - `ignoresIfNoneMatch`, `objectLock`, `equalParts` and `oneWriteASecond`: true to have them.
 *
 * `mock.fault(request)` may return 503, 'lost' (done, but the connection is cut), 'silent' (not done
 * or answered), 'unanswered' (done, but not answered), 'stall' (half a body) or 'slow'.
 */
export async function s3Mock(behaviours = {}) {
  const mock = { blobs: new Map(), uploads: new Map(), requests: [], fault: () => undefined }
  const lastWrites = new Map()

  function checkChecksum({ headers, body }) {
    const [digest, crc] = [headers['content-md5'], headers['x-amz-checksum-crc32']]
    if (digest && crc) {
      return failure(
        400,
        'InvalidRequest',
        'You can only specify one non-default checksum at a time.',
      )
    }
    if ((digest && digest !== md5(body, 'base64')) || (crc && crc !== crcOf(body))) {
      return failure(400, 'BadDigest')
    }
    if (digest || crc || !behaviours.objectLock) return undefined
    const explanation =
      'Content-MD5 OR x-amz-checksum- HTTP header is required with Object Lock parameters'
    return failure(400, 'InvalidRequest', explanation)
  }

  function checkRate({ key }) {
    if (!behaviours.oneWriteASecond) return undefined
    if (Date.now() - (lastWrites.get(key) ?? 0) < 1000) return failure(429, 'TooManyRequests')
    lastWrites.set(key, Date.now())
  }

  function checkConditions({ key, headers }) {
    const [blob, tag] = [mock.blobs.get(key), headers['if-match']]
    if (headers['if-none-match'] && blob && !behaviours.ignoresIfNoneMatch) return UNMET
    if (!tag) return undefined
    const behaviour = behaviours[tag.startsWith('"') ? 'quoted' : 'bare']
    if (behaviour === 'ignored') return undefined
    if (behaviour === 400)
      return failure(400, 'InvalidArgument', 'each ETag must be in double quotes')
    if (!blob) return failure(404, 'NoSuchKey')
    return behaviour === 412 || tag.replaceAll('"', '') !== blob.tag ? UNMET : undefined
  }

  function store(key, data, metadata = {}) {
    const blob = { data, metadata, tag: md5(data), time: new Date().toISOString() }
    mock.blobs.set(key, blob)
    return { headers: { etag: `"${blob.tag}"` } }
  }

  function storePart({ query, headers, body }, upload) {
    const crc = headers['x-amz-checksum-crc32']
    if (upload.hasCrc && !crc) return failure(400, 'InvalidRequest', 'Checksum Type mismatch')
    upload.parts[query.get('partNumber') - 1] = body
    return { headers: { etag: `"${md5(body)}"`, ...(crc && { 'x-amz-checksum-crc32': crc }) } }
  }

  function complete({ key, query, body }, { parts, hasCrc, metadata }) {
    if (
      behaviours.equalParts &&
      parts.slice(0, -1).some(({ length }) => length !== parts[0].length)
    ) {
      return failure(400, 'InvalidPart', 'All non-trailing parts must have the same length.')
    }
    if (parts.some((part) => body.includes(crcOf(part)) !== hasCrc)) {
      return failure(400, 'InvalidRequest', 'The checksums of the parts are not as declared.')
    }
    mock.uploads.delete(query.get('uploadId'))
    store(key, Buffer.concat(parts), metadata)
    return { body: xml('CompleteMultipartUploadResult', { Key: key }) }
  }

  function startUpload({ headers }) {
    const UploadId = randomUUID()
    const metadata = Object.entries(headers).filter(([name]) => name.startsWith('x-amz-meta-'))
    const hasCrc = headers['x-amz-checksum-algorithm'] === 'CRC32'
    mock.uploads.set(UploadId, { parts: [], hasCrc, metadata: Object.fromEntries(metadata) })
    return { body: xml('InitiateMultipartUploadResult', { UploadId }) }
  }

  function continueUpload(request) {
    const upload = mock.uploads.get(request.query.get('uploadId'))
    if (!upload) return failure(404, 'NoSuchUpload')
    if (request.method === 'PUT') return checkChecksum(request) ?? storePart(request, upload)
    if (request.method === 'POST') return complete(request, upload)
    mock.uploads.delete(request.query.get('uploadId'))
    return { status: 204 }
  }

  function read({ key, headers }) {
    const blob = mock.blobs.get(key)
    if (!blob) return failure(404, 'NoSuchKey')
    const [first, last] = headers.range?.match(/\d+/g).map(Number) ?? [0, Infinity]
    const body = blob.data.subarray(first, last + 1)
    return { body, headers: { etag: `"${blob.tag}"`, ...blob.metadata } }
  }

  function list(prefix) {
    const contents = [...mock.blobs]
      .filter(([key]) => key.startsWith(prefix))
      .map(([Key, { time }]) => xml('Contents', { Key, LastModified: time }))
    return { body: `<ListBucketResult>${contents.join('')}</ListBucketResult>` }
  }

  function answer(request) {
    const { method, key, query, body } = request
    if (query.has('uploads')) return startUpload(request)
    if (query.has('uploadId')) return continueUpload(request)
    if (query.has('prefix')) return list(query.get('prefix'))
    if (method === 'GET' || method === 'HEAD') return read(request)
    if (method === 'PUT') {
      return (
        checkChecksum(request) ?? checkRate(request) ?? checkConditions(request) ?? store(key, body)
      )
    }
    mock.blobs.delete(key)
    return { status: 204 }
  }

  async function serve(incoming, response) {
    const { pathname, searchParams: query } = new URL(incoming.url, 'http://localhost')
    const key = decodeURIComponent(pathname).replace(/^\/[^/]*\/?/, '')
    const request = { method: incoming.method, headers: incoming.headers, key, query }
    request.closed = new Promise((resolve) => response.on('close', resolve))
    mock.requests.push(request)
    const fault = mock.fault(request)
    request.body = await readBody(incoming, fault === 'slow')
    if (fault === 'silent') return
    const reply = fault === 503 ? failure(503, 'SlowDown') : answer(request)
    request.status = reply.status ?? 200
    if (fault === 'lost') response.destroy()
    else if (fault !== 'unanswered') await writeReply(response, reply, fault)
  }

  const server = createServer((incoming, response) => {
    serve(incoming, response).catch(() => response.destroy())
  })
  mock.url = `http://127.0.0.1:${await listen(server)}`
  return mock
}

async function readBody(incoming, isSlow) {
  const pieces = []
  for await (const piece of incoming) {
    pieces.push(piece)
    if (isSlow) await sleep(piece.length / 8192)
  }
  return Buffer.concat(pieces)
}

async function writeReply(response, { status = 200, headers, body = '' }, fault) {
  const bytes = Buffer.from(body)
  response.writeHead(status, { ...headers, 'content-length': bytes.length })
  if (fault === 'stall') return response.write(bytes.subarray(0, bytes.length / 2))
  if (fault !== 'slow') return response.end(bytes)
  for (const byte of bytes) {
    response.write(Buffer.of(byte))
    await sleep(50)
  }
  response.end()
}
