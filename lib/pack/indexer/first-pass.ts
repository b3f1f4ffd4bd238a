import { createHash } from 'node:crypto'
import { objectHeader } from '../../object/hash.js'
import { typeCode } from '../../object/id.js'
import { isPromise } from '../../util/maybe-promise.js'
import { TimeSlicer } from '../../util/time-slicer.js'
import { DeltaCursor, MAX_DELTA_HEADER_LENGTH } from '../delta.js'
import { checkBufferedSize, checkPackExpansion, MAX_SYNC_INFLATE } from '../expansion-limits.js'
import { type DecodedHeader, isDelta } from '../header.js'
import type { PackScanner } from '../read/scanner.js'
import type { DeltaScheduler } from './delta-scheduler.js'
import type { EntryTable } from './entry-table.js'
import { ObjectBufferPool } from './object-buffer.js'
import { type IndexerSettings, ObjectChecker } from './object-checker.js'
import { HAS_ID, type OnRecords } from './object-records.js'

export interface ScanOptions {
  scanner: PackScanner
  entries: EntryTable
  scheduler: DeltaScheduler
  settings: IndexerSettings
  onRecords: OnRecords
  /** Called every few milliseconds while entries arrive. */
  onProgress: () => void
  signal?: AbortSignal
}

/** Reads `count` entries as they arrive. Hashes and checks whole objects, and queues deltas. */
export async function scanEntries(count: number, options: ScanOptions): Promise<void> {
  const { scanner, entries, scheduler, settings, onRecords, onProgress, signal } = options
  const checker = new ObjectChecker(settings, onRecords)
  const buffers = new ObjectBufferPool(settings.limits)
  const slicer = new TimeSlicer(signal)
  let resultBytes = 0

  const add = (header: DecodedHeader): number =>
    entries.add(scanner.offset, scanner.crc, scheduler.baseOf(header))

  function reportAndYield(): Promise<void> {
    onProgress()
    return slicer.yield()
  }

  /** Checks a delta's base size and result size against the limits, and returns the larger. */
  function checkDeltaSizes(delta: Buffer): number {
    const { baseSize, resultSize } = new DeltaCursor(delta)
    const largest = Math.max(baseSize, resultSize)
    checkBufferedSize(settings.limits, largest)
    resultBytes += resultSize
    checkPackExpansion(settings.limits, resultBytes, scanner.offset)
    return largest
  }

  /** Hashes a large blob as a stream. Any other large entry is queued for the resolver. */
  async function readLarge(header: DecodedHeader): Promise<void> {
    const { type, size } = header
    const hash = type === 'blob' && createHash(settings.format).update(objectHeader(type, size))
    scheduler.noteObjectSize(size)
    if (!hash) checkBufferedSize(settings.limits, size)
    let start = Buffer.alloc(0)
    for await (const piece of scanner.inflateStream(header)) {
      if (hash) hash.update(piece)
      else if (start.length < MAX_DELTA_HEADER_LENGTH) start = Buffer.concat([start, piece])
      if (slicer.due) await reportAndYield()
    }
    if (hash) checker.records.add(HAS_ID + typeCode('blob'), add(header), hash.digest(), 0)
    else scheduler.add(add(header), Math.max(size, isDelta(type) ? checkDeltaSizes(start) : 0))
  }

  while (entries.count < count) {
    const found = scanner.header()
    const header = isPromise(found) ? await found : found
    const { type, size } = header
    if (size > MAX_SYNC_INFLATE) await readLarge(header)
    else {
      const batchSpace = isDelta(type) ? scheduler.bufferFor(size) : undefined
      const buffer = buffers.acquire(size)
      const inflating = scanner.inflate(header, batchSpace ?? buffer.contentArea)
      if (inflating) await inflating
      if (isDelta(type)) {
        const largest = checkDeltaSizes(batchSpace?.subarray(0, size) ?? buffer.data)
        scheduler.add(add(header), largest, batchSpace && size)
      } else {
        buffer.type = type
        checker.check(add(header), buffer)
      }
      buffers.release(buffer)
    }
    if (scheduler.shouldDispatch) await scheduler.dispatch()
    if (slicer.due) await reportAndYield()
  }
  checker.records.flush()
}
