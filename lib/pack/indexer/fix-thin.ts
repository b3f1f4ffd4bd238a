import { promisify } from 'node:util'
import { crc32, deflate, deflateSync } from 'node:zlib'
import { GitError } from '../../errors.js'
import type { GitObject } from '../../object/id.js'
import { DELTA_CYCLE } from '../errors.js'
import { encodeEntryHeader } from '../header.js'
import { type Entries, NO_BASE } from './entry-table.js'
import type { Resolver } from './delta-scheduler.js'
import type { Spool } from './pack-file-writer.js'

/** Below this size, deflating takes less time than a trip to the thread pool. */
const DEFLATE_AT_ONCE = 16 * 1024

export type FindBase = (id: string) => Promise<GitObject | null>

/**
 * Appends the bases that a thin pack lacks, in place of its trailer. They are taken one at a time,
 * since resolving the deltas of one may produce another.
 */
export async function appendBases(
  entries: Entries,
  resolver: Resolver,
  spool: Spool,
  findBase: FindBase,
): Promise<void> {
  await spool.truncate(entries.offsets[entries.count])
  for (let number = 0; number < resolver.awaited.size; number++) {
    const id = resolver.awaited.hex(number)
    const base = resolver.lacks(number) ? await findBase(id) : null
    if (!base) continue
    const { type, data } = base
    const offset = entries.offsets[entries.count]
    const header = encodeEntryHeader({ type, size: data.length }, offset)
    const body = data.length < DEFLATE_AT_ONCE ? deflateSync(data) : await promisify(deflate)(data)
    await spool.append(header)
    await spool.append(body)
    await spool.flush()
    const end = offset + header.length + body.length
    const entry = entries.add(end, crc32(body, crc32(header)), NO_BASE)
    resolver.beware(data.length)
    await resolver.supply(number, entry)
    if (entries.hex(entry) !== id) {
      throw new GitError('CORRUPT_REPOSITORY', `the stored object ${id} is damaged; run 'git fsck'`)
    }
  }
}

export function unresolved(entries: Entries, resolver: Resolver, triedBases: boolean): GitError {
  let number = 0
  while (!resolver.lacks(number)) number++
  const count = entries.unresolved
  const cause = triedBases
    ? 'is in neither the pack nor the repository'
    : 'is not in the pack (a thin pack needs fixThin, or --fix-thin)'
  return new GitError(
    'CORRUPT_PACK',
    `the pack has ${count} unresolved delta${count === 1 ? '' : 's'}: the base ` +
      `${resolver.awaited.hex(number)} ${cause}, or the ${DELTA_CYCLE}`,
  )
}
