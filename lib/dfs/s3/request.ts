// Sends one command through the caller's S3 client, with an idle timeout and a signal.
import { Readable } from 'node:stream'
import { setTimeout as sleep } from 'node:timers/promises'
import { abortError, GitError, systemCode, throwIfAborted } from '../../errors.js'
import { defaultLimits } from '../../limits.js'
import { onAbort } from '../../util/abort.js'
import { IdleTimeout } from '../../util/idle-timeout.js'
import type * as Sdk from '@aws-sdk/client-s3'

/** An upload is written in slices of this size, so that its progress can be seen. */
const SLICE_BYTES = 64 * 1024
/**
 * The system buffers megabytes of an upload, and their progress cannot be seen. So the timeout is
 * counted once more for each MiB of an upload, up to this many.
 */
const MAX_BUFFERED_MIB = 4
/** R2 takes one write a second to a key, and answers the others with status 429. */
const THROTTLE_PAUSE_MS = 1000
const MAX_THROTTLE_PAUSES = 20

/** What all requests to one bucket share. */
export interface Bucket {
  readonly name: string
  readonly client: Pick<Sdk.S3Client, 'send'> & Partial<Pick<Sdk.S3Client, 'config'>>
  readonly timeout: number
  /** Set once the bucket has refused an upload for its lack of a checksum. */
  needsMd5?: boolean
}

export interface S3RequestOptions {
  signal?: AbortSignal
  /** The size of the data that the request stores. */
  uploadBytes?: number
  /** A conditional write is not repeated after a timeout: the first may have been stored. */
  isConditional?: boolean
}

/** What we use of the SDK's commands. */
interface Command<Output> {
  middlewareStack: { add(middleware: never, options: never): void }
  resolveMiddleware(...args: never[]): (args: never) => Promise<{ output: Output }>
}

/** The SDK's output, with any streamed `Body` read into `data`. */
type Reply<Output> = Output & { data: Buffer }

type Handler = (args: {
  request: { body?: unknown }
}) => Promise<{ response: { statusCode: number; body?: unknown } }>

let sdk: Promise<typeof Sdk> | undefined

export function loadSdk(): Promise<typeof Sdk> {
  sdk ??= import('@aws-sdk/client-s3').catch((cause: unknown) => {
    const message = "S3 needs one more package: run 'npm install @aws-sdk/client-s3'"
    throw new GitError('UNSUPPORTED', message, { cause })
  })
  return sdk
}

/** Sends a command, and reads its reply. The SDK repeats most failures; this repeats the rest. */
export async function sendS3Request<Output>(
  bucket: Bucket,
  createCommand: (s3: typeof Sdk) => Command<Output>,
  options: S3RequestOptions,
): Promise<Reply<Output>> {
  const s3 = await loadSdk()
  for (let repeats = 0; ; repeats++) {
    try {
      return await sendWithTimeout(bucket, createCommand(s3), options)
    } catch (error) {
      if (options.isConditional || repeats >= repeatsAfter(error)) throw withAdvice(error)
    }
  }
}

function repeatsAfter(error: unknown): number {
  if (error instanceof IdleError) return 1
  // The SDK repeats a request that fails, but not one whose body is cut.
  const isCutBody = systemCode(error) === 'ECONNRESET' && !metadataOf(error).attempts
  return isCutBody ? defaultLimits.retries : 0
}

class IdleError extends Error {
  override readonly name = 'TimeoutError'
}

async function sendWithTimeout<Output>(
  { client, timeout }: Bucket,
  command: Command<Output>,
  { signal, uploadBytes = 0 }: S3RequestOptions,
): Promise<Reply<Output>> {
  throwIfAborted(signal)
  const controller = new AbortController()
  const fail = (error: unknown): void => controller.abort(error)
  // The SDK does not watch the signal at every step, for example while it looks for credentials.
  const failed = new Promise<never>((_, reject) => {
    controller.signal.addEventListener('abort', () => reject(controller.signal.reason as Error))
  })
  const stopWatching = onAbort(signal, (fired) => fail(abortError(fired)))
  const idleMs = timeout * (1 + Math.min(Math.floor(uploadBytes / 2 ** 20), MAX_BUFFERED_MIB))
  let isPaused = false
  const idle = new IdleTimeout(
    idleMs,
    () => !isPaused,
    () => fail(new IdleError(`the store was idle for ${idleMs} ms; check it and the network`)),
  )

  async function* watch(pieces: AsyncIterable<Buffer> | Iterable<Buffer>): AsyncGenerator<Buffer> {
    for await (const piece of pieces) {
      idle.touch()
      yield piece
    }
  }
  const watchedStream = (pieces: AsyncIterable<Buffer> | Iterable<Buffer>): Readable =>
    Readable.from(watch(pieces), { objectMode: false }).on('error', fail)

  let pauses = 0
  /** Runs for each of the SDK's attempts, after signing and just before the HTTP handler. */
  const middleware = (next: Handler): Handler =>
    async function attempt(args) {
      idle.touch()
      const { body } = args.request
      const isLarge = Buffer.isBuffer(body) && body.length > SLICE_BYTES
      const sent = isLarge ? { ...args.request, body: watchedStream(slices(body)) } : args.request
      const result = await next({ ...args, request: sent })
      const { response } = result
      idle.touch()
      if (response.statusCode !== 429 || pauses === MAX_THROTTLE_PAUSES) {
        if (response.body instanceof Readable) response.body = watchedStream(response.body)
        return result
      }
      // The SDK would repeat it too soon, and its repeats leave a conditional write's outcome unknown.
      if (response.body instanceof Readable) response.body.destroy()
      pauses++
      isPaused = true
      await sleep(THROTTLE_PAUSE_MS * (1.05 + Math.random() / 4), null, { signal: abortSignal })
      isPaused = false
      return attempt(args)
    }

  const abortSignal = controller.signal
  async function exchange(): Promise<Reply<Output>> {
    const position = { step: 'deserialize', priority: 'low' }
    command.middlewareStack.add(middleware as never, position as never)
    const output = await client.send(command as never, { abortSignal })
    const { Body = [] } = output as { Body?: AsyncIterable<Buffer> }
    const pieces = []
    for await (const piece of watch(Body)) pieces.push(piece)
    return { ...(output as Output), data: Buffer.concat(pieces) }
  }

  try {
    return await Promise.race([failed, exchange()])
  } finally {
    idle.stop()
    stopWatching()
  }
}

function* slices(data: Buffer): Generator<Buffer> {
  for (let at = 0; at < data.length; at += SLICE_BYTES) yield data.subarray(at, at + SLICE_BYTES)
}

/** Puts the code and status in the message, since some servers send no message. */
function withAdvice(failure: unknown): unknown {
  const { httpStatusCode: status = 0 } = metadataOf(failure)
  if (status < 300) return failure
  const error = failure as Error
  const detail = error.message === 'UnknownError' ? '' : `: ${error.message}`
  const advice = [301, 400, 403, 404].includes(status) ? '; check the bucket, region and keys' : ''
  error.message = `${error.name} (HTTP ${status})${detail}${advice}`
  return error
}

export function metadataOf(error: unknown): Sdk.S3ServiceException['$metadata'] {
  return (error as Partial<Sdk.S3ServiceException> | undefined)?.$metadata ?? {}
}

/** S3's code for an error, such as `NoSuchKey`. */
export function s3ErrorCode(error: unknown): string | undefined {
  return (error as Partial<Error> | undefined)?.name
}
