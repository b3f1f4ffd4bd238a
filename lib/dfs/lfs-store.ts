// LFS objects in a blob store. They are under `lfs/`, and compaction looks only under `files/`.
import { GitError } from '../errors.js'
import { MiB } from '../limits.js'
import type { LfsObject, LfsStore } from '../store/lfs-store.js'
import { ignore } from '../util/callbacks.js'
import { inParallel } from '../util/parallel.js'
import type { RepositoryBlobs } from './repository-blobs.js'

/** `BlobStore.get` returns a buffer, so an object is read in ranges of this size. */
const RANGE_BYTES = 2 * MiB
const RANGES_AHEAD = 2
const LOOKUPS_AT_ONCE = 16

/** The size is part of the name, because a `BlobStore` cannot report a blob's size. */
const nameOf = ({ oid, size }: LfsObject): string => `${oid}-${size}`

export function blobLfsStore(repository: RepositoryBlobs): LfsStore {
  const blobsFor = (signal = repository.signal): RepositoryBlobs =>
    repository.withSignal(signal).inFolder('lfs/')

  return {
    location: repository.location,

    async missing(objects, signal = repository.signal) {
      const found = new Set<LfsObject>()
      await inParallel(objects, { count: LOOKUPS_AT_ONCE, signal }, async (object, stop) => {
        const firstByte = object.size > 0 ? { offset: 0, length: 1 } : undefined
        if (await blobsFor(stop).find(nameOf(object), firstByte)) found.add(object)
      })
      return objects.filter((object) => !found.has(object))
    },

    async *read(object, { start = 0, end = object.size, signal } = {}) {
      const blobs = blobsFor(signal)
      async function readRange(offset: number): Promise<Buffer> {
        const length = Math.min(RANGE_BYTES, end - offset)
        const data = await blobs.find(nameOf(object), { offset, length })
        if (data?.length === length) return data
        throw new GitError('IO_ERROR', `'${blobs.locationOf(nameOf(object))}' is gone or cut short`)
      }
      const pending: Promise<Buffer>[] = []
      for (let offset = start; offset < end; offset += RANGE_BYTES) {
        const range = readRange(offset)
        range.catch(ignore)
        pending.push(range)
        for (const due of pending.splice(0, pending.length - RANGES_AHEAD)) yield await due
      }
      for (const due of pending) yield await due
    },

    write: (object, open, signal) => blobsFor(signal).put(nameOf(object), open(), object.size),
    url: (object, lifetime) => blobsFor().url(nameOf(object), lifetime),
  }
}
