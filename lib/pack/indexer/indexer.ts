import { createHash } from 'node:crypto'
import type { FileHandle } from 'node:fs/promises'
import { throwIfAborted } from '../../errors.js'
import { type ObjectType, objectHeader } from '../../object/id.js'
import { typeCode } from '../../object/type.js'
import type { NextChunk } from '../../stream/intake.js'
import { Pacer } from '../../stream/pacer.js'
import type { OnProgress } from '../../stream/progress.js'
import { DeltaCursor } from '../delta.js'
import type { DecodedHeader } from '../header.js'
import { encodeIndex } from '../idx.js'
import { INFLATE_AT_ONCE } from '../inflate.js'
import { PackScanner } from '../scanner.js'
import { Crew } from './crew.js'
import { Entries, NO_BASE } from './entries.js'
import { Examiner, type Settings } from './examiner.js'
import { IS, readFindings, TYPE_MASK } from './findings.js'
import { LinkTable } from './link-table.js'
import { meter } from './meter.js'
import { Resolver } from './resolver.js'
import { checkBuffered, SlotPool } from './slot.js'
import { Spool } from './spool.js'
import { appendBases, type FindBase, unresolved } from './thin.js'

export interface IndexerOptions {
  /** The pack's bytes, to be written to the file. Without this, the file holds the pack already. */
  input?: NextChunk
  /** Stop at the trailer rather than wait for the input to end. */
  stopAtEnd?: boolean
  /** Completes a thin pack that comes from `input`. */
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

/** Indexes a pack in, or on its way into, an open file. Null if there is no byte of it. */
export async function buildIndex(
  file: FileHandle,
  settings: Settings,
  options: IndexerOptions,
): Promise<IndexedPack | null> {
  const indexer = new Indexer(file, settings, options)
  try {
    return await indexer.run()
  } finally {
    await indexer.crew.dismiss()
  }
}

/**
 * This thread scans the pack: it inflates each entry to find the next, and hashes those that are no
 * deltas. Meanwhile the crew resolves the deltas, reading them back from the file.
 */
class Indexer {
  readonly crew: Crew
  readonly #spool?: Spool
  readonly #scanner: PackScanner
  readonly #entries: Entries
  readonly #links?: LinkTable
  readonly #resolver: Resolver
  readonly #examiner: Examiner
  readonly #slots: SlotPool
  #deltas = 0
  #resolved = 0
  #onReceived?: () => void
  #onResolved?: (done: number) => void

  constructor(
    file: FileHandle,
    private readonly settings: Settings,
    private readonly options: IndexerOptions,
  ) {
    const { input, signal } = options
    this.#spool = input && new Spool(file)
    const next = input ? () => this.#receive(input) : chunksOf(file)
    this.#scanner = new PackScanner(next, settings.format, settings.limits)
    this.#entries = new Entries(settings.format)
    this.#links = settings.links ? new LinkTable(this.#entries, settings) : undefined
    this.crew = new Crew(file.fd, settings, this.#learn, signal)
    this.#resolver = new Resolver(this.#entries, this.crew, settings, options)
    this.#examiner = new Examiner(settings, this.#learn)
    this.#slots = new SlotPool(settings.limits)
  }

  async run(): Promise<IndexedPack | null> {
    const { stopAtEnd, findBase, onProgress } = this.options
    const { format } = this.settings
    const entries = this.#entries
    const objects = await this.#scanner.start()
    if (objects === null) return null
    let checksum = await this.#scan(objects)
    const bytes = this.#scanner.offset
    await this.#spool?.truncate(bytes)

    if (this.#deltas > 0) this.#onResolved = meter('resolving', this.#deltas, onProgress)
    this.#onResolved?.(this.#resolved)
    await this.#resolver.finish()
    if (entries.identified < entries.count && findBase && this.#spool) {
      await appendBases(entries, this.#resolver, this.#spool, findBase)
      checksum = await this.#spool.seal(entries.count, format)
    }
    if (entries.identified < entries.count) throw unresolved(entries, this.#resolver, !!findBase)
    const [index] = await Promise.all([encodeIndex(entries, checksum, format), this.crew.dismiss()])
    if (!stopAtEnd) await this.#scanner.expectEnd()
    return { checksum, index, objects, bytes, links: this.#links }
  }

  /** Reads the entries and the trailer. */
  async #scan(count: number): Promise<string> {
    const scanner = this.#scanner
    const pacer = new Pacer(this.options.signal)
    const report = meter('receiving', count, this.options.onProgress)
    this.#onReceived = () => {
      if (this.#entries.count < count) report(this.#entries.count, scanner.offset)
    }
    for (let left = count; left > 0; left--) {
      const found = scanner.header()
      const header = found instanceof Promise ? await found : found
      const reading = header.size > INFLATE_AT_ONCE ? this.#readLarge(header) : this.#read(header)
      if (reading) await reading
      if (this.#resolver.isDue) {
        await this.#spool?.flush()
        await this.#resolver.dispatch()
      }
      if (!pacer.due) continue
      this.#onReceived()
      await pacer.rest()
    }
    this.#examiner.findings.flush()
    const checksum = await scanner.finish()
    report(count, scanner.offset)
    return checksum
  }

  #read(header: DecodedHeader): Promise<void> | undefined {
    const slot = this.#slots.take(header.size)
    const use = (): void => {
      const entry = this.#add(header)
      if (this.#entries.bases[entry] === NO_BASE) {
        slot.type = header.type as ObjectType
        this.#examiner.examine(entry, slot)
      } else {
        const { baseSize, resultSize } = new DeltaCursor(slot.data)
        checkBuffered(this.settings.limits, Math.max(baseSize, resultSize))
        this.#resolver.add(entry, Math.max(baseSize, resultSize))
      }
      this.#slots.give(slot)
    }
    const inflating = this.#scanner.inflate(header, slot.room)
    if (inflating) return inflating.then(use)
    use()
    return undefined
  }

  /** A large blob is hashed as it passes. Anything else that is large is left to the crew. */
  async #readLarge(header: DecodedHeader): Promise<void> {
    const { type, size } = header
    const hash =
      type === 'blob' && createHash(this.settings.format).update(objectHeader(type, size))
    if (!hash) checkBuffered(this.settings.limits, size)
    for await (const piece of this.#scanner.pieces(header)) {
      if (hash) hash.update(piece)
      throwIfAborted(this.options.signal)
    }
    const entry = this.#add(header)
    if (hash) this.#examiner.findings.add(IS + typeCode('blob'), entry, hash.digest(), 0)
    else this.#resolver.add(entry, size)
  }

  #add(header: DecodedHeader): number {
    const base = this.#resolver.baseOf(header)
    if (base !== NO_BASE) this.#deltas++
    return this.#entries.add(this.#scanner.offset, this.#scanner.crc, base)
  }

  async #receive(input: NextChunk): Promise<Buffer | null> {
    this.#onReceived?.()
    const chunk = await input()
    if (chunk) await this.#spool?.append(chunk)
    return chunk
  }

  readonly #learn = (records: Buffer): void => {
    const entries = this.#entries
    readFindings(records, entries.idLength, (kind, entry, idAt) => {
      this.#links?.add(kind, entry, records, idAt)
      if (kind > IS + TYPE_MASK) return
      entries.identify(entry, kind & TYPE_MASK, records, idAt)
      if (entries.bases[entry] !== NO_BASE) this.#resolved++
    })
    this.#onResolved?.(this.#resolved)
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
