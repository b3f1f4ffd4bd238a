// Runs the caller's `strict` function. It reads the pack again after indexing, because the worker
// threads that resolve deltas cannot call a function of this thread.
import { GitError, throwIfAborted } from '../errors.js'
import { limitsOf, MiB } from '../limits.js'
import type { PackReader } from '../pack/read/reader.js'
import { attempt } from '../util/callbacks.js'
import { TimeSlicer } from '../util/time-slicer.js'
import { type IndexPackOptions, userCheckOf } from './options.js'

/** A larger blob is not read. The indexer has already held each object of the other types whole. */
const MAX_BLOB_BYTES = 8 * MiB

/** Passes each object before `basesOffset` to the function. Throws `REJECTED` if it returns false. */
export async function runUserCheck(
  reader: PackReader,
  options: IndexPackOptions,
  { basesOffset, signal }: { basesOffset: number; signal?: AbortSignal },
): Promise<void> {
  const check = userCheckOf(options)
  if (!check) return
  const maxBlobBytes = Math.min(MAX_BLOB_BYTES, limitsOf(options).bufferedObjectBytes)
  const slicer = new TimeSlicer(signal)
  // In the pack's order, a delta's base is likely to be cached.
  const { positions, offsets } = await reader.reverseIndex()
  for (let rank = 0; offsets[rank] < basesOffset; rank++) {
    const hash = reader.index.hex(positions[rank])
    const { type, size } = await reader.info(offsets[rank])
    const isHeld = type !== 'blob' || size <= maxBlobBytes
    // The reader's own buffer may be the base of a later delta.
    const data = isHeld ? Buffer.from((await reader.read(offsets[rank])).data) : null
    throwIfAborted(signal)
    const result = await attempt("the 'strict' check", () => check({ hash, type, size, data }))
    if (result === false)
      throw new GitError('REJECTED', `the strict check declined ${type} ${hash}`)
    if (slicer.due) await slicer.yield()
  }
}
