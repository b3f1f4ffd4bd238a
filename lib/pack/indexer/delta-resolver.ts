import { fstatSync, readSync } from 'node:fs'
import { checkLimit } from '../../limits.js'
import type { ObjectType } from '../../object/id.js'
import { IdTable } from '../../object/id-table.js'
import { cutShort } from '../errors.js'
import { applyDelta, DeltaCursor } from '../delta.js'
import { checkObjectExpansion, OBJECT_ALLOWANCE } from '../expansion-limits.js'
import { decodeEntryHeader } from '../header.js'
import { inflateInto } from '../inflate.js'
import { Examiner, type Settings } from './object-checker.js'
import type { OnFindings } from './object-records.js'
import { type Forest, type Job, NONE } from './delta-forest.js'
import type { Origin } from './changed-tree-entries.js'
import { checkBuffered, type Slot, SlotPool } from './object-buffer.js'

/** Bytes of bases that one thread keeps. Others are built again when their turn comes. */
const BASE_BYTES = 32 * 1024 * 1024

/** One node on the way from a root to the node at hand. */
interface Frame {
  node: number
  /** Null once it is not needed, or there is no room for it. */
  object: Slot | null
  /** Those not yet walked, the next one last. */
  children: number[]
}

/** Resolves deltas depth first, so that each is applied once, to a base that is at hand. */
export class Walker {
  readonly #examiner: Examiner
  readonly #slots: SlotPool
  #awaited?: IdTable
  readonly #path: Frame[] = []
  #heldBytes = 0
  /** No frame before this one holds its object. */
  #firstHeld = 0

  constructor(
    private readonly fd: number,
    private readonly settings: Settings,
    onFindings: OnFindings,
  ) {
    this.#examiner = new Examiner(settings, onFindings)
    this.#slots = new SlotPool(settings.limits)
  }

  /** Does a job, pausing after each object that it builds. */
  *walk({ forest, roots }: Job): Generator<void, void> {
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
    this.#examiner.findings.flush()
  }

  #enter(forest: Forest, node: number): void {
    const isWanted = forest.wanted[node] === 1
    const frame: Frame = { node, object: null, children: [] }
    const depth = this.#path.push(frame) - 1
    this.#build(forest, depth, isWanted)
    listChildren(forest, node, frame.children)
    const standIn = isWanted ? this.#claim(forest) : NONE
    if (standIn !== NONE) listChildren(forest, standIn, frame.children)
    if (frame.children.length === 0) this.#release(frame)
  }

  /** Builds the last frame's object again, from the nearest one that is still held. */
  *#rebuild(forest: Forest): Generator<void, void> {
    const path = this.#path
    for (let depth = path.findLastIndex(({ object }) => object) + 1; depth < path.length; depth++) {
      this.#build(forest, depth, false)
      yield
    }
  }

  /** Gives a frame its object. The frame before it must hold its own. */
  #build(forest: Forest, depth: number, isWanted: boolean): void {
    const path = this.#path
    const frame = path[depth]
    const { node } = frame
    const base = depth > 0 ? path[depth - 1].object : null
    const stored = forest.inMemory[node] === 1 ? null : this.#read(forest, node)
    const origin = base ? { base, delta: stored?.data ?? this.#kept(forest, node) } : undefined
    const object = origin ? this.#apply(origin) : (stored as Slot)
    if (isWanted) this.#examiner.examine(forest.entries[node], object, origin)
    else this.#examiner.revisit(object, origin)
    if (base && stored) this.#slots.give(stored)
    if (base && path[depth - 1].children.length === 0) this.#release(path[depth - 1])

    frame.object = object
    this.#heldBytes += object.memory.length
    this.#firstHeld = Math.min(this.#firstHeld, depth)
    while (this.#heldBytes > BASE_BYTES && this.#firstHeld < depth - 1) {
      this.#release(path[this.#firstHeld++])
    }
  }

  #apply({ base, delta }: Origin): Slot {
    const object = this.#allocate(new DeltaCursor(delta).resultSize)
    applyDelta(base.data, delta, () => object.data)
    object.type = base.type
    return object
  }

  /** The file holds a delta's base by now, even that of a thin pack, so real objects are no surprise. */
  #allocate(size: number): Slot {
    if (size > OBJECT_ALLOWANCE) {
      checkBuffered(this.settings.limits, size)
      checkObjectExpansion(this.settings.limits, size, fstatSync(this.fd).size)
    }
    return this.#slots.take(size)
  }

  #kept({ deltas, offsets, lengths }: Forest, node: number): Buffer {
    return Buffer.from(deltas.buffer, offsets[node], lengths[node])
  }

  #read(forest: Forest, node: number): Slot {
    const offset = forest.offsets[node]
    const deflated = this.#slots.take(forest.lengths[node])
    const bytes = deflated.data
    for (let filled = 0; filled < bytes.length;) {
      const length = readSync(this.fd, bytes, filled, bytes.length - filled, offset + filled)
      if (length === 0) throw cutShort()
      filled += length
    }
    const header = decodeEntryHeader(bytes, 0, offset, this.#examiner.id.length)
    if (!header) throw cutShort()
    const stored = this.#allocate(header.size)
    if (inflateInto(bytes, header.length, header.size, stored.room) < 0) throw cutShort()
    stored.type = header.type as ObjectType
    this.#slots.give(deflated)
    return stored
  }

  /** The stand-in for the object just examined, unless there is none or it is taken. */
  #claim({ awaitedIds, claimed }: Forest): number {
    if (awaitedIds.length === 0) return NONE
    // A pack has only one forest with awaited ids.
    if (!this.#awaited) {
      const table = (this.#awaited = new IdTable(this.settings.format))
      for (let at = 0; at < awaitedIds.length; at += table.idLength) table.add(awaitedIds, at)
    }
    const standIn = this.#awaited.find(this.#examiner.id)
    return standIn >= 0 && Atomics.exchange(claimed, standIn, 1) === 0 ? standIn : NONE
  }

  #release(frame: Frame): void {
    if (!frame.object) return
    this.#heldBytes -= frame.object.memory.length
    this.#slots.give(frame.object)
    frame.object = null
  }
}

function listChildren({ firstChild, nextSibling }: Forest, node: number, list: number[]): void {
  for (let child = firstChild[node]; child !== NONE; child = nextSibling[child]) list.push(child)
}
