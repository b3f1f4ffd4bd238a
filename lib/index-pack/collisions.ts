// Unlike git's SHA-1, Node's does not detect crafted collisions. Instead, these checks refuse an
// object whose id already belongs to different content, in the pack or in the repository.
import { createHash } from 'node:crypto'
import { GitError } from '../errors.js'
import type { GitObject } from '../object/id.js'
import { MAX_SYNC_INFLATE } from '../pack/expansion-limits.js'
import type { PackReader } from '../pack/read/reader.js'
import type { ObjectStore } from '../store/repository.js'
import { TimeSlicer } from '../util/time-slicer.js'
import type { IndexPackOptions } from './options.js'

/** Compares the copies of each object that the pack has more than once. */
export async function checkDuplicates(
  reader: PackReader,
  { strict, signal }: IndexPackOptions,
): Promise<void> {
  const { index } = reader
  const slicer = new TimeSlicer(signal)
  for (let position = 1; position < index.count; position++) {
    if (position % 4096 === 0 && slicer.due) await slicer.yield()
    if (!index.isDuplicate(position)) continue
    const id = index.hex(position)
    if (strict) throw new GitError('CORRUPT_PACK', `the object ${id} appears twice in the pack`)
    // Reading both copies also detects a cycle: a ref-delta whose base id resolves to itself.
    const digestAt = (at: number): Promise<string> => digestInPack(reader, index.offset(at))
    if ((await digestAt(position - 1)) !== (await digestAt(position))) throw collision(id)
    if (slicer.due) await slicer.yield()
  }
}

/** Compares the pack's objects with stored ones of the same ids, except for appended bases. */
export async function compareWithStored(
  reader: PackReader,
  ids: readonly string[],
  objects: ObjectStore,
  { basesOffset, signal }: { basesOffset: number; signal?: AbortSignal },
): Promise<void> {
  if (ids.length === 0) return
  const { index } = reader
  const slicer = new TimeSlicer(signal)
  const isStored = new Uint8Array(index.count)
  for (const id of ids) {
    isStored[index.findHex(id)] = 1
    if (slicer.due) await slicer.yield()
  }
  // In the pack's order, a delta's base is likely to be cached.
  const { positions, offsets } = await reader.reverseIndex()
  for (let rank = 0; offsets[rank] < basesOffset; rank++) {
    if (isStored[positions[rank]] === 0) continue
    const id = index.hex(positions[rank])
    if (!(await matchesStored(reader, offsets[rank], objects, id))) throw collision(id)
    if (slicer.due) await slicer.yield()
  }
}

/** Also returns true if the stored object has been removed since it was listed. */
async function matchesStored(
  reader: PackReader,
  offset: number,
  objects: ObjectStore,
  id: string,
): Promise<boolean> {
  const header = await reader.header(offset)
  if (header.type === 'blob' && header.size > MAX_SYNC_INFLATE) {
    const info = await objects.info(id)
    const content = info && (await objects.stream(id))
    return !content || (await digest(info.type, content)) === (await digestInPack(reader, offset))
  }
  const stored = await objects.read(id)
  return !stored || isSame(stored, await reader.read(offset))
}

function isSame(a: GitObject, b: GitObject): boolean {
  return a.type === b.type && a.data.equals(b.data)
}

async function digestInPack(reader: PackReader, offset: number): Promise<string> {
  return digest(await reader.type(offset), reader.stream(offset))
}

/** A SHA-256 digest, to compare objects that may be too large to hold in memory. */
async function digest(type: string, content: AsyncIterable<Buffer>): Promise<string> {
  const hash = createHash('sha256')
  for await (const piece of content) hash.update(piece)
  return `${type} ${hash.digest('hex')}`
}

function collision(id: string): GitError {
  return new GitError(
    'INVALID_OBJECT',
    `two different objects have the id ${id}: a hash collision, or a damaged repository ('git fsck' tells)`,
  )
}
