// Decides when one pack may answer two requests: if they have the same key, and the second one's
// repository has the pack's objects.
import { createHash, type Hash } from 'node:crypto'
import { dirname } from 'node:path'
import type { Ref } from '../../../object/ref.js'
import type { PackReader } from '../../../pack/read/reader.js'
import type { ObjectSelection } from '../../../revwalk/selection.js'
import { packOptionsInConfig } from '../../../store/config/settings.js'
import { storedPacks } from '../../../store/repository.js'
import { each, TimeSlicer } from '../../../util/time-slicer.js'
import type { PackRequest } from '../make-pack.js'
import type { UploadSession } from '../options.js'

/** Each hit checks all of a pack's loose objects. `git gc --auto` packs them at 6,700. */
const MAX_LOOSE_OBJECTS = 10_000

export interface PackKey {
  /** A digest of all that decides which objects are in the pack, and how they are written. */
  key: string
  /** A digest of the annotated tags that the client may see. It is part of `key`. */
  tags: string
}

/** Where a pack's objects were stored when it was made. */
export interface ObjectLocations {
  /** The checksums of stored packs. */
  packs: string[]
  /** The ids of loose objects. */
  loose: string[]
}

/** No ref is part of the key, apart from the tags: a request names its objects by id. */
export async function keyOf(session: UploadSession, request: PackRequest): Promise<PackKey> {
  const { repo, options, walkOptions } = session
  const { want, have, shallow, deepen, patternFiles, filter, thin, ofsDelta, listTags } = request
  const tagDigest = new TagDigest()
  for await (const ref of listTags?.() ?? []) tagDigest.add(ref)
  const tags = tagDigest.finish()

  const settings = [options.pack, packOptionsInConfig(repo.config), walkOptions.limits]
  const hash = createHash('sha256')
  hash.update(JSON.stringify([await locationOf(session), settings, filter, thin, ofsDelta, tags]))
  const slicer = new TimeSlicer(walkOptions.signal)
  const boundaries = [shallow, deepen?.shallow ?? [], deepen?.unshallow ?? [], await repo.shallow()]
  for (const ids of [want, have, patternFiles, ...boundaries]) {
    await each(ids, slicer, (id) => hash.update(id))
    hash.update('\n')
  }
  return { key: hash.digest('base64'), tags }
}

/**
 * The same for all handles of a repository. Two blob stores may have the same location, which is
 * harmless, since `hasObjects` is checked too.
 */
async function locationOf({ repo }: UploadSession): Promise<string> {
  return repo.path ?? dirname((await storedPacks(repo)).at(0)?.reader.file.source.name ?? '')
}

/** A digest of the refs that `include-tag` can add to a pack. */
export class TagDigest {
  readonly #hash: Hash = createHash('sha256')

  add({ hash, commit }: Ref): void {
    if (commit) this.#hash.update(hash + commit)
  }

  /** Passes `refs` on, and adds each. */
  async *watch(refs: AsyncIterable<Ref>): AsyncGenerator<Ref> {
    for await (const ref of refs) {
      this.add(ref)
      yield ref
    }
  }

  finish(): string {
    return this.#hash.digest('base64')
  }
}

/** Returns undefined if too many of the objects are loose. */
export async function locateObjects(
  { table, toSend }: ObjectSelection,
  signal: AbortSignal,
): Promise<ObjectLocations | undefined> {
  const readers = new Set<PackReader>()
  const loose: string[] = []
  await each(toSend.objects, new TimeSlicer(signal), (object) => {
    const reader = table.locate(object)?.pack
    if (reader) readers.add(reader)
    else if (loose.length <= MAX_LOOSE_OBJECTS) loose.push(table.id(object))
  })
  if (loose.length > MAX_LOOSE_OBJECTS) return undefined
  return { packs: [...readers].map(({ index }) => index.packChecksum), loose }
}

/** False if any of the objects may have been pruned. */
export async function hasObjects(
  session: UploadSession,
  { packs, loose }: ObjectLocations,
): Promise<boolean> {
  const { repo } = session
  const stored = new Set((await storedPacks(repo)).map(({ reader }) => reader.index.packChecksum))
  if (!packs.every((checksum) => stored.has(checksum))) return false
  for (const id of loose) {
    if (!(await repo.objects.has(id))) return false
    await session.yieldIfDue()
  }
  return true
}
