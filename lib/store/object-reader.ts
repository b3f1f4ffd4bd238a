// Finding objects in a set of packs, for every backend.
import { GitError } from '../errors.js'
import { hashObject } from '../object/hash.js'
import { type GitObject, isId, type ObjectFormat, type ObjectType } from '../object/id.js'
import type { PackIndex } from '../pack/idx.js'
import type { PackReader } from '../pack/read/reader.js'
import { Readable } from '../util/classes.js'
import type { MaybePromise } from '../util/maybe-promise.js'
import { bisect } from '../util/sort.js'
import { TimeSlicer } from '../util/time-slicer.js'
import { ObjectCopies } from './object-copies.js'
import type { ObjectStore, StoredPack } from './repository.js'

const emptyTree = (): GitObject => ({ type: 'tree', data: Buffer.alloc(0) })

/** Objects that are in no pack. Each method returns null for a missing object. */
export interface UnpackedObjects {
  has(id: string): true | null
  info(id: string): MaybePromise<{ type: ObjectType; size: number } | null>
  read(id: string): MaybePromise<GitObject | null>
  chunks(id: string): MaybePromise<AsyncIterable<Buffer> | Iterable<Buffer> | null>
  idsWithPrefix(prefix: string): string[]
  /** The same objects, for each folder by itself. */
  byFolder?(): UnpackedObjects[]
}

interface ObjectReaderSource {
  objectFormat: ObjectFormat
  /**
   * Returns the same array until the packs change. Each lookup calls it with `allowStale`, which
   * permits a slightly outdated list, and after a miss calls it again without.
   */
  packs(allowStale?: boolean): MaybePromise<readonly StoredPack[]>
  unpacked: UnpackedObjects
  /** Throws if a pack could not be opened. An object that is found nowhere may be in that pack. */
  checkPacks?(): void
}

/** Returns the reading methods of an ObjectStore. They search the packs, then `unpacked`. */
export function objectReader(
  source: ObjectReaderSource,
): Pick<ObjectStore, 'has' | 'info' | 'read' | 'stream' | 'idsWithPrefix' | 'packs' | 'copies'> {
  const { objectFormat, unpacked } = source
  // Git treats the empty tree as always present, so it creates commits of it without storing it.
  const emptyTreeId = hashObject(objectFormat, emptyTree())
  const copies = new ObjectCopies(source)

  async function find<T>(
    id: string,
    fromPack: (reader: PackReader, offset: number) => MaybePromise<T>,
    fromUnpacked: (id: string) => MaybePromise<T | null>,
    ofEmptyTree: T,
  ): Promise<T | null> {
    if (!isId(id, objectFormat)) return null
    const hex = id.toLowerCase()
    if (hex === emptyTreeId) return ofEmptyTree
    const bytes = Buffer.from(id, 'hex')
    // A repack adds the new pack before it removes the old copy, so retry if the packs changed.
    for (let packs = await source.packs(true); ;) {
      for (const { reader } of packs) {
        const position = reader.index.find(bytes)
        if (position >= 0) return fromPack(reader, reader.index.offset(position))
      }
      const found = await fromUnpacked(hex)
      const latest = found === null ? await source.packs() : packs
      if (latest === packs && found === null) source.checkPacks?.()
      if (latest === packs) return found
      packs = latest
    }
  }

  const has = async (id: string): Promise<boolean> =>
    (await find(
      id,
      () => true,
      (hex) => unpacked.has(hex),
      true,
    )) ?? false

  async function* chunksOfFirstCopy(id: string): AsyncIterable<Buffer> {
    const found = await find(
      id,
      (pack, at) => pack.stream(at),
      (hex) => unpacked.chunks(hex),
      [],
    )
    if (!found) throw new GitError('MISSING_OBJECT', `${id} was pruned before it could be read`)
    yield* found
  }

  // Nothing is opened until the stream is read, so one that is never read holds nothing.
  async function* chunks(id: string): AsyncIterable<Buffer> {
    let hasStarted = false
    try {
      // Damage may show only after the last chunk, when it is too late to choose another copy.
      if (await copies.isStoredTwice(id)) await readToEnd(chunksOfFirstCopy(id))
      for await (const chunk of chunksOfFirstCopy(id)) {
        hasStarted = true
        yield chunk
      }
    } catch (error) {
      if (hasStarted) throw error
      yield (await copies.recover(id, error)).data
    }
  }

  return {
    copies,
    has,
    info: (id) =>
      find(
        id,
        (pack, at) => pack.info(at),
        (hex) => unpacked.info(hex),
        { type: 'tree' as const, size: 0 },
      ).catch(async (error: unknown) => {
        const { type, data } = await copies.recover(id.toLowerCase(), error)
        return { type, size: data.length }
      }),
    read: (id) =>
      find(
        id,
        (pack, at) => pack.read(at),
        (hex) => unpacked.read(hex),
        emptyTree(),
      ).catch((error: unknown) => copies.recover(id.toLowerCase(), error)),
    stream: async (id) =>
      (await has(id)) ? Readable.from(chunks(id.toLowerCase()), { objectMode: false }) : null,
    async idsWithPrefix(prefix) {
      // Unpacked objects come first, since a repack moves objects from there into a pack.
      const ids = unpacked.idsWithPrefix(prefix)
      const packs = await source.packs()
      const packed = packs.flatMap(({ reader }) => idsWithPrefixIn(reader.index, prefix))
      return [...new Set(ids.concat(packed))]
    },
    packs: async () => source.packs(),
  }
}

async function readToEnd(chunks: AsyncIterable<Buffer>): Promise<void> {
  const iterator = chunks[Symbol.asyncIterator]()
  while (!(await iterator.next()).done);
}

/** The ids in `index` that are also in one of `packs`. */
export async function idsInPacks(
  index: PackIndex,
  packs: readonly StoredPack[],
): Promise<string[]> {
  const slicer = new TimeSlicer()
  const ids = new Set<string>()
  for (const { reader } of packs) {
    const [smaller, larger] = [index, reader.index].sort((a, b) => a.count - b.count)
    for (let position = 0; position < smaller.count; position++) {
      if (larger.find(smaller.bytes, smaller.idAt(position)) >= 0) ids.add(smaller.hex(position))
      if (position % 1024 === 0 && slicer.due) await slicer.yield()
    }
  }
  return [...ids]
}

/** The ids in `index` that start with `prefix`. */
function idsWithPrefixIn(index: PackIndex, prefix: string): string[] {
  const ids: string[] = []
  const first = bisect(index.count, (position) => index.hex(position) < prefix)
  for (let at = first; at < index.count && index.hex(at).startsWith(prefix); at++) {
    ids.push(index.hex(at))
  }
  return ids
}
