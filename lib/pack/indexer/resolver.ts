import { availableParallelism } from 'node:os'
import { IdTable, withRoom } from '../../object/id-table.js'
import { Pacer } from '../../stream/pacer.js'
import { corrupt } from '../corrupt.js'
import type { DecodedHeader } from '../header.js'
import { INFLATE_AT_ONCE } from '../inflate.js'
import { indexInSorted } from '../sort.js'
import type { Crew } from './crew.js'
import { awaiting, type Entries, NO_BASE } from './entries.js'
import type { Settings } from './examiner.js'
import { type Forest, place, Planner } from './forest.js'

const MiB = 1024 * 1024
/** Work is counted in bytes to build and hash. Handling an entry at all is worth this many. */
const WORK_PER_ENTRY = 8 * 1024
/** About what one thread gets through while another starts and warms up. */
const WORK_PER_THREAD = 96 * MiB
const MIN_BATCH_WORK = 16 * MiB
/** One thread reads the pack, and it cannot keep more than these busy. */
const MAX_THREADS = 4

/** Decides when, and by whom, the entries that the scan could not identify are resolved. */
export class Resolver {
  /** The ids that ref-deltas name as their bases. */
  readonly awaited: IdTable
  /** Entries that can be resolved from what has arrived. */
  #ready: number[] = []
  /** Entries that depend on an awaited id, and for each entry whether it is one of them. */
  readonly #blocked: number[] = []
  #isBlocked = new Uint8Array(0)
  #work = 0
  #plannedWork = 0
  #threadsNeeded = 0
  #lastForest?: Forest
  readonly #maxThreads: number
  readonly #pacer: Pacer
  readonly #planner: Planner

  constructor(
    private readonly entries: Entries,
    private readonly crew: Crew,
    { format }: Settings,
    { threads, signal }: { threads?: number; signal?: AbortSignal },
  ) {
    this.awaited = new IdTable(format)
    this.#maxThreads = threads ?? Math.min(availableParallelism(), MAX_THREADS)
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

  /** Takes on an entry. `size` is that of the largest object that resolving it involves. */
  add(entry: number, size: number): void {
    const base = this.entries.bases[entry]
    if (base < NO_BASE || this.#isBlocked[base] === 1) {
      this.#isBlocked = withRoom(this.#isBlocked, entry)
      this.#isBlocked[entry] = 1
      this.#blocked.push(entry)
    } else this.#ready.push(entry)
    this.#work += size + WORK_PER_ENTRY
    // One large object is enough to hold up the event loop.
    const threads = Math.max(this.#work / WORK_PER_THREAD, size > INFLATE_AT_ONCE ? 1 : 0)
    this.#threadsNeeded = Math.min(
      Math.max(this.#threadsNeeded, Math.floor(threads)),
      this.#maxThreads,
    )
  }

  /**
   * Whether to `dispatch` before the pack has ended. Each batch builds again the bases that it needs
   * from earlier ones, so batches grow with the pack.
   */
  get isDue(): boolean {
    if (this.#threadsNeeded > this.crew.size) return true
    const batch = this.#work - this.#plannedWork
    return this.crew.isHungry && batch > Math.max(MIN_BATCH_WORK, this.#plannedWork / 16)
  }

  /** Sets the crew to work on what is ready, all of which must be in the file. */
  async dispatch(): Promise<void> {
    if (this.#threadsNeeded > this.crew.size) await this.crew.hire(this.#threadsNeeded)
    const targets = this.#ready
    this.#ready = []
    this.#plannedWork = this.#work
    const [, jobs] = await this.#planner.plan(targets)
    this.crew.add(jobs)
  }

  /** After the last entry, resolves all that the pack alone allows. */
  async finish(): Promise<void> {
    await this.dispatch()
    await this.crew.finish()
    if (this.awaited.size === 0) return
    const found = await this.#attachToIdentified()
    const [forest, jobs] = await this.#planner.plan(this.#blocked, this.awaited)
    for (let standIn = 0; standIn < found.length; standIn++)
      forest.claimed[standIn] = found[standIn] && 1
    this.#lastForest = forest
    this.crew.add(jobs)
    await this.crew.finish()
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
    this.crew.add([{ forest, roots: [number] }])
    await this.crew.finish()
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
    for (const entry of this.#blocked) {
      const base = bases[entry] < NO_BASE ? found[awaiting(bases[entry])] : 0
      if (base > 0) bases[entry] = base - 1
    }
    return found
  }
}
