import { growToFit, type IdTable } from '../../object/id-table.js'
import type { TimeSlicer } from '../../util/time-slicer.js'
import { type EntryTable, NO_BASE, refBaseMarker } from './entry-table.js'

/** Ends a list of children. */
export const NO_NODE = -1

/**
 * Some entries to resolve, with all the bases beneath them, in memory that threads share. Each is a
 * *node*, whose children are the deltas based on it.
 *
 * Where a base is known only by its id, the children hang from a stand-in: node `n` for the `n`th
 * awaited id. Whoever comes upon an object with that id claims them.
 */
export interface DeltaForest {
  entries: Uint32Array
  /** Where a node's bytes are: in the file as stored, or inflated in `deltas`. */
  offsets: Float64Array
  lengths: Float64Array
  /** 1 for a node that is in `deltas`. */
  inMemory: Uint8Array
  deltas: Uint8Array
  firstChild: Int32Array
  nextSibling: Int32Array
  /** 1 for a node to examine, 0 for one that is there only as a base. */
  wanted: Uint8Array
  refBaseIds: Uint8Array
  /** For each stand-in, 1 once it is claimed. */
  claimed: Uint8Array
}

/** Some of a forest's trees, for one thread to walk. */
export interface DeltaJob {
  forest: DeltaForest
  roots: number[]
}

/** Small enough to share the work evenly, large enough that handing it over costs nothing. */
const NODES_PER_JOB = 1000

/** Lays out forests over a pack's entries. */
export class DeltaForestBuilder {
  /** For each entry, its node plus one in the forest being planned. */
  #nodeOf = new Int32Array(0)

  constructor(
    private readonly entries: EntryTable,
    private readonly slicer: TimeSlicer,
  ) {}

  /** `refBases` must be given if any of the targets depends on an awaited id. */
  async build(batch: DeltaBatch, refBases?: IdTable): Promise<[DeltaForest, DeltaJob[]]> {
    const { targets, inMemoryDeltas } = batch
    const { entries, slicer } = this
    const placeholders = refBases?.size ?? 0
    const nodeOf = (this.#nodeOf = growToFit(this.#nodeOf, entries.count))

    // Number the nodes so that a base comes before its deltas.
    const nodeEntries: number[] = []
    const chain: number[] = []
    for (const target of targets) {
      for (let entry = target; entry >= 0 && nodeOf[entry] === 0; entry = entries.bases[entry]) {
        chain.push(entry)
      }
      for (let entry; (entry = chain.pop()) !== undefined;) {
        nodeOf[entry] = placeholders + nodeEntries.push(entry)
      }
      if (target % 1024 === 0 && slicer.due) await slicer.yield()
    }

    const forest = emptyForest(placeholders + nodeEntries.length, batch.deltas, refBases)
    for (const target of targets) forest.wanted[nodeOf[target] - 1] = 1
    for (let at = 0, offset = 0; at < inMemoryDeltas.length; offset += inMemoryDeltas[at + 1], at += 2) {
      const node = nodeOf[inMemoryDeltas[at]] - 1
      forest.inMemory[node] = 1
      forest.offsets[node] = offset
      forest.lengths[node] = inMemoryDeltas[at + 1]
    }
    if (slicer.due) await slicer.yield()
    const weights = new Uint32Array(placeholders + nodeEntries.length)
    const jobs: DeltaJob[] = []
    let jobNodes = NODES_PER_JOB
    for (let node = weights.length - 1; node >= placeholders; node--) {
      const entry = nodeEntries[node - placeholders]
      const base = entries.bases[entry]
      setNodeEntry(forest, node, entries, entry)
      weights[node]++
      if (base === NO_BASE) {
        if (jobNodes >= NODES_PER_JOB) jobNodes = 0
        if (jobNodes === 0) jobs.push({ forest, roots: [] })
        jobs[jobs.length - 1].roots.push(node)
        jobNodes += weights[node]
      } else {
        const parent = base >= 0 ? nodeOf[base] - 1 : refBaseMarker(base)
        addChild(forest, parent, node, weights)
      }
      nodeOf[entry] = 0
      if (node % 1024 === 0 && slicer.due) await slicer.yield()
    }
    return [forest, jobs.reverse()]
  }
}

/** Makes `node` stand for `entry`. */
export function setNodeEntry(
  forest: DeltaForest,
  node: number,
  entries: EntryTable,
  entry: number,
): void {
  forest.entries[node] = entry
  if (forest.inMemory[node] === 1) return
  forest.offsets[node] = entries.offsets[entry]
  forest.lengths[node] = entries.offsets[entry + 1] - entries.offsets[entry]
}

/** Keeps the heaviest child first. It is walked last, when its base can be let go. */
function addChild(forest: DeltaForest, parent: number, child: number, weights: Uint32Array): void {
  const { firstChild, nextSibling } = forest
  const first = firstChild[parent]
  weights[parent] += weights[child]
  if (first === NO_NODE || weights[child] > weights[first]) {
    nextSibling[child] = first
    firstChild[parent] = child
  } else {
    nextSibling[child] = nextSibling[first]
    nextSibling[first] = child
  }
}

function emptyForest(nodes: number, deltas: Uint8Array, refBases?: IdTable): DeltaForest {
  const shared = (bytesEach: number): SharedArrayBuffer => new SharedArrayBuffer(nodes * bytesEach)
  const ids = refBases?.ids.subarray(0, refBases.size * refBases.idLength) ?? []
  const refBaseIds = new Uint8Array(new SharedArrayBuffer(ids.length))
  refBaseIds.set(ids)
  return {
    entries: new Uint32Array(shared(4)),
    offsets: new Float64Array(shared(8)),
    lengths: new Float64Array(shared(8)),
    inMemory: new Uint8Array(shared(1)),
    deltas,
    firstChild: new Int32Array(shared(4)).fill(NO_NODE),
    nextSibling: new Int32Array(shared(4)),
    wanted: new Uint8Array(shared(1)),
    refBaseIds,
    claimed: new Uint8Array(new SharedArrayBuffer(refBases?.size ?? 0)),
  }
}

const MIN_BYTES = 64 * 1024
const MAX_BYTES = 8 * 1024 * 1024
const BYTES_PER_ENTRY = 512

/**
 * Entries to resolve together. The scan has to inflate each delta, so as many as fit stay in memory
 * that threads share, rather than being read and inflated again.
 */
export class DeltaBatch {
  readonly targets: number[] = []
  /** For each delta that is kept, end to end in `deltas`: its entry, and then its length. */
  readonly inMemoryDeltas: number[] = []
  #used = 0

  constructor(readonly deltas: Buffer) {}

  /** Whether a delta of `size` bytes can be inflated into `freeSpace`. */
  fits(size: number): boolean {
    return this.#used + size < this.deltas.length
  }

  get isFull(): boolean {
    return this.#used > this.deltas.length * 0.9
  }

  get freeSpace(): Buffer {
    return this.deltas.subarray(this.#used)
  }

  /** `length` is that of the entry's delta, if it was inflated into `freeSpace`. */
  add(entry: number, length = 0): void {
    this.targets.push(entry)
    if (length > 0) this.inMemoryDeltas.push(entry, length)
    this.#used += length
  }
}

/** Memory for a batch's deltas, in a pack of `count` entries. */
export function allocateDeltaMemory(count: number): Buffer {
  const size = Math.min(Math.max(count * BYTES_PER_ENTRY, MIN_BYTES), MAX_BYTES)
  return Buffer.from(new SharedArrayBuffer(size))
}
