// Arranges a batch of deltas as trees, each delta under its base, for delta-resolver.ts to walk.
import { growToFit, type IdTable } from '../../object/id-table.js'
import type { TimeSlicer } from '../../util/time-slicer.js'
import { type EntryTable, NO_BASE, refBaseMarker } from './entry-table.js'

const MIN_BYTES = 64 * 1024
const MAX_BYTES = 8 * 1024 * 1024
const BYTES_PER_ENTRY = 512

/**
 * Entries to resolve together. The first pass has to inflate each delta, so as many as fit stay in
 * shared memory, and the resolver need not read and inflate them again.
 */
export class DeltaBatch {
  readonly targets: number[] = []
  /** Pairs of an entry and a length, for the deltas that lie one after another in `deltas`. */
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

/** Ends a list of children. */
export const NO_NODE = -1

/**
 * The entries of a batch and all their bases, in shared memory. Each is a *node*, whose children
 * are the deltas based on it. The arrays are indexed by node.
 *
 * A ref-delta's base is known only by id until an object with that id has been hashed. Such deltas
 * are the children of a *placeholder*: node `n` for the `n`th id in `refBaseIds`. The first thread
 * that hashes an object with that id claims the placeholder, and resolves its children.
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
  /** 1 for a node to hash and check, 0 for one that is needed only as a base. */
  wanted: Uint8Array
  refBaseIds: Uint8Array
  /** For each placeholder, 1 once its object has been found. */
  claimed: Uint8Array
}

/** Some of a forest's trees, for one thread to walk. */
export interface DeltaJob {
  forest: DeltaForest
  roots: number[]
}

/** Small enough to share the work evenly, and large enough that sending a job costs little. */
const NODES_PER_JOB = 1000

export class DeltaForestBuilder {
  /** For each entry, its node plus one in the forest being built, or 0. */
  #nodeOf = new Int32Array(0)

  constructor(
    private readonly entries: EntryTable,
    private readonly slicer: TimeSlicer,
  ) {}

  /** `refBases` is required if a target depends on a base that is known only by id. */
  async build(batch: DeltaBatch, refBases?: IdTable): Promise<[DeltaForest, DeltaJob[]]> {
    const { targets, inMemoryDeltas } = batch
    const { entries, slicer } = this
    const placeholders = refBases?.size ?? 0
    this.#nodeOf = growToFit(this.#nodeOf, entries.count)
    const nodeOf = this.#nodeOf
    const nodeEntries = await this.#numberNodes(targets, placeholders)

    const forest = emptyForest(placeholders + nodeEntries.length, batch.deltas, refBases)
    for (const target of targets) forest.wanted[nodeOf[target] - 1] = 1
    for (
      let at = 0, offset = 0;
      at < inMemoryDeltas.length;
      offset += inMemoryDeltas[at + 1], at += 2
    ) {
      const node = nodeOf[inMemoryDeltas[at]] - 1
      forest.inMemory[node] = 1
      forest.offsets[node] = offset
      forest.lengths[node] = inMemoryDeltas[at + 1]
    }
    if (slicer.due) await slicer.yield()
    // A node's weight is the size of its subtree. In reverse order, children precede their parent.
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

  /** Numbers the targets and their bases from `first`, each base before its deltas. Returns them. */
  async #numberNodes(targets: readonly number[], first: number): Promise<number[]> {
    const { entries, slicer } = this
    const nodeOf = this.#nodeOf
    const nodeEntries: number[] = []
    const chain: number[] = []
    for (const target of targets) {
      for (let entry = target; entry >= 0 && nodeOf[entry] === 0; entry = entries.bases[entry]) {
        chain.push(entry)
      }
      for (let entry = chain.pop(); entry !== undefined; entry = chain.pop()) {
        nodeOf[entry] = first + nodeEntries.push(entry)
      }
      if (target % 1024 === 0 && slicer.due) await slicer.yield()
    }
    return nodeEntries
  }
}

/** Assigns `entry` to `node`, with its place in the file unless it is in memory. */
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

/** Keeps the heaviest child first in the list. It is walked last, so its base can be released. */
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
