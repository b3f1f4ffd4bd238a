// Makes a pack in three steps: select.ts chooses the objects, plan.ts decides how each is written,
// and write.ts writes them. See git-pack-objects(1), and gitformat-pack(5) for the format.
import { GitError, toGitError } from '../errors.js'
import type { ObjectSelection } from '../revwalk/selection.js'
import { packOptionsInConfig } from '../store/config/settings.js'
import { checkRepository, type Repository } from '../store/repository.js'
import { checkOptions } from '../util/check-options.js'
import { generatorStream } from '../util/generator-stream.js'
import { meter, PROGRESS_INTERVAL_MS } from '../util/progress.js'
import type { ReadableOf } from '../util/types.js'
import type { PackObjectsOptions, PackStatistics } from './options.js'

/** The stream of a pack's bytes that {@link packObjects} returns. */
export interface PackObjectsStream extends ReadableOf<Buffer> {
  /** Describes the pack. It is set before the stream ends. */
  statistics?: PackStatistics
}

/**
 * Makes a pack of the objects that the wants reach and the haves do not, as `git pack-objects` does.
 * Work begins at the first read.
 *
 * @returns A readable stream of the pack's bytes.
 * @throws `INVALID_ARGUMENT` for a bad repository, or an option of the wrong type. Later failures
 * destroy the stream: `INVALID_ARGUMENT`, `INVALID_CONFIG`, `UNSUPPORTED` (the filter),
 * `MISSING_OBJECT`, `INVALID_OBJECT`, `CORRUPT_PACK`, `CORRUPT_REPOSITORY`, `LIMIT_EXCEEDED`,
 * `IO_ERROR` or `ABORTED`.
 * @example
 * const pack = packObjects(repo, { want: [newId], have: [oldId] })
 * await pipeline(pack, createWriteStream('update.pack'))
 * console.log(pack.statistics?.objects)
 */
export function packObjects(repo: Repository, options: PackObjectsOptions): PackObjectsStream {
  checkRepository(repo)
  checkOptions(options, { want: 'list', have: 'list', objects: 'list', shallow: 'list' })
  const fail = (error: unknown): void => void stream.destroy(toGitError(error, 'IO_ERROR'))
  const settings = { ...options }
  async function* generate(signal: AbortSignal): AsyncGenerator<Buffer> {
    stream.statistics = yield* generatePack(repo, { ...settings, signal }, fail)
  }
  const stream: PackObjectsStream = generatorStream(generate, { signal: options.signal })
  return stream
}

async function* generatePack(
  repo: Repository,
  given: PackObjectsOptions,
  fail: (error: unknown) => void,
): AsyncGenerator<Buffer, PackStatistics> {
  if (!given.selection) checkRequest(given)
  const options = withSettings(repo, given)
  const selection = options.selection ?? (await countObjects(repo, options, fail))
  await options.onSelected?.(selection)
  const total = selection.toSend.length
  meter('counting', total, options.onProgress)(total)

  const { PackOutput } = await import('../pack/write/output.js')
  const { writeSelection } = await import('./write.js')
  const report = meter('writing', total, options.onProgress)
  const out = new PackOutput(repo.objectFormat, total)
  const counts = { packReused: 0, deltas: 0, reused: 0, reusedDeltas: 0 }
  for await (const chunk of writeSelection(selection, out, counts, options)) {
    if (out.entries < total) report(out.entries, out.offset)
    if (chunk.length > 0) yield chunk
  }
  const rest = out.take()
  const checksum = out.hash.digest()
  yield Buffer.concat([rest, checksum])
  const bytes = out.offset + checksum.length
  report(total, bytes)
  const [commits, trees, blobs, tags] = selection.countTypes()
  const types = { commits, trees, blobs, tags }
  return { checksum: checksum.toString('hex'), bytes, objects: total, ...types, ...counts }
}

function withSettings({ config }: Repository, options: PackObjectsOptions): PackObjectsOptions {
  const settings = packOptionsInConfig(config)
  return {
    ...options,
    window: options.window ?? settings.window,
    depth: options.depth ?? settings.depth,
    compression: options.compression ?? settings.compression,
  }
}

function checkRequest(options: PackObjectsOptions): void {
  const { want, have, objects, filter, window, depth, compression = -1 } = options
  if (objects ? (want ?? have ?? filter) !== undefined : !want) {
    const advice = 'give either `want`, with any `have` and `filter`, or `objects` alone'
    throw new GitError('INVALID_ARGUMENT', `packObjects cannot tell what to pack: ${advice}`)
  }
  for (const [name, value = 0] of Object.entries({ window, depth })) {
    if (!Number.isInteger(value) || value < 0) {
      throw new GitError('INVALID_ARGUMENT', `${name} must be a whole number, not ${value}`)
    }
  }
  if (!Number.isInteger(compression) || compression < -1 || compression > 9) {
    throw new GitError('INVALID_ARGUMENT', `compression must be from -1 to 9, not ${compression}`)
  }
}

/** Selects the objects, and meanwhile reports how many there are so far. */
async function countObjects(
  repo: Repository,
  options: PackObjectsOptions,
  fail: (error: unknown) => void,
): Promise<ObjectSelection> {
  const { selectForPack } = await import('./select.js')
  const report = meter('counting', undefined, options.onProgress)
  let timer: NodeJS.Timeout | undefined
  try {
    return await selectForPack(repo, options, ({ toSend }) => {
      if (!options.onProgress) return
      timer = setInterval(() => {
        try {
          report(toSend.length)
        } catch (error) {
          fail(error)
        }
      }, PROGRESS_INTERVAL_MS)
    })
  } finally {
    clearInterval(timer)
  }
}
