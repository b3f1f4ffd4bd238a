// Resolves the deltas of a pack that is being indexed. This cannot use `PackReader`, which finds a
// ref-delta's base through the index: there is no index yet, so bases are found by hashing each
// result. It also runs synchronously, on worker threads. Both apply deltas with `applyDelta`.
import { fstatSync, readSync } from 'node:fs'
import { checkLimit } from '../../limits.js'
import { IdTable } from '../../object/id-table.js'
import type { ObjectType } from '../../object/id.js'
import { applyDelta, DeltaCursor } from '../delta.js'
import { truncatedPack } from '../errors.js'
import { checkBufferedSize, checkObjectExpansion, OBJECT_ALLOWANCE } from '../expansion-limits.js'
import { decodeEntryHeader } from '../header.js'
import { inflateInto } from '../inflate.js'
import type { AppliedDelta } from './changed-tree-entries.js'
import { type DeltaForest, type DeltaJob, NO_NODE } from './delta-forest.js'
import { type ObjectBuffer, ObjectBufferPool } from './object-buffer.js'
import { type IndexerSettings, ObjectChecker } from './object-checker.js'
import type { OnRecords } from './object-records.js'

/** The most bytes of bases that one thread holds. Others are rebuilt when they are needed. */
const MAX_BASE_BYTES = 32 * 1024 * 1024

/** A node on the path from a root to the current node. */
interface Frame {
  node: number
  /** Null once it is no longer needed, or was released to stay within `MAX_BASE_BYTES`. */
  object: ObjectBuffer | null
  /** The children that remain to be walked. The last is next. */
  children: number[]
}

/** Resolves deltas depth first, so that each is applied once, while its base is in memory. */
export class DeltaResolver {
  readonly #checker: ObjectChecker
  readonly #buffers: ObjectBufferPool
  #refBases?: IdTable
  readonly #path: Frame[] = []
  #heldBytes = 0
  /** No frame before this one holds its object. */
  #firstHeld = 0

  constructor(
    private readonly fd: number,
    private readonly settings: IndexerSettings,
    onRecords: OnRecords,
  ) {
    this.#checker = new ObjectChecker(settings, onRecords)
    this.#buffers = new ObjectBufferPool(settings.limits)
  }

  /** Runs a job. Yields after each object, so that the caller can let the event loop run. */
  *resolve({ forest, roots }: DeltaJob): Generator<void, void> {
    const path = this.#path
    for (const root of roots) {
      this.#enter(forest, root)
      yield
      while (path.length > 0) {
        const frame = path[path.length - 1]
        const child = frame.children.pop()
        if (child === undefined) {
          path.pop()
          continue
        }
        if (!frame.object) yield* this.#rebuild(forest)
        checkLimit(this.settings.limits, 'deltaDepth', path.length, 'deltas in a chain')
        this.#enter(forest, child)
        yield
      }
    }
    this.#checker.records.flush()
  }

  #enter(forest: DeltaForest, node: number): void {
    const isWanted = forest.wanted[node] === 1
    const frame: Frame = { node, object: null, children: [] }
    const depth = this.#path.push(frame) - 1
    this.#build(forest, depth, isWanted)
    listChildren(forest, node, frame.children)
    const placeholder = isWanted ? this.#claimPlaceholder(forest) : NO_NODE
    if (placeholder !== NO_NODE) listChildren(forest, placeholder, frame.children)
    if (frame.children.length === 0) this.#release(frame)
  }

  /** Builds the last frame's object again, from the nearest one that is still held. */
  *#rebuild(forest: DeltaForest): Generator<void, void> {
    const path = this.#path
    for (let depth = path.findLastIndex(({ object }) => object) + 1; depth < path.length; depth++) {
      this.#build(forest, depth, false)
      yield
    }
  }

  /** Builds the object of the frame at `depth`. The previous frame must hold its object. */
  #build(forest: DeltaForest, depth: number, isWanted: boolean): void {
    const path = this.#path
    const frame = path[depth]
    const { node } = frame
    const base = depth > 0 ? path[depth - 1].object : null
    const stored = forest.inMemory[node] === 1 ? null : this.#read(forest, node)
    const applied = base
      ? { base, delta: stored?.data ?? this.#inMemoryDelta(forest, node) }
      : undefined
    const object = applied ? this.#apply(applied) : (stored as ObjectBuffer)
    if (isWanted) this.#checker.check(forest.entries[node], object, applied)
    else this.#checker.prepareBase(object, applied)
    if (base && stored) this.#buffers.release(stored)
    if (base && path[depth - 1].children.length === 0) this.#release(path[depth - 1])

    frame.object = object
    this.#heldBytes += object.memory.length
    this.#firstHeld = Math.min(this.#firstHeld, depth)
    while (this.#heldBytes > MAX_BASE_BYTES && this.#firstHeld < depth - 1) {
      this.#release(path[this.#firstHeld++])
    }
  }

  #apply({ base, delta }: AppliedDelta): ObjectBuffer {
    const object = this.#allocate(new DeltaCursor(delta).resultSize)
    applyDelta(base.data, delta, () => object.data)
    object.type = base.type
    return object
  }

  /**
   * A large object is limited relative to the file's size. By now the file contains the delta's
   * base, even in a thin pack, so legitimate objects pass.
   */
  #allocate(size: number): ObjectBuffer {
    if (size > OBJECT_ALLOWANCE) {
      checkBufferedSize(this.settings.limits, size)
      checkObjectExpansion(this.settings.limits, size, fstatSync(this.fd).size)
    }
    return this.#buffers.acquire(size)
  }

  #inMemoryDelta({ deltas, offsets, lengths }: DeltaForest, node: number): Buffer {
    return Buffer.from(deltas.buffer, offsets[node], lengths[node])
  }

  #read(forest: DeltaForest, node: number): ObjectBuffer {
    const offset = forest.offsets[node]
    const deflated = this.#buffers.acquire(forest.lengths[node])
    const bytes = deflated.data
    for (let filled = 0; filled < bytes.length;) {
      const length = readSync(this.fd, bytes, filled, bytes.length - filled, offset + filled)
      if (length === 0) throw truncatedPack()
      filled += length
    }
    const header = decodeEntryHeader(bytes, 0, offset, this.#checker.id.length)
    if (!header) throw truncatedPack()
    const stored = this.#allocate(header.size)
    if (inflateInto(bytes, header.length, header.size, stored.contentArea) < 0)
      throw truncatedPack()
    stored.type = header.type as ObjectType
    this.#buffers.release(deflated)
    return stored
  }

  /**
   * Claims the placeholder of the object just hashed. `NO_NODE` if it has none, or it is claimed.
   */
  #claimPlaceholder({ refBaseIds, claimed }: DeltaForest): number {
    if (refBaseIds.length === 0) return NO_NODE
    // A pack has only one forest with placeholders, so the table is built once.
    if (!this.#refBases) {
      const table = new IdTable(this.settings.format)
      for (let at = 0; at < refBaseIds.length; at += table.idLength) table.add(refBaseIds, at)
      this.#refBases = table
    }
    const placeholder = this.#refBases.find(this.#checker.id)
    return placeholder >= 0 && Atomics.exchange(claimed, placeholder, 1) === 0
      ? placeholder
      : NO_NODE
  }

  #release(frame: Frame): void {
    if (!frame.object) return
    this.#heldBytes -= frame.object.memory.length
    this.#buffers.release(frame.object)
    frame.object = null
  }
}

function listChildren(
  { firstChild, nextSibling }: DeltaForest,
  node: number,
  list: number[],
): void {
  for (let child = firstChild[node]; child !== NO_NODE; child = nextSibling[child]) list.push(child)
}
