import type { GitObject } from '../../object/id.js'
import { isPromise } from '../../util/maybe-promise.js'
import type { TimeSlicer } from '../../util/time-slicer.js'
import { applyDelta, DeltaCursor } from '../delta.js'
import { corruptPack } from '../errors.js'
import { inflateInto } from '../inflate.js'
import type { PackReader } from './reader.js'

/** Past these, an object is left to the pack's reader, which keeps its memory bounded. */
const MAX_DEPTH = 64
const MAX_SIZE = 256 * 1024

interface DeltaNode {
  position: number
  offset: number
  /** For a delta of another member: where its deflated data starts, and its size when inflated. */
  start: number
  size: number
  depth: number
  children: DeltaNode[] | undefined
}

/**
 * Takes an object whose data is valid only until the next of its generation, or of an earlier one.
 * Beyond generation 0, it is a delta of the last object of the generation before.
 */
export type DeltaTreeVisitor = (position: number, object: GitObject, depth: number) => void

/**
 * Reads many of a pack's objects, each right after its base. So every delta is applied once, into
 * memory that is used again, and nothing passes through the cache of bases.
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
      for (let stack = roots.splice(-1), node; (node = stack.pop());) {
        const { depth, start, size } = node
        let object: GitObject | null
        if (depth === 0) object = await pack.read(node.offset)
        else {
          const found = pack.file.read(start, size + (size >> 3) + 64)
          const deflated = isPromise(found) ? await found : found
          object = this.#applyDelta(chain[depth - 1], deflated, node)
        }
        if (!object) {
          roots.push({ ...node, depth: 0 })
          continue
        }
        visit(node.position, (chain[depth] = object), depth)
        for (const child of node.children ?? []) {
          child.depth = (depth + 1) % MAX_DEPTH
          ;(child.depth === 0 ? roots : stack).push(child)
        }
        if (slicer.due) await slicer.yield()
      }
    }
  }

  /** Links each member to its base. Gives those whose base is no member, last in the pack first. */
  async #findRoots(positions: readonly number[]): Promise<DeltaNode[]> {
    const { pack, slicer } = this
    const nodes = new Map<number, DeltaNode>()
    const offsets = new Float64Array(positions.length)
    for (const [at, position] of positions.entries()) {
      const offset = (offsets[at] = pack.index.offset(position))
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
      ;(base ? (base.children ??= []) : roots).push(node)
      if (slicer.due) await slicer.yield()
    }
    return roots.reverse()
  }

  #applyDelta(base: GitObject, deflated: Buffer, { size, depth }: DeltaNode): GitObject | null {
    const buffer = (this.#deltaBuffer = ensureCapacity(size + 1, this.#deltaBuffer))
    if (inflateInto(deflated, 0, size, buffer) < 0) return null
    const delta = buffer.subarray(0, size)
    if (new DeltaCursor(delta).resultSize > MAX_SIZE) return null
    const allocate = (length: number): Buffer =>
      (this.#buffers[depth] = ensureCapacity(length, this.#buffers[depth])).subarray(0, length)
    return { type: base.type, data: applyDelta(base.data, delta, allocate) }
  }
}

function ensureCapacity(length: number, buffer?: Buffer): Buffer {
  return buffer && buffer.length >= length ? buffer : Buffer.allocUnsafe(length + (length >> 1))
}
