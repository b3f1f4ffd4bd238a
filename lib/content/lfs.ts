// Replaces pointer files with the LFS objects that they point to.
import { GitError } from '../errors.js'
import { missingObjectsError, TRANSFERS_AT_ONCE } from '../lfs/objects/copy.js'
import { lfsStoreOf } from '../lfs/objects/disk-store.js'
import { BATCH_LENGTH, checkObjectSize } from '../lfs/objects/messages.js'
import { mayBePointer, parsePointer } from '../lfs/objects/pointer.js'
import { verified } from '../lfs/objects/verify.js'
import { checkLimit, MiB } from '../limits.js'
import type { LfsObject, LfsStore } from '../store/lfs-store.js'
import { ignore } from '../util/callbacks.js'
import type { Readable } from '../util/classes.js'
import { generatorStream } from '../util/generator-stream.js'
import { decodeTextFile } from '../util/text.js'
import { Mode, type TreeEntry } from './formats/tree.js'
import type { ContentReader } from './reader.js'
import { findEntries } from './trees.js'

/** The entries that are read ahead, to find pointers for one batch request. */
const ENTRIES_AHEAD = 1000
/** What each download may buffer before its file's turn. */
const BYTES_AHEAD = 1 * MiB

type Entry = Pick<TreeEntry, 'mode' | 'type' | 'hash'>

export interface LfsFile {
  size: number
  /** Valid until the next entry is taken. */
  content: AsyncIterable<Buffer>
}

/** Yields the entries in order, a pointer with its content. `tree` is the revision's root. */
export async function* withLfsFiles<Item extends Entry>(
  reader: ContentReader,
  tree: string,
  entries: AsyncIterable<Item> | Iterable<Item>,
): AsyncGenerator<Item & { lfs?: LfsFile }> {
  let store: LfsStore | undefined
  for await (const { items, pointers } of inBatches(reader, entries)) {
    if (pointers.size === 0) {
      yield* items
      continue
    }
    store ??= await lfsStoreOf(reader.repo, () => readLfsConfig(reader, tree))
    const downloads = await startDownloads(reader, store, [...pointers.values()])
    try {
      for (const item of items) {
        const size = pointers.get(item)?.size
        yield size === undefined ? item : { ...item, lfs: { size, content: downloads.next() } }
      }
    } finally {
      downloads.stop()
    }
  }
}

async function* inBatches<Item extends Entry>(
  reader: ContentReader,
  entries: AsyncIterable<Item> | Iterable<Item>,
): AsyncGenerator<{ items: Item[]; pointers: Map<Item, LfsObject> }> {
  let batch = { items: [] as Item[], pointers: new Map<Item, LfsObject>() }
  for await (const entry of entries) {
    const pointer = await pointerIn(reader, entry)
    batch.items.push(entry)
    if (pointer) batch.pointers.set(entry, pointer)
    if (batch.items.length < ENTRIES_AHEAD && batch.pointers.size < BATCH_LENGTH) continue
    yield batch
    batch = { items: [], pointers: new Map() }
  }
  yield batch
}

async function pointerIn(
  reader: ContentReader,
  { type, mode, hash }: Entry,
): Promise<LfsObject | undefined> {
  if (type !== 'blob' || mode === Mode.Symlink) return undefined
  if (!mayBePointer(await reader.blobSize(hash))) return undefined
  const pointer = parsePointer(await reader.read(hash, 'blob'))
  if (!pointer) return undefined
  const { oid, size, hasExtensions } = pointer
  if (hasExtensions)
    throw new GitError('UNSUPPORTED', `the LFS object ${oid} needs an extension; use git-lfs`)
  checkObjectSize(reader.limits, pointer)
  return { oid, size }
}

/** `next` returns each object's content in turn, while those after it are already being read. */
async function startDownloads(
  { signal }: ContentReader,
  store: LfsStore,
  objects: LfsObject[],
): Promise<{ next(): Readable; stop(): void }> {
  // git-lfs stores no object for an empty file.
  const missing = await store.missing(
    objects.filter(({ size }) => size > 0),
    signal,
  )
  const advice = "copy it there with --lfs, or the option 'lfs'"
  if (missing.length > 0) throw missingObjectsError(store, missing, advice)

  const streams: Readable[] = []
  let taken = 0
  function start(object: LfsObject): void {
    const stream = generatorStream(
      (stop) => verified(object, store.read(object, { signal: stop })),
      {
        signal,
        highWaterMark: BYTES_AHEAD,
      },
    )
    // The error is thrown when the stream is iterated.
    stream.on('error', ignore).read(0)
    streams.push(stream)
  }
  return {
    next() {
      objects.slice(streams.length, taken + TRANSFERS_AT_ONCE).forEach(start)
      return streams[taken++]
    },
    stop: () => streams.forEach((stream) => stream.destroy()),
  }
}

/** The text of a root tree's `.lfsconfig`, or '' if it has none. */
export async function readLfsConfig(reader: ContentReader, tree: string): Promise<string> {
  const [entry] = await findEntries(reader, [tree], ['.lfsconfig'])
  if (entry?.type !== 'blob' || entry.mode === Mode.Symlink) return ''
  await reader.prefetch({ kind: 'objects', ids: [entry.hash], type: 'blob' })
  checkLimit(
    reader.limits,
    'lfsMessageBytes',
    await reader.blobSize(entry.hash),
    'bytes in .lfsconfig',
  )
  return decodeTextFile(await reader.read(entry.hash, 'blob'))
}
