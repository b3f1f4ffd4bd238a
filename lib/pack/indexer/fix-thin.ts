import { promisify } from 'node:util'
import { crc32, deflate, deflateSync } from 'node:zlib'
import { GitError } from '../../errors.js'
import type { GitObject } from '../../object/id.js'
import { DELTA_CYCLE } from '../errors.js'
import { encodeEntryHeader } from '../header.js'
import type { DeltaScheduler } from './delta-scheduler.js'
import { type EntryTable, NO_BASE } from './entry-table.js'
import type { PackFileWriter } from './pack-file-writer.js'

/** Below this size, deflating takes less time than a trip to the thread pool. */
const MAX_SYNC_DEFLATE = 16 * 1024

export type FindBase = (id: string) => Promise<GitObject | null>

/**
 * Appends the bases that a thin pack lacks, in place of its trailer. They are taken one at a time,
 * since resolving the deltas of one may produce another.
 */
export async function appendBases(
  entries: EntryTable,
  scheduler: DeltaScheduler,
  writer: PackFileWriter,
  findBase: FindBase,
): Promise<void> {
  await writer.truncate(entries.offsets[entries.count])
  for (let number = 0; number < scheduler.refBases.size; number++) {
    const id = scheduler.refBases.hex(number)
    const base = scheduler.isBaseMissing(number) ? await findBase(id) : null
    if (!base) continue
    const { type, data } = base
    const offset = entries.offsets[entries.count]
    const header = encodeEntryHeader({ type, size: data.length }, offset)
    const body = data.length < MAX_SYNC_DEFLATE ? deflateSync(data) : await promisify(deflate)(data)
    await writer.append(header)
    await writer.append(body)
    await writer.flush()
    const end = offset + header.length + body.length
    const entry = entries.add(end, crc32(body, crc32(header)), NO_BASE)
    scheduler.noteObjectSize(data.length)
    await scheduler.resolveWithBase(number, entry)
    if (entries.hex(entry) !== id) {
      throw new GitError('CORRUPT_REPOSITORY', `the stored object ${id} is damaged; run 'git fsck'`)
    }
  }
}

export function unresolvedDeltasError(
  entries: EntryTable,
  scheduler: DeltaScheduler,
  triedBases: boolean,
): GitError {
  let number = 0
  while (!scheduler.isBaseMissing(number)) number++
  const count = entries.unresolved
  const cause = triedBases
    ? 'is in neither the pack nor the repository'
    : 'is not in the pack (a thin pack needs fixThin, or --fix-thin)'
  return new GitError(
    'CORRUPT_PACK',
    `the pack has ${count} unresolved delta${count === 1 ? '' : 's'}: the base ` +
      `${scheduler.refBases.hex(number)} ${cause}, or the ${DELTA_CYCLE}`,
  )
}
