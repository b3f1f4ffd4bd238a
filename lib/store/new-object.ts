// The argument of `objects.write`, for every backend.
import { createHash } from 'node:crypto'
import { createReadStream } from 'node:fs'
import { writeFile } from 'node:fs/promises'
import { pipeline } from 'node:stream'
import { isUint8Array } from 'node:util/types'
import { createDeflate, deflateSync } from 'node:zlib'
import { GitError, toGitError } from '../errors.js'
import { checkLimit, KiB, type Limits, MiB } from '../limits.js'
import { objectHeader } from '../object/hash.js'
import { isObjectType, type ObjectFormat, type ObjectType } from '../object/id.js'
import { ignore } from '../util/callbacks.js'
import { encodePath, encodeText } from '../util/text.js'
import { TimeSlicer } from '../util/time-slicer.js'
import { withIoError } from './files.js'
import type { NewObject } from './repository.js'
import { markTemporary, removeTemporaryAsync } from './temporary-files.js'

/** A longer stream goes to a temporary file. */
const MAX_BUFFERED_STREAM = 1 * MiB
const CHUNK_BYTES = 256 * KiB
/** Up to this size, deflating at once costs less than starting a stream. */
const MAX_SYNC_DEFLATE = 64 * KiB

/** An object whose id and size are known, and whose content can be read again. */
export interface HashedObject {
  id: string
  type: ObjectType
  size: number
  /** Yields `prefix` and the content as one zlib stream. */
  deflate(options?: { prefix?: string; level?: number }): AsyncIterable<Buffer>
}

interface Content {
  size: number
  chunks(): Iterable<Uint8Array> | AsyncIterable<Uint8Array>
}

/**
 * Hashes an object, passes it to `store`, and returns its id. An object's size is hashed before its
 * content, so a stream must be read to its end first. A long one is kept at `temporaryPath()`.
 */
export async function writeObject(
  { type, data }: NewObject,
  context: { objectFormat: ObjectFormat; limits: Limits; temporaryPath: () => string },
  store: (object: HashedObject) => Promise<void>,
): Promise<string> {
  if (!isObjectType(type) || !(isUint8Array(data) || isAsyncIterable(data))) {
    const shape = "{ type: 'blob', 'tree', 'commit' or 'tag', data: a Buffer or a stream }"
    throw new GitError('INVALID_ARGUMENT', `an object must be ${shape}`)
  }
  let path: string | undefined
  function newPath(): string {
    path = context.temporaryPath()
    markTemporary(path)
    return path
  }
  try {
    const content = isUint8Array(data)
      ? inMemory(data)
      : await spool(checkedChunks(data, type, context.limits), newPath)
    const id = await withIoError(hashContent(context.objectFormat, type, content))
    await store({ id, type, size: content.size, deflate: (options) => deflate(content, options) })
    return id
  } finally {
    if (path) await removeTemporaryAsync(path)
  }
}

export function isAsyncIterable(value: unknown): value is AsyncIterable<unknown> {
  return typeof value === 'object' && value !== null && Symbol.asyncIterator in value
}

/** Throws for a stream that has been read, which would otherwise be stored as a shorter file. */
export function checkUnread(stream: object): void {
  const { readableDidRead } = stream as { readableDidRead?: boolean }
  if (!readableDidRead) return
  throw new GitError('INVALID_ARGUMENT', 'the stream has already been read; open a new one')
}

function inMemory(data: Uint8Array): Content {
  return {
    size: data.length,
    *chunks() {
      for (let at = 0; at < data.length; at += CHUNK_BYTES)
        yield data.subarray(at, at + CHUNK_BYTES)
    },
  }
}

async function* checkedChunks(
  stream: AsyncIterable<unknown>,
  type: ObjectType,
  limits: Limits,
): AsyncGenerator<Uint8Array> {
  checkUnread(stream)
  const limit = type === 'blob' ? 'objectBytes' : 'bufferedObjectBytes'
  const slicer = new TimeSlicer()
  let size = 0
  try {
    for await (const item of stream) {
      const chunk = typeof item === 'string' ? encodeText(item) : item
      if (!isUint8Array(chunk)) {
        throw new GitError('INVALID_ARGUMENT', "an object's stream must yield Buffers or strings")
      }
      size += chunk.length
      checkLimit(limits, limit, size, `bytes in a new ${type}`)
      yield chunk
      if (slicer.due) await slicer.yield()
    }
  } catch (error) {
    throw toGitError(error, 'CALLBACK_FAILED', "the stream of an object's content failed")
  }
}

async function spool(chunks: AsyncGenerator<Uint8Array>, newPath: () => string): Promise<Content> {
  const start: Buffer[] = []
  let size = 0
  while (size <= MAX_BUFFERED_STREAM) {
    const next = await chunks.next()
    if (next.done) return inMemory(Buffer.concat(start))
    // It is copied, because the source may reuse its buffer.
    start.push(Buffer.from(next.value))
    size += next.value.length
  }
  async function* all(): AsyncGenerator<Uint8Array> {
    yield Buffer.concat(start)
    for await (const chunk of chunks) {
      size += chunk.length
      yield chunk
    }
  }
  try {
    const path = encodePath(newPath())
    await withIoError(writeFile(path, all(), { flag: 'wx', mode: 0o600 }))
    return { size, chunks: () => createReadStream(path, { highWaterMark: CHUNK_BYTES }) }
  } finally {
    await chunks.return(undefined)
  }
}

async function hashContent(
  format: ObjectFormat,
  type: ObjectType,
  content: Content,
): Promise<string> {
  const slicer = new TimeSlicer()
  const hash = createHash(format).update(objectHeader(type, content.size))
  for await (const chunk of content.chunks()) {
    hash.update(chunk)
    if (slicer.due) await slicer.yield()
  }
  return hash.digest('hex')
}

async function* deflate(
  content: Content,
  { prefix, level }: { prefix?: string; level?: number } = {},
): AsyncGenerator<Buffer> {
  async function* input(): AsyncGenerator<Uint8Array> {
    if (prefix) yield Buffer.from(prefix)
    yield* content.chunks()
  }
  const chunkSize = Math.min(content.size + KiB, CHUNK_BYTES)
  if (content.size > MAX_SYNC_DEFLATE) {
    yield* pipeline(input(), createDeflate({ level, chunkSize }), ignore)
    return
  }
  const parts: Uint8Array[] = []
  for await (const part of input()) parts.push(part)
  yield deflateSync(Buffer.concat(parts), { level, chunkSize })
}
