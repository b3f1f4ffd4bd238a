import type { GitObject } from '../../object/id.js'
import { isPromise } from '../../util/maybe-promise.js'
import type { TimeSlicer } from '../../util/time-slicer.js'
import { applyDelta, DeltaCursor } from '../delta.js'
import { corruptPack } from '../errors.js'
import { deflatedSizeBound, inflateInto } from '../inflate.js'
import type { PackReader } from './reader.js'

/** Beyond these, an object is read by `PackReader`, which keeps memory bounded. */
const MAX_DEPTH = 64
const MAX_SIZE = 256 * 1024

interface DeltaNode {
  position: number
  offset: number
  /** For a delta of another node: where its deflated data starts, and its size when inflated. */
  start: number
  size: number
  depth: number
  children: DeltaNode[] | undefined
}

/**
 * Receives an object whose data is valid only until the next visit at the same or a lower depth. At
 * a depth above 0, the object is a delta of the last one visited at `depth - 1`.
 */
export type DeltaTreeVisitor = (position: number, object: GitObject, depth: number) => void

/**
 * Reads many of a pack's objects, each right after its base. Every delta is applied once, into
 * reused memory, and bypasses the cache of bases.
 *
 * `PackReader` returns the same objects: this exists only for speed. Listing the 406,057 objects of
 * git's own history takes 16% to 32% more CPU time without it (three pairs of runs on Node 24; the
 * fastest were 11.9 s and 15.7 s). It adds 30 to 55 MB to a peak of about 370 MB.
 */
export class DeltaTreeReader {
  readonly #buffers: Buffer[] = []
  #deltaBuffer: Buffer = Buffer.alloc(0)

  constructor(
    private readonly pack: PackReader,
    private readonly slicer: TimeSlicer,
  ) {}

  async read(positions: readonly number[], visit: DeltaTreeVisitor): Promise<void> {
    const { pack, slicer } = this
    const chain: GitObject[] = []
    for (const roots = await this.#findRoots(positions); roots.length > 0;) {
      const stack = roots.splice(-1)
      for (let node = stack.pop(); node; node = stack.pop()) {
        const { depth, start, size } = node
        let object: GitObject | null
        if (depth === 0) object = await pack.read(node.offset)
        else {
          const found = pack.file.read(start, deflatedSizeBound(size))
          const deflated = isPromise(found) ? await found : found
          object = this.#applyDelta(chain[depth - 1], deflated, node)
        }
        if (!object) {
          roots.push({ ...node, depth: 0 })
          continue
        }
        chain[depth] = object
        visit(node.position, object, depth)
        for (const child of node.children ?? []) {
          child.depth = (depth + 1) % MAX_DEPTH
          if (child.depth === 0) roots.push(child)
          else stack.push(child)
        }
        if (slicer.due) await slicer.yield()
      }
    }
  }

  /** Links each node to its base. Returns those whose base is not a node, in reverse pack order. */
  async #findRoots(positions: readonly number[]): Promise<DeltaNode[]> {
    const { pack, slicer } = this
    const nodes = new Map<number, DeltaNode>()
    const offsets = new Float64Array(positions.length)
    for (const [at, position] of positions.entries()) {
      const offset = pack.index.offset(position)
      offsets[at] = offset
      const node = { position, offset, start: 0, size: 0, depth: 0, children: undefined }
      if (nodes.set(offset, node).size <= at) throw corruptPack('two objects share an offset')
      if (at % 4096 === 0 && slicer.due) await slicer.yield()
    }
    const roots: DeltaNode[] = []
    for (const offset of offsets.sort()) {
      const node = nodes.get(offset) as DeltaNode
      const found = pack.header(offset)
      const header = isPromise(found) ? await found : found
      const isSmallDelta = header.type === 'ofs-delta' && header.size <= MAX_SIZE
      const base = isSmallDelta ? nodes.get(header.baseOffset) : undefined
      node.start = offset + header.length
      node.size = header.size
      if (!base) roots.push(node)
      else if (base.children) base.children.push(node)
      else base.children = [node]
      if (slicer.due) await slicer.yield()
    }
    return roots.reverse()
  }

  /** Returns null if the delta is longer than `deflated`, or its result is over `MAX_SIZE`. */
  #applyDelta(base: GitObject, deflated: Buffer, { size, depth }: DeltaNode): GitObject | null {
    this.#deltaBuffer = ensureCapacity(size + 1, this.#deltaBuffer)
    if (inflateInto(deflated, 0, size, this.#deltaBuffer) < 0) return null
    const delta = this.#deltaBuffer.subarray(0, size)
    const { resultSize } = new DeltaCursor(delta)
    if (resultSize > MAX_SIZE) return null
    this.#buffers[depth] = ensureCapacity(resultSize, this.#buffers[depth])
    const result = this.#buffers[depth].subarray(0, resultSize)
    return { type: base.type, data: applyDelta(base.data, delta, () => result) }
  }
}

function ensureCapacity(length: number, buffer?: Buffer): Buffer {
  return buffer && buffer.length >= length ? buffer : Buffer.allocUnsafe(length + (length >> 1))
}
