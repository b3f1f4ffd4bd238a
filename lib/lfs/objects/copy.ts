import { GitError } from '../../errors.js'
import { type LimitOptions, limitsOf } from '../../limits.js'
import type { LfsObject, LfsStore } from '../../store/lfs-store.js'
import { inParallel } from '../../util/parallel.js'
import { meter, type OnProgress } from '../../util/progress.js'
import { BATCH_LENGTH, checkObjectSize } from './messages.js'
import { verified } from './verify.js'

/** As `lfs.concurrentTransfers` by default. */
export const TRANSFERS_AT_ONCE = 8
const MAX_LISTED_IDS = 100

type Side = 'source' | 'destination'

export interface CopyOptions extends LimitOptions {
  signal?: AbortSignal
  onProgress?: OnProgress
  concurrency?: number
  /** Called with a message for each object that the source lacks. Without it, they are an error. */
  onMissing?: (message: string) => void
  /** Returns the error to throw for a failure of one side. */
  explain?: (side: Side, error: unknown) => unknown
}

/** Copies the objects that the destination lacks. Missing ones are reported after all the others. */
export async function copyLfsObjects(
  objects: readonly LfsObject[],
  { source, destination }: Record<Side, LfsStore>,
  options: CopyOptions,
): Promise<void> {
  const { concurrency = TRANSFERS_AT_ONCE, explain = (_, error) => error, onMissing } = options
  const limits = limitsOf(options)
  const report = meter('lfs', objects.length, options.onProgress)
  const missing: LfsObject[] = []
  let [done, bytes] = [0, 0]

  async function at<T>(side: Side, work: Promise<T>): Promise<T> {
    try {
      return await work
    } catch (error) {
      throw explain(side, error)
    }
  }

  // A batch is requested only once the one before it is under way, so that its links are fresh.
  async function* needed(signal: AbortSignal): AsyncGenerator<LfsObject> {
    for (let start = 0; start < objects.length; start += BATCH_LENGTH) {
      const batch = objects.slice(start, start + BATCH_LENGTH)
      const lacked = await at('destination', destination.missing(batch, signal))
      const absent = lacked.length > 0 ? await at('source', source.missing(lacked, signal)) : []
      missing.push(...absent)
      done += batch.length - lacked.length + absent.length
      report(done, bytes)
      yield* lacked.filter((object) => !absent.includes(object))
    }
  }

  async function copy(object: LfsObject, signal: AbortSignal): Promise<void> {
    checkObjectSize(limits, object)
    let failed: Side = 'destination'
    async function* content(): AsyncGenerator<Buffer> {
      try {
        for await (const chunk of verified(object, source.read(object, { signal }))) {
          bytes += chunk.length
          report(done, bytes)
          yield chunk
        }
      } catch (error) {
        failed = 'source'
        throw error
      }
    }
    await destination.write(object, content, signal).catch((error: unknown) => {
      throw explain(failed, error)
    })
    done++
    report(done, bytes)
  }

  await inParallel(needed, { count: concurrency, signal: options.signal }, copy)
  if (missing.length === 0) return
  const advice = "no ref was changed; to go on without, use --lfs-allow-missing or 'allowMissing'"
  if (!onMissing) throw explain('source', missingObjectsError(source, missing, advice))
  for (const { oid } of missing) onMissing(`'${source.location}' lacks the LFS object ${oid}`)
}

export function missingObjectsError(
  store: LfsStore,
  missing: readonly LfsObject[],
  advice: string,
): GitError {
  const ids = missing.slice(0, MAX_LISTED_IDS).map(({ oid }) => oid)
  if (missing.length > ids.length) ids.push(`and ${missing.length - ids.length} more`)
  const count = missing.length === 1 ? 'an LFS object' : `${missing.length} LFS objects`
  return new GitError(
    'MISSING_OBJECT',
    `'${store.location}' lacks ${count}; ${advice}:\n${ids.join('\n')}`,
  )
}
