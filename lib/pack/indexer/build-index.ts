// Builds a pack's index, as git-index-pack(1) does. The steps are:
// 1. first-pass.ts inflates each entry to find the next, and hashes those that are not deltas.
// 2. Meanwhile delta-scheduler.ts groups the deltas in batches, and delta-resolver.ts resolves
//    them, on worker threads if the pack is large.
// 3. If deltas remain unresolved, the pack is thin. fix-thin.ts appends their bases.
// 4. ../idx.ts encodes the index.
// Steps 1 to 3 report ids and links as records (object-records.ts), which fill the `EntryTable` and
// the `LinkTable`.
import type { FileHandle } from 'node:fs/promises'
import { ignore } from '../../util/callbacks.js'
import { meter, type OnProgress } from '../../util/progress.js'
import type { NextChunk } from '../../util/reader.js'
import { TimeSlicer } from '../../util/time-slicer.js'
import { encodePackIndex } from '../idx.js'
import { PackScanner } from '../read/scanner.js'
import { DeltaScheduler } from './delta-scheduler.js'
import { EntryTable } from './entry-table.js'
import { scanEntries } from './first-pass.js'
import { completeThinPack, type FindBase, unresolvedDeltasError } from './fix-thin.js'
import { LinkTable } from './link-table.js'
import type { IndexerSettings } from './object-checker.js'
import { HAS_ID, readRecords, TYPE_MASK } from './object-records.js'
import { PackFileWriter } from './pack-file-writer.js'
import { WorkerPool } from './worker-pool.js'

export interface IndexerOptions {
  /** The file's path, for threads that cannot use its descriptor. */
  path: string
  /** The pack's bytes, to be written to the file. Without this, the file holds the pack already. */
  input?: NextChunk
  /** Stop at the trailer rather than wait for the input to end. */
  stopAtEnd?: boolean
  /** Reads the bases that a thin pack lacks. Without this and `input`, a thin pack is an error. */
  findBase?: FindBase
  threads?: number
  onProgress?: OnProgress
  signal?: AbortSignal
}

export interface IndexedPack {
  checksum: string
  /** The content of its .idx file. */
  index: Buffer
  /** Objects and bytes as they arrived, before any bases were appended. */
  objects: number
  bytes: number
  links?: LinkTable
}

/** Indexes the pack in `file`, writing it there first if there is `input`. Null for no bytes. */
export async function buildIndex(
  file: FileHandle,
  settings: IndexerSettings,
  options: IndexerOptions,
): Promise<IndexedPack | null> {
  const { path, input, stopAtEnd, findBase, threads, onProgress, signal } = options
  const { format, limits } = settings
  const writer = input && new PackFileWriter(file, input)
  const scanner = new PackScanner(writer?.receive ?? chunksOf(file), format, limits)
  const objects = await scanner.start()
  if (objects === null) return null

  const entries = new EntryTable(format, objects)
  const links = settings.links ? new LinkTable(entries, settings) : undefined
  let reportResolved: (done: number) => void = ignore
  const onRecords = (records: Buffer): void => {
    readRecords(records, entries.idLength, (kind, entry, idAt) => {
      if (kind <= HAS_ID + TYPE_MASK) entries.setId(entry, kind - HAS_ID, records, idAt)
      links?.add(kind, entry, records, idAt)
    })
    reportResolved(entries.deltas - entries.unresolved)
  }
  const pool = new WorkerPool({ fd: file.fd, path }, settings, onRecords, signal)
  const scheduler = new DeltaScheduler(entries, pool, { objects, format, writer, threads, signal })

  try {
    const reportReceived = meter('receiving', objects, onProgress)
    const report = (): void => reportReceived(Math.min(entries.count, objects - 1), scanner.offset)
    await scanEntries(objects, {
      scanner,
      entries,
      scheduler,
      settings,
      onRecords,
      onProgress: report,
      signal,
    })
    let checksum = await scanner.finish()
    const bytes = scanner.offset
    reportReceived(objects, bytes)
    await writer?.truncate(bytes)

    if (entries.deltas > 0) reportResolved = meter('resolving', entries.deltas, onProgress)
    reportResolved(entries.deltas - entries.unresolved)
    await scheduler.finish()
    if (entries.unresolved > 0 && findBase && writer) {
      checksum = await completeThinPack(entries, scheduler, writer, findBase, format)
    }
    if (entries.unresolved > 0) {
      throw unresolvedDeltasError(entries, scheduler, findBase !== undefined)
    }
    await links?.checkNesting(new TimeSlicer(signal))

    const [index] = await Promise.all([
      encodePackIndex(entries, checksum, format),
      pool.terminate(),
    ])
    if (!stopAtEnd) await scanner.expectEnd()
    return { checksum, index, objects, bytes, links }
  } finally {
    await pool.terminate()
  }
}

function chunksOf(file: FileHandle): NextChunk {
  const buffer = Buffer.allocUnsafeSlow(1024 * 1024)
  let position = 0
  return async () => {
    const { bytesRead } = await file.read(buffer, 0, buffer.length, position)
    position += bytesRead
    return bytesRead > 0 ? buffer.subarray(0, bytesRead) : null
  }
}
