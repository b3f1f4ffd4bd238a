// Completes a thin pack, as `git index-pack --fix-thin` does. See git-index-pack(1), `--fix-thin`.
//
// A thin pack has ref-deltas whose bases it omits, because the receiver already has them. A stored
// pack must contain every base, so the missing ones are copied into it from the repository.
import { promisify } from 'node:util'
import { crc32, deflate, deflateSync } from 'node:zlib'
import { GitError } from '../../errors.js'
import type { GitObject, ObjectFormat } from '../../object/id.js'
import { DELTA_CYCLE } from '../errors.js'
import { encodeEntryHeader } from '../header.js'
import type { DeltaScheduler } from './delta-scheduler.js'
import { type EntryTable, NO_BASE } from './entry-table.js'
import type { PackFileWriter } from './pack-file-writer.js'

/** Below this size, deflating takes less time than passing the work to the thread pool. */
const MAX_SYNC_DEFLATE = 16 * 1024

/** Reads an object from the repository. Returns null if it is missing, or may not be used. */
export type FindBase = (id: string) => Promise<GitObject | null>

/**
 * Removes the pack's trailer, appends each missing base as a whole object and resolves the deltas
 * that depend on it. Then corrects the object count in the header, writes a new trailer and returns
 * that checksum. Call it after `scheduler.finish()`.
 */
export async function completeThinPack(
  entries: EntryTable,
  scheduler: DeltaScheduler,
  writer: PackFileWriter,
  findBase: FindBase,
  format: ObjectFormat,
): Promise<string> {
  await writer.truncate(entries.offsets[entries.count])
  // One base at a time, because resolving its deltas may produce another of the missing bases.
  for (let refBase = 0; refBase < scheduler.refBases.size; refBase++) {
    if (!scheduler.isBaseMissing(refBase)) continue
    const id = scheduler.refBases.hex(refBase)
    const base = await findBase(id)
    // A later base may still produce this one. If none does, the caller reports the unresolved deltas.
    if (!base) continue
    const entry = await appendObject(base, entries, writer)
    scheduler.noteObjectSize(base.data.length)
    await scheduler.resolveWithBase(refBase, entry)
    // The resolver has also hashed the appended base.
    if (entries.hex(entry) !== id) {
      throw new GitError('CORRUPT_REPOSITORY', `the stored object ${id} is damaged; run 'git fsck'`)
    }
  }
  return writer.writeHeaderAndTrailer(entries.count, format)
}

/** Returns the new entry's number. The entry is flushed, since the resolver reads it from the file. */
async function appendObject(
  { type, data }: GitObject,
  entries: EntryTable,
  writer: PackFileWriter,
): Promise<number> {
  const offset = entries.offsets[entries.count]
  const header = encodeEntryHeader({ type, size: data.length }, offset)
  const body = data.length < MAX_SYNC_DEFLATE ? deflateSync(data) : await promisify(deflate)(data)
  await writer.append(header)
  await writer.append(body)
  await writer.flush()
  return entries.add(offset + header.length + body.length, crc32(body, crc32(header)), NO_BASE)
}

export function unresolvedDeltasError(
  entries: EntryTable,
  scheduler: DeltaScheduler,
  triedBases: boolean,
): GitError {
  let refBase = 0
  while (!scheduler.isBaseMissing(refBase)) refBase++
  const count = entries.unresolved
  const cause = triedBases
    ? 'is in neither the pack nor the repository'
    : 'is not in the pack (a thin pack needs fixThin, or --fix-thin)'
  return new GitError(
    'CORRUPT_PACK',
    `the pack has ${count} unresolved delta${count === 1 ? '' : 's'}: the base ` +
      `${scheduler.refBases.hex(refBase)} ${cause}, or the ${DELTA_CYCLE}`,
  )
}
