import type { GitObject } from '../../object/id.js'
import { isPromise } from '../../util/maybe-promise.js'
import type { Pacer } from '../../util/time-slicer.js'
import { corrupt } from '../errors.js'
import { applyDelta, DeltaCursor } from '../delta.js'
import { inflateInto } from '../inflate.js'
import type { PackReader } from './reader.js'

/** Past these, an object is left to the pack's reader, which keeps its memory bounded. */
const MAX_GENERATION = 64
const MAX_SIZE = 256 * 1024

interface Member {
  position: number
  offset: number
  /** For a delta of another member: where its deflated data starts, and its size when inflated. */
  start: number
  size: number
  generation: number
  children: Member[] | undefined
}

/**
 * Takes an object whose data is valid only until the next of its generation, or of an earlier one.
 * Beyond generation 0, it is a delta of the last object of the generation before.
 */
export type FamilyVisitor = (position: number, object: GitObject, generation: number) => void

/**
 * Reads many of a pack's objects, each right after its base. So every delta is applied once, into
 * memory that is used again, and nothing passes through the cache of bases.
 */
export class FamilyReader {
  readonly #rooms: Buffer[] = []
  #deltaRoom: Buffer = Buffer.alloc(0)

  constructor(
    private readonly pack: PackReader,
    private readonly pacer: Pacer,
  ) {}

  async read(positions: readonly number[], visit: FamilyVisitor): Promise<void> {
    const { pack, pacer } = this
    const line: GitObject[] = []
    for (const founders = await this.#findFounders(positions); founders.length > 0;) {
      for (let stack = founders.splice(-1), member; (member = stack.pop());) {
        const { generation, start, size } = member
        let object: GitObject | null
        if (generation === 0) object = await pack.read(member.offset)
        else {
          const found = pack.file.read(start, size + (size >> 3) + 64)
          const deflated = isPromise(found) ? await found : found
          object = this.#derive(line[generation - 1], deflated, member)
        }
        if (!object) {
          founders.push({ ...member, generation: 0 })
          continue
        }
        visit(member.position, (line[generation] = object), generation)
        for (const child of member.children ?? []) {
          child.generation = (generation + 1) % MAX_GENERATION
          ;(child.generation === 0 ? founders : stack).push(child)
        }
        if (pacer.due) await pacer.rest()
      }
    }
  }

  /** Links each member to its base. Gives those whose base is no member, last in the pack first. */
  async #findFounders(positions: readonly number[]): Promise<Member[]> {
    const { pack, pacer } = this
    const members = new Map<number, Member>()
    const offsets = new Float64Array(positions.length)
    for (const [at, position] of positions.entries()) {
      const offset = (offsets[at] = pack.index.offset(position))
      const member = { position, offset, start: 0, size: 0, generation: 0, children: undefined }
      if (members.set(offset, member).size <= at) throw corrupt('two objects share an offset')
      if (at % 4096 === 0 && pacer.due) await pacer.rest()
    }
    const founders: Member[] = []
    for (const offset of offsets.sort()) {
      const member = members.get(offset) as Member
      const found = pack.header(offset)
      const header = isPromise(found) ? await found : found
      const isSmallDelta = header.type === 'ofs-delta' && header.size <= MAX_SIZE
      const base = isSmallDelta ? members.get(header.baseOffset) : undefined
      member.start = offset + header.length
      member.size = header.size
      ;(base ? (base.children ??= []) : founders).push(member)
      if (pacer.due) await pacer.rest()
    }
    return founders.reverse()
  }

  #derive(base: GitObject, deflated: Buffer, { size, generation }: Member): GitObject | null {
    const room = (this.#deltaRoom = roomFor(size + 1, this.#deltaRoom))
    if (inflateInto(deflated, 0, size, room) < 0) return null
    const delta = room.subarray(0, size)
    if (new DeltaCursor(delta).resultSize > MAX_SIZE) return null
    const allocate = (length: number): Buffer =>
      (this.#rooms[generation] = roomFor(length, this.#rooms[generation])).subarray(0, length)
    return { type: base.type, data: applyDelta(base.data, delta, allocate) }
  }
}

function roomFor(length: number, room?: Buffer): Buffer {
  return room && room.length >= length ? room : Buffer.allocUnsafe(length + (length >> 1))
}
