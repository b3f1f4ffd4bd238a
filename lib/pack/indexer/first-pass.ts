import { createHash } from 'node:crypto'
import { objectHeader } from '../../object/hash.js'
import { typeCode } from '../../object/type.js'
import { isPromise } from '../../util/maybe-promise.js'
import { Pacer } from '../../util/time-slicer.js'
import { DeltaCursor, MAX_DELTA_HEADER_LENGTH } from '../delta.js'
import { checkPackExpansion } from '../expansion-limits.js'
import { type DecodedHeader, isDelta } from '../header.js'
import { INFLATE_AT_ONCE } from '../inflate.js'
import type { PackScanner } from '../read/scanner.js'
import type { Entries } from './entry-table.js'
import { Examiner, type Settings } from './object-checker.js'
import { IS, type OnFindings } from './object-records.js'
import type { Resolver } from './delta-scheduler.js'
import { checkBuffered, SlotPool } from './object-buffer.js'

export interface ScanOptions {
  scanner: PackScanner
  entries: Entries
  resolver: Resolver
  settings: Settings
  onFindings: OnFindings
  /** Called every few milliseconds while entries arrive. */
  onProgress: () => void
  signal?: AbortSignal
}

/** Reads `count` entries as they arrive. It examines whole objects, and hands deltas to the resolver. */
export async function scanEntries(count: number, options: ScanOptions): Promise<void> {
  const { scanner, entries, resolver, settings, onFindings, onProgress, signal } = options
  const examiner = new Examiner(settings, onFindings)
  const slots = new SlotPool(settings.limits)
  const pacer = new Pacer(signal)
  let toBuild = 0

  const add = (header: DecodedHeader): number =>
    entries.add(scanner.offset, scanner.crc, resolver.baseOf(header))

  function rest(): Promise<void> {
    onProgress()
    return pacer.rest()
  }

  /** Checks the sizes at the start of a delta, and gives the larger. */
  function measure(delta: Buffer): number {
    const { baseSize, resultSize } = new DeltaCursor(delta)
    const largest = Math.max(baseSize, resultSize)
    checkBuffered(settings.limits, largest)
    checkPackExpansion(settings.limits, (toBuild += resultSize), scanner.offset)
    return largest
  }

  /** A large blob is hashed as it passes. Anything else that is large is left to the resolver. */
  async function readLarge(header: DecodedHeader): Promise<void> {
    const { type, size } = header
    const hash = type === 'blob' && createHash(settings.format).update(objectHeader(type, size))
    resolver.beware(size)
    if (!hash) checkBuffered(settings.limits, size)
    let start = Buffer.alloc(0)
    for await (const piece of scanner.pieces(header)) {
      if (hash) hash.update(piece)
      else if (start.length < MAX_DELTA_HEADER_LENGTH) start = Buffer.concat([start, piece])
      if (pacer.due) await rest()
    }
    if (hash) examiner.findings.add(IS + typeCode('blob'), add(header), hash.digest(), 0)
    else resolver.add(add(header), Math.max(size, isDelta(type) ? measure(start) : 0))
  }

  while (entries.count < count) {
    const found = scanner.header()
    const header = isPromise(found) ? await found : found
    const { type, size } = header
    if (size > INFLATE_AT_ONCE) await readLarge(header)
    else {
      const kept = isDelta(type) ? resolver.roomFor(size) : undefined
      const slot = slots.take(size)
      const inflating = scanner.inflate(header, kept ?? slot.room)
      if (inflating) await inflating
      if (isDelta(type)) {
        const largest = measure(kept?.subarray(0, size) ?? slot.data)
        resolver.add(add(header), largest, kept && size)
      } else {
        slot.type = type
        examiner.examine(add(header), slot)
      }
      slots.give(slot)
    }
    if (resolver.isDue) await resolver.dispatch()
    if (pacer.due) await rest()
  }
  examiner.findings.flush()
}
