import { availableParallelism } from 'node:os'
import type { ObjectFormat } from '../../object/id.js'
import { IdTable, withRoom } from '../../object/id-table.js'
import { Pacer } from '../../util/time-slicer.js'
import { corrupt } from '../errors.js'
import type { DecodedHeader } from '../header.js'
import { INFLATE_AT_ONCE } from '../inflate.js'
import { indexInSorted } from '../../util/bucket-sort.js'
import { Batch, deltaMemory } from './delta-batch.js'
import type { Crew } from './worker-pool.js'
import { awaiting, type Entries, NO_BASE } from './entry-table.js'
import { type Forest, place, Planner } from './delta-forest.js'
import type { Spool } from './pack-file-writer.js'

const MiB = 1024 * 1024
/** Work is counted in bytes to build and hash. Handling an entry at all is worth this many. */
const WORK_PER_ENTRY = 8 * 1024
/** With less work than this, a thread costs more to start and warm up than it saves. */
const WORK_PER_THREAD = 384 * MiB
const MIN_BATCH_WORK = 16 * MiB
/** One thread reads the pack, and it cannot keep more than these busy. */
const MAX_THREADS = 4
const NO_MEMORY = Buffer.alloc(0)

export interface ResolverOptions {
  /** How many the pack says that it has. */
  objects: number
  format: ObjectFormat
  /** Present if the pack is still being written. */
  spool?: Spool
  threads?: number
  signal?: AbortSignal
}

/** Decides when, and by whom, the entries that the scan could not identify are resolved. */
export class Resolver {
  /** The ids that ref-deltas name as their bases. */
  readonly awaited: IdTable
  /** Entries that can be resolved from what has arrived. */
  #ready: Batch
  /** Entries that depend on an awaited id, and for each entry whether it is one of them. */
  readonly #blocked = new Batch(NO_MEMORY)
  #isBlocked = new Uint8Array(0)
  #work = 0
  #plannedWork = 0
  #threadsNeeded = 0
  /** Memory for deltas that no batch is using, and how many batches have some. */
  readonly #idleMemory: Buffer[] = []
  #batchesOut = 0
  /** Entries resolved so far, less the bases that had to be built again for them. */
  #gain = 0
  #lastForest?: Forest
  readonly #maxThreads: number
  readonly #pacer: Pacer
  readonly #planner: Planner

  constructor(
    private readonly entries: Entries,
    private readonly crew: Crew,
    private readonly options: ResolverOptions,
  ) {
    const { objects, format, threads, signal } = options
    this.awaited = new IdTable(format)
    this.#ready = new Batch(deltaMemory(objects))
    this.#maxThreads = threads ?? Math.min(availableParallelism(), MAX_THREADS)
    this.#need((objects * WORK_PER_ENTRY) / WORK_PER_THREAD)
    this.#pacer = new Pacer(signal)
    this.#planner = new Planner(entries, this.#pacer)
  }

  /** What to note in `Entries.bases` for an entry. */
  baseOf(header: DecodedHeader): number {
    if (header.type === 'ref-delta') return awaiting(this.awaited.addHex(header.baseId))
    if (header.type !== 'ofs-delta') return NO_BASE
    const base = indexInSorted(this.entries.offsets, this.entries.count, header.baseOffset)
    if (base < 0)
      throw corrupt(`a delta has its base at ${header.baseOffset}, where no entry starts`)
    return base
  }

  /** Where to inflate a delta so that it need not be inflated again, if there is a place. */
  roomFor(size: number): Buffer | undefined {
    return this.#ready.fits(size) ? this.#ready.room : undefined
  }

  /**
   * Takes on an entry. `size` is that of the largest object that resolving it involves, and `kept`
   * that of its delta if it is in the room given.
   */
  add(entry: number, size: number, kept?: number): void {
    const base = this.entries.bases[entry]
    if (base < NO_BASE || this.#isBlocked[base] === 1) {
      this.#isBlocked = withRoom(this.#isBlocked, entry)
      this.#isBlocked[entry] = 1
      this.#blocked.add(entry)
    } else this.#ready.add(entry, kept)
    this.#work += size + WORK_PER_ENTRY
    this.#need(this.#work / WORK_PER_THREAD)
    this.beware(size)
    if (size > INFLATE_AT_ONCE) this.crew.makeRoom(size)
  }

  /** Notes an object that may have to be built. One that is large would hold up the event loop. */
  beware(size: number): void {
    if (size > INFLATE_AT_ONCE) this.#need(1)
  }

  /**
   * Whether to `dispatch` before the pack has ended. Each batch builds again the bases that it needs
   * from earlier ones. Where those are many, batches outgrow their memory and grow with the pack.
   */
  get isDue(): boolean {
    const { crew } = this
    if (crew.canGrowTo(this.#threadsNeeded) || (this.#ready.isFull && this.#gain >= 0)) return true
    const batch = this.#work - this.#plannedWork
    return crew.isHungry && batch > Math.max(MIN_BATCH_WORK, this.#plannedWork / 16)
  }

  /** Sets the crew to work on what is ready, and waits if it is far behind. */
  async dispatch(): Promise<void> {
    const { crew } = this
    await crew.hire(this.#threadsNeeded)
    await this.options.spool?.flush()
    const batch = this.#ready
    this.#plannedWork = this.#work
    const [forest, jobs] = await this.#planner.plan(batch)
    this.#gain += 2 * batch.targets.length - forest.entries.length
    this.#batchesOut++
    crew.add(jobs, () => {
      this.#batchesOut--
      this.#idleMemory.push(batch.deltas)
    })
    await crew.work(() => this.#batchesOut <= crew.size + 1)
    this.#ready = new Batch(this.#idleMemory.pop() ?? deltaMemory(this.options.objects))
  }

  /** After the last entry, resolves all that the pack alone allows. */
  async finish(): Promise<void> {
    await this.dispatch()
    await this.crew.work()
    if (this.awaited.size === 0) return
    const found = await this.#attachToIdentified()
    const [forest, jobs] = await this.#planner.plan(this.#blocked, this.awaited)
    for (let standIn = 0; standIn < found.length; standIn++)
      forest.claimed[standIn] = found[standIn] && 1
    this.#lastForest = forest
    this.crew.add(jobs)
    await this.crew.work()
  }

  /** After `finish`, whether the awaited id with this number has yet to turn up. */
  lacks(number: number): boolean {
    return this.#lastForest?.claimed[number] === 0
  }

  /** Resolves what awaited an id, now that its object has been added to the file as `entry`. */
  async supply(number: number, entry: number): Promise<void> {
    const forest = this.#lastForest as Forest
    place(forest, number, this.entries, entry)
    forest.wanted[number] = forest.claimed[number] = 1
    await this.crew.hire(this.#threadsNeeded)
    this.crew.add([{ forest, roots: [number] }])
    await this.crew.work()
  }

  #need(threads: number): void {
    if (threads < this.#threadsNeeded + 1) return
    this.#threadsNeeded = Math.min(Math.floor(threads), this.#maxThreads)
  }

  /** Points ref-deltas at their bases, where known. Gives for each awaited id its entry plus one. */
  async #attachToIdentified(): Promise<Uint32Array> {
    const { count, ids, idLength, types, bases } = this.entries
    const found = new Uint32Array(this.awaited.size)
    for (let entry = 0; entry < count; entry++) {
      const number = types[entry] === 0 ? -1 : this.awaited.find(ids, entry * idLength)
      if (number >= 0) found[number] = entry + 1
      if (entry % 1024 === 0 && this.#pacer.due) await this.#pacer.rest()
    }
    for (const entry of this.#blocked.targets) {
      const base = bases[entry] < NO_BASE ? found[awaiting(bases[entry])] : 0
      if (base > 0) bases[entry] = base - 1
      if (entry % 1024 === 0 && this.#pacer.due) await this.#pacer.rest()
    }
    return found
  }
}
