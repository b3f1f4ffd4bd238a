// Reads commit-graph files. See gitformat-commit-graph(5).
import { GitError } from '../errors.js'
import { idLength, type ObjectFormat } from '../object/id.js'

export const NO_PARENT = 0x70000000
/** In a second parent: the other parents are in the EDGE chunk. In that chunk: the last parent. */
export const HIGH_BIT = 0x80000000
/** In the CDAT chunk, after each tree id: two parents, the generation and the commit time. */
export const COMMIT_DATA_LENGTH = 16
export const HEADER_LENGTH = 8
/** A chunk's name and offset. One more row ends the table. */
export const CHUNK_ROW_LENGTH = 12
export const HASH_VERSION = { sha1: 1, sha256: 2 }

/** A binary id that starts at `bytes[at]`. */
export interface IdAt {
  bytes: Buffer
  at: number
}

interface GraphCommit {
  tree: IdAt
  parents: IdAt[]
  time: number
}

interface Layer {
  /** The number of commits in all earlier layers. */
  commitsInBase: number
  count: number
  fanout: Buffer
  ids: Buffer
  commits: Buffer
  edges: Buffer
}

/** Git's commit-graph: each commit's tree, parents and time, with nothing to inflate. */
export class CommitGraph {
  readonly #idLength: number
  readonly #layers: Layer[] = []

  /** `files` is the one file, or a chain of them, base first. */
  constructor(files: readonly Buffer[], format: ObjectFormat) {
    this.#idLength = idLength(format)
    let commitsInBase = 0
    for (const [level, file] of files.entries()) {
      const chunks = readChunks(file, format, level)
      const chunk = (name: string, size?: number): Buffer => {
        const bytes = chunks.get(name) ?? Buffer.alloc(0)
        if (size === undefined || bytes.length === size) return bytes
        throw corrupt(`its ${name} chunk has the wrong size`)
      }
      const bases = files.slice(0, level).map((base) => base.subarray(-this.#idLength))
      if (!chunk('BASE').equals(Buffer.concat(bases))) throw corrupt('its chain is broken')
      const fanout = chunk('OIDF', 1024)
      const count = fanout.readUInt32BE(1020)
      const ids = chunk('OIDL', count * this.#idLength)
      const commits = chunk('CDAT', count * (this.#idLength + COMMIT_DATA_LENGTH))
      this.#layers.push({ commitsInBase, count, fanout, ids, commits, edges: chunk('EDGE') })
      commitsInBase += count
    }
  }

  /** Null for a commit that the graph does not list. */
  get(id: IdAt): GraphCommit | null {
    for (const layer of this.#layers) {
      const row = this.#search(layer, id)
      if (row >= 0) return this.#read(layer, row)
    }
    return null
  }

  #search({ fanout, ids, count }: Layer, { bytes, at }: IdAt): number {
    const length = this.#idLength
    let low = bytes[at] === 0 ? 0 : fanout.readUInt32BE(bytes[at] * 4 - 4)
    let high = Math.min(fanout.readUInt32BE(bytes[at] * 4), count)
    while (low < high) {
      const middle = (low + high) >>> 1
      let same = 0
      while (same < length && ids[middle * length + same] === bytes[at + same]) same++
      if (same === length) return middle
      if (ids[middle * length + same] < bytes[at + same]) low = middle + 1
      else high = middle
    }
    return -1
  }

  #read({ commits, edges }: Layer, row: number): GraphCommit {
    const tree = { bytes: commits, at: row * (this.#idLength + COMMIT_DATA_LENGTH) }
    const at = tree.at + this.#idLength
    const first = commits.readUInt32BE(at)
    const second = commits.readUInt32BE(at + 4)
    const time = (commits[at + 11] & 3) * 2 ** 32 + commits.readUInt32BE(at + 12)
    const parents = first === NO_PARENT ? [] : [this.#idAt(first)]
    if (second >= HIGH_BIT) {
      for (let edge = (second - HIGH_BIT) * 4, position = 0; position < HIGH_BIT; edge += 4) {
        if (edge + 4 > edges.length) throw corrupt('its edge list is cut short')
        position = edges.readUInt32BE(edge)
        parents.push(this.#idAt(position % HIGH_BIT))
      }
    } else if (second !== NO_PARENT) {
      parents.push(this.#idAt(second))
    }
    return { tree, parents, time }
  }

  #idAt(position: number): IdAt {
    for (const { commitsInBase, count, ids } of this.#layers) {
      if (position < commitsInBase + count)
        return { bytes: ids, at: (position - commitsInBase) * this.#idLength }
    }
    throw corrupt('a parent lies outside it')
  }
}

function readChunks(file: Buffer, format: ObjectFormat, level: number): Map<string, Buffer> {
  if (file.toString('latin1', 0, 5) !== 'CGPH\x01' || file[7] !== level) {
    throw corrupt('its header is unknown')
  }
  if (file[5] !== HASH_VERSION[format]) throw corrupt('it has another object format')
  const tableEnd = HEADER_LENGTH + file[6] * CHUNK_ROW_LENGTH
  if (tableEnd + CHUNK_ROW_LENGTH > file.length) throw corrupt('it is cut short')
  const chunks = new Map<string, Buffer>()
  for (let at = HEADER_LENGTH; at < tableEnd; at += CHUNK_ROW_LENGTH) {
    const start = Number(file.readBigUInt64BE(at + 4))
    const end = Number(file.readBigUInt64BE(at + CHUNK_ROW_LENGTH + 4))
    if (start > end || end > file.length - idLength(format)) throw corrupt('it is cut short')
    chunks.set(file.toString('latin1', at, at + 4), file.subarray(start, end))
  }
  return chunks
}

function corrupt(reason: string): GitError {
  return new GitError(
    'CORRUPT_REPOSITORY',
    `the commit-graph is unusable: ${reason}; delete it, or run 'git commit-graph write'`,
  )
}
