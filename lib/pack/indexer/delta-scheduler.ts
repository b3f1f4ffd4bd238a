import { availableParallelism } from 'node:os'
import { growToFit, IdTable } from '../../object/id-table.js'
import type { ObjectFormat } from '../../object/id.js'
import { binarySearch } from '../../util/sort.js'
import { TimeSlicer } from '../../util/time-slicer.js'
import { corruptPack } from '../errors.js'
import type { DecodedHeader } from '../header.js'
import { MAX_SYNC_INFLATE } from '../inflate.js'
import { allocateDeltaMemory, DeltaBatch, type DeltaForest, DeltaForestBuilder, setNodeEntry } from './delta-forest.js'
import { type EntryTable, NO_BASE, refBaseMarker } from './entry-table.js'
import type { PackFileWriter } from './pack-file-writer.js'
import type { WorkerPool } from './worker-pool.js'

const MiB = 1024 * 1024
/** Work is counted in bytes to build and hash. Handling an entry at all is worth this many. */
const WORK_PER_ENTRY = 8 * 1024
/** With less work than this, a thread costs more to start and warm up than it saves. */
const WORK_PER_THREAD = 384 * MiB
const MIN_BATCH_WORK = 16 * MiB
/** One thread reads the pack, and it cannot keep more than these busy. */
const MAX_THREADS = 4
const NO_MEMORY = Buffer.alloc(0)

export interface DeltaSchedulerOptions {
  /** How many the pack says that it has. */
  objects: number
  format: ObjectFormat
  /** Present if the pack is still being written. */
  writer?: PackFileWriter
  threads?: number
  signal?: AbortSignal
}

/** Decides when, and by whom, the entries that the scan could not identify are resolved. */
export class DeltaScheduler {
  /** The ids that ref-deltas name as their bases. */
  readonly refBases: IdTable
  /** Entries that can be resolved from what has arrived. */
  #ready: DeltaBatch
  /** Entries that depend on an awaited id, and for each entry whether it is one of them. */
  readonly #blocked = new DeltaBatch(NO_MEMORY)
  #isBlocked = new Uint8Array(0)
  #work = 0
  #dispatchedWork = 0
  #threadsNeeded = 0
  /** Memory for deltas that no batch is using, and how many batches have some. */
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

  /** What to note in `EntryTable.bases` for an entry. */
  baseOf(header: DecodedHeader): number {
    if (header.type === 'ref-delta') return refBaseMarker(this.refBases.addHex(header.baseId))
    if (header.type !== 'ofs-delta') return NO_BASE
    const base = binarySearch(this.entries.offsets, this.entries.count, header.baseOffset)
    if (base < 0)
      throw corruptPack(`a delta has its base at ${header.baseOffset}, where no entry starts`)
    return base
  }

  /** Where to inflate a delta so that it need not be inflated again, if there is a place. */
  bufferFor(size: number): Buffer | undefined {
    return this.#ready.fits(size) ? this.#ready.freeSpace : undefined
  }

  /**
   * Takes on an entry. `size` is that of the largest object that resolving it involves, and `inMemoryLength`
   * that of its delta if it is in the room given.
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

  /** Notes an object that may have to be built. One that is large would hold up the event loop. */
  noteObjectSize(size: number): void {
    if (size > MAX_SYNC_INFLATE) this.#requireThreads(1)
  }

  /**
   * Whether to `dispatch` before the pack has ended. Each batch builds again the bases that it needs
   * from earlier ones. Where those are many, batches outgrow their memory and grow with the pack.
   */
  get shouldDispatch(): boolean {
    const { pool } = this
    if (pool.canGrowTo(this.#threadsNeeded) || (this.#ready.isFull && this.#netResolved >= 0)) return true
    const batch = this.#work - this.#dispatchedWork
    return pool.needsWork && batch > Math.max(MIN_BATCH_WORK, this.#dispatchedWork / 16)
  }

  /** Sets the crew to work on what is ready, and waits if it is far behind. */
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

  /** After the last entry, resolves all that the pack alone allows. */
  async finish(): Promise<void> {
    await this.dispatch()
    await this.pool.run()
    if (this.refBases.size === 0) return
    const found = await this.#linkKnownBases()
    const [forest, jobs] = await this.#forestBuilder.build(this.#blocked, this.refBases)
    for (let placeholder = 0; placeholder < found.length; placeholder++)
      forest.claimed[placeholder] = found[placeholder] && 1
    this.#refDeltaForest = forest
    this.pool.add(jobs)
    await this.pool.run()
  }

  /** After `finish`, whether the awaited id with this number has yet to turn up. */
  isBaseMissing(number: number): boolean {
    return this.#refDeltaForest?.claimed[number] === 0
  }

  /** Resolves what awaited an id, now that its object has been added to the file as `entry`. */
  async resolveWithBase(number: number, entry: number): Promise<void> {
    const forest = this.#refDeltaForest as DeltaForest
    setNodeEntry(forest, number, this.entries, entry)
    forest.wanted[number] = forest.claimed[number] = 1
    await this.pool.spawn(this.#threadsNeeded)
    this.pool.add([{ forest, roots: [number] }])
    await this.pool.run()
  }

  #requireThreads(threads: number): void {
    if (threads < this.#threadsNeeded + 1) return
    this.#threadsNeeded = Math.min(Math.floor(threads), this.#maxThreads)
  }

  /** Points ref-deltas at their bases, where known. Gives for each awaited id its entry plus one. */
  async #linkKnownBases(): Promise<Uint32Array> {
    const { count, ids, idLength, types, bases } = this.entries
    const found = new Uint32Array(this.refBases.size)
    for (let entry = 0; entry < count; entry++) {
      const number = types[entry] === 0 ? -1 : this.refBases.find(ids, entry * idLength)
      if (number >= 0) found[number] = entry + 1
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
