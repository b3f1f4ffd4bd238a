import { availableParallelism } from 'node:os'
import { MiB } from '../../limits.js'
import { growToFit, IdTable } from '../../object/id-table.js'
import type { ObjectFormat } from '../../object/id.js'
import { binarySearch } from '../../util/sort.js'
import { TimeSlicer } from '../../util/time-slicer.js'
import { corruptPack } from '../errors.js'
import type { DecodedHeader } from '../header.js'
import { MAX_SYNC_INFLATE } from '../expansion-limits.js'
import {
  allocateDeltaMemory,
  DeltaBatch,
  type DeltaForest,
  DeltaForestBuilder,
  setNodeEntry,
} from './delta-forest.js'
import { type EntryTable, NO_BASE, refBaseMarker } from './entry-table.js'
import type { PackFileWriter } from './pack-file-writer.js'
import type { WorkerPool } from './worker-pool.js'

/** Work is measured in bytes to build and hash. This is the fixed cost of an entry. */
const WORK_PER_ENTRY = 8 * 1024
/** With less work than this, a thread costs more to start and warm up than it saves. */
const WORK_PER_THREAD = 384 * MiB
const MIN_BATCH_WORK = 16 * MiB
/** One thread reads the pack, and it cannot keep more than these busy. */
const MAX_THREADS = 4
const NO_MEMORY = Buffer.alloc(0)

export interface DeltaSchedulerOptions {
  /** The object count in the pack's header. */
  objects: number
  format: ObjectFormat
  /** Present if the pack is still being written. */
  writer?: PackFileWriter
  threads?: number
  signal?: AbortSignal
}

/**
 * Decides when, and on how many threads, to resolve the entries that the first pass did not hash.
 *
 * An ofs-delta's base precedes it, so those are resolved in batches while the pack arrives. A
 * ref-delta's base may come later, or be absent from a thin pack, so those wait for `finish`.
 */
export class DeltaScheduler {
  /** The ids that ref-deltas name as their bases. A `refBase` is an index into this table. */
  readonly refBases: IdTable
  /** Entries that can be resolved from what has arrived. */
  #ready: DeltaBatch
  /** Entries whose chain includes a ref-delta. `#isBlocked` is 1 for each of them. */
  readonly #blocked = new DeltaBatch(NO_MEMORY)
  #isBlocked = new Uint8Array(0)
  #work = 0
  #dispatchedWork = 0
  #threadsNeeded = 0
  /** Delta memory of finished batches, for reuse. */
  readonly #idleMemory: Buffer[] = []
  #runningBatches = 0
  /** Entries resolved so far, less the bases that had to be built again for them. */
  #netResolved = 0
  #refDeltaForest?: DeltaForest
  readonly #maxThreads: number
  readonly #slicer: TimeSlicer
  readonly #forestBuilder: DeltaForestBuilder

  constructor(
    private readonly entries: EntryTable,
    private readonly pool: WorkerPool,
    private readonly options: DeltaSchedulerOptions,
  ) {
    const { objects, format, threads, signal } = options
    this.refBases = new IdTable(format)
    this.#ready = new DeltaBatch(allocateDeltaMemory(objects))
    this.#maxThreads = threads ?? Math.min(availableParallelism(), MAX_THREADS)
    this.#requireThreads((objects * WORK_PER_ENTRY) / WORK_PER_THREAD)
    this.#slicer = new TimeSlicer(signal)
    this.#forestBuilder = new DeltaForestBuilder(entries, this.#slicer)
  }

  /** Returns the entry's value for `EntryTable.bases`. */
  baseOf(header: DecodedHeader): number {
    if (header.type === 'ref-delta') return refBaseMarker(this.refBases.addHex(header.baseId))
    if (header.type !== 'ofs-delta') return NO_BASE
    const base = binarySearch(this.entries.offsets, this.entries.count, header.baseOffset)
    if (base < 0)
      throw corruptPack(`a delta has its base at ${header.baseOffset}, where no entry starts`)
    return base
  }

  /**
   * Returns the batch's free space if a delta of this size fits, so that it is inflated only once.
   */
  bufferFor(size: number): Buffer | undefined {
    return this.#ready.fits(size) ? this.#ready.freeSpace : undefined
  }

  /**
   * Queues an entry. `size` is that of the largest object that resolving it involves.
   * `inMemoryLength` is that of its delta, if it was inflated into the result of `bufferFor`.
   */
  add(entry: number, size: number, inMemoryLength?: number): void {
    const base = this.entries.bases[entry]
    if (base < NO_BASE || this.#isBlocked[base] === 1) {
      this.#isBlocked = growToFit(this.#isBlocked, entry)
      this.#isBlocked[entry] = 1
      this.#blocked.add(entry)
    } else this.#ready.add(entry, inMemoryLength)
    this.#work += size + WORK_PER_ENTRY
    this.#requireThreads(this.#work / WORK_PER_THREAD)
    this.noteObjectSize(size)
    if (size > MAX_SYNC_INFLATE) this.pool.limitThreadsFor(size)
  }

  /** Requires a worker thread if building an object of this size would block the event loop. */
  noteObjectSize(size: number): void {
    if (size > MAX_SYNC_INFLATE) this.#requireThreads(1)
  }

  /**
   * Whether to `dispatch` before the pack has ended. Each batch rebuilds the bases that it needs
   * from earlier batches. If that costs more than it gains, a full batch is not dispatched: batches
   * then grow in proportion to the pack.
   */
  get shouldDispatch(): boolean {
    const { pool } = this
    if (pool.canGrowTo(this.#threadsNeeded) || (this.#ready.isFull && this.#netResolved >= 0))
      return true
    const batch = this.#work - this.#dispatchedWork
    return pool.needsWork && batch > Math.max(MIN_BATCH_WORK, this.#dispatchedWork / 16)
  }

  /** Sends the ready batch to the pool, and waits if too many batches are unfinished. */
  async dispatch(): Promise<void> {
    const { pool } = this
    await pool.spawn(this.#threadsNeeded)
    await this.options.writer?.flush()
    const batch = this.#ready
    this.#dispatchedWork = this.#work
    const [forest, jobs] = await this.#forestBuilder.build(batch)
    this.#netResolved += 2 * batch.targets.length - forest.entries.length
    this.#runningBatches++
    pool.add(jobs, () => {
      this.#runningBatches--
      this.#idleMemory.push(batch.deltas)
    })
    await pool.run(() => this.#runningBatches <= pool.size + 1)
    this.#ready = new DeltaBatch(
      this.#idleMemory.pop() ?? allocateDeltaMemory(this.options.objects),
    )
  }

  /** Call after the last entry. Resolves every delta whose chain of bases is in the pack. */
  async finish(): Promise<void> {
    await this.dispatch()
    await this.pool.run()
    if (this.refBases.size === 0) return
    const found = await this.#linkKnownBases()
    const [forest, jobs] = await this.#forestBuilder.build(this.#blocked, this.refBases)
    for (let refBase = 0; refBase < found.length; refBase++) {
      if (found[refBase] > 0) forest.claimed[refBase] = 1
    }
    this.#refDeltaForest = forest
    this.pool.add(jobs)
    await this.pool.run()
  }

  /** After `finish`: whether no object with this base's id has been found, as in a thin pack. */
  isBaseMissing(refBase: number): boolean {
    return this.#refDeltaForest?.claimed[refBase] === 0
  }

  /** Resolves the deltas that depend on a missing base, which has been appended as `entry`. */
  async resolveWithBase(refBase: number, entry: number): Promise<void> {
    const forest = this.#refDeltaForest as DeltaForest
    // The base's placeholder node becomes the root of a tree.
    setNodeEntry(forest, refBase, this.entries, entry)
    forest.wanted[refBase] = 1
    forest.claimed[refBase] = 1
    await this.pool.spawn(this.#threadsNeeded)
    this.pool.add([{ forest, roots: [refBase] }])
    await this.pool.run()
  }

  #requireThreads(threads: number): void {
    if (threads < this.#threadsNeeded + 1) return
    this.#threadsNeeded = Math.min(Math.floor(threads), this.#maxThreads)
  }

  /**
   * Links ref-deltas to bases already hashed. Returns for each `refBase` its entry plus one, or 0.
   */
  async #linkKnownBases(): Promise<Uint32Array> {
    const { count, ids, idLength, types, bases } = this.entries
    const found = new Uint32Array(this.refBases.size)
    for (let entry = 0; entry < count; entry++) {
      const refBase = types[entry] === 0 ? -1 : this.refBases.find(ids, entry * idLength)
      if (refBase >= 0) found[refBase] = entry + 1
      if (entry % 1024 === 0 && this.#slicer.due) await this.#slicer.yield()
    }
    for (const entry of this.#blocked.targets) {
      const base = bases[entry] < NO_BASE ? found[refBaseMarker(bases[entry])] : 0
      if (base > 0) bases[entry] = base - 1
      if (entry % 1024 === 0 && this.#slicer.due) await this.#slicer.yield()
    }
    return found
  }
}
