// Node's SHA-1 does not detect crafted collisions, as git's does. What can be done is to let no
// object take an id that already stands for other bytes.
import { createHash } from 'node:crypto'
import { GitError } from '../errors.js'
import type { GitObject } from '../object/id.js'
import type { PackIndex } from '../pack/idx.js'
import type { IndexedPack } from '../pack/indexer/indexer.js'
import { INFLATE_AT_ONCE } from '../pack/inflate.js'
import type { PackReader } from '../pack/reader.js'
import type { ObjectStore, Repository } from '../store/repository.js'
import { Pacer } from '../stream/pacer.js'
import type { IndexPackOptions } from './index-options.js'

/** Compares the objects that the pack has twice, or shares with the repository. */
export async function refuseCollisions(
  reader: PackReader,
  pack: IndexedPack,
  repo: Repository | undefined,
  { strict, signal }: IndexPackOptions,
): Promise<void> {
  const { index } = reader
  const pacer = new Pacer(signal)
  for (let position = 1; position < index.count; position++) {
    if (position % 4096 === 0 && pacer.due) await pacer.rest()
    if (!index.repeats(position)) continue
    const id = index.hex(position)
    if (strict) throw new GitError('CORRUPT_PACK', `the object ${id} appears twice in the pack`)
    // Reading each copy also finds one that is, through the other's id, a delta of itself.
    const digestAt = (at: number): Promise<string> => digestInPack(reader, index.offset(at))
    if ((await digestAt(position - 1)) !== (await digestAt(position))) throw collision(id)
    if (pacer.due) await pacer.rest()
  }
  if (!repo) return

  const held = (await heldBy(repo.objects, index, pacer))
    .map((id) => ({ id, offset: index.offset(index.findHex(id)) }))
    // The bases that completed a thin pack came from the repository.
    .filter(({ offset }) => offset < pack.bytes - index.idLength)
    .sort((a, b) => a.offset - b.offset)
  for (const { id, offset } of held) {
    if (!(await agrees(reader, offset, repo.objects, id))) throw collision(id)
    if (pacer.due) await pacer.rest()
  }
}

async function heldBy(objects: ObjectStore, index: PackIndex, pacer: Pacer): Promise<string[]> {
  const held: string[] = []
  for (let position = 0; position < index.count; position++) {
    if (await objects.has(index.hex(position))) held.push(index.hex(position))
    if (pacer.due) await pacer.rest()
  }
  return held
}

/** An object that the store has lost since it was listed agrees with anything. */
async function agrees(
  reader: PackReader,
  offset: number,
  objects: ObjectStore,
  id: string,
): Promise<boolean> {
  const header = await reader.header(offset)
  if (header.type === 'blob' && header.size > INFLATE_AT_ONCE) {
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

/** Stands for an object that may be too large to hold, by a hash with no known collision. */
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
