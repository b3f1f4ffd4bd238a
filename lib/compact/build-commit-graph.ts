// Writes a commit-graph file, which pack/commit-graph.ts reads. See gitformat-commit-graph(5).
import { createHash } from 'node:crypto'
import { idLength, type ObjectFormat } from '../object/id.js'
import {
  CHUNK_ROW_LENGTH,
  COMMIT_DATA_LENGTH,
  HASH_VERSION,
  HEADER_LENGTH,
  HIGH_BIT,
  NO_PARENT,
} from '../pack/commit-graph.js'
import { commitRange } from '../revwalk/commit-range.js'
import type { CommitNode, History } from '../revwalk/history.js'
import { bucketSort } from '../util/sort.js'
import { each } from '../util/time-slicer.js'

/** A generation has 30 bits, and a commit time 34. */
const MAX_GENERATION = 2 ** 30 - 1
const MAX_TIME = 2 ** 34 - 1

/**
 * Returns the commit-graph of all commits that `tips` reach. Null if there are none, or if the
 * format cannot represent them: in a shallow history, or with a date after the year 2514.
 */
export async function buildCommitGraph(
  history: History,
  tips: Iterable<string>,
): Promise<Buffer | null> {
  if (history.hasShallow) return null
  const { objects, slicer } = history
  const { commits } = await commitRange(history, await history.findAll(tips), [])
  if (commits.length === 0 || commits.some(({ time }) => time > MAX_TIME)) return null

  const length = idLength(objects.format)
  const copyId = (object: number, target: Buffer, start: number): void => {
    const { bytes, at } = objects.idAt(object)
    bytes.copy(target, start, at, at + length)
  }
  const sorted = await sortById(history, commits)
  const positions = new Map<CommitNode, number>()
  await each(sorted, slicer, (commit) => positions.set(commit, positions.size))
  const positionOf = (commit: CommitNode): number => positions.get(commit) ?? NO_PARENT
  const generations = await findGenerations(history, commits, positionOf)

  const counts = new Uint32Array(256)
  const ids = Buffer.alloc(sorted.length * length)
  const data = Buffer.alloc(sorted.length * (length + COMMIT_DATA_LENGTH))
  const edges: number[] = []
  await each(sorted.entries(), slicer, ([position, { object, tree, parents, time }]) => {
    copyId(object, ids, position * length)
    counts[ids[position * length]]++
    const row = position * (length + COMMIT_DATA_LENGTH)
    const [first = NO_PARENT, ...others] = parents.map(positionOf)
    copyId(tree, data, row)
    data.writeUInt32BE(first, row + length)
    const second = others.length > 1 ? HIGH_BIT + edges.length : (others.at(0) ?? NO_PARENT)
    data.writeUInt32BE(second, row + length + 4)
    if (others.length > 1) {
      for (const parent of others) edges.push(parent)
      edges[edges.length - 1] += HIGH_BIT
    }
    data.writeUInt32BE(generations[position] * 4 + Math.floor(time / 2 ** 32), row + length + 8)
    data.writeUInt32BE(time % 2 ** 32, row + length + 12)
  })
  for (let byte = 1; byte < 256; byte++) counts[byte] += counts[byte - 1]

  const chunks = { OIDF: encodeWords(counts), OIDL: ids, CDAT: data, EDGE: encodeWords(edges) }
  return joinChunks(objects.format, chunks)
}

async function sortById({ objects }: History, commits: CommitNode[]): Promise<CommitNode[]> {
  const estimate = (item: number): number => {
    const { bytes, at } = objects.idAt(commits[item].object)
    return bytes.readUInt32BE(at) / 2 ** 32
  }
  const idOf = (item: number): string => objects.id(commits[item].object)
  const order = await bucketSort(commits.length, estimate, (a, b) => (idOf(a) < idOf(b) ? -1 : 1))
  return Array.from(order, (item) => commits[item])
}

/** By position: 1 for a commit with no parent, and otherwise one more than its highest parent. */
async function findGenerations(
  { slicer }: History,
  newestFirst: readonly CommitNode[],
  positionOf: (commit: CommitNode) => number,
): Promise<Uint32Array> {
  const generations = new Uint32Array(newestFirst.length)
  const generationOf = (commit: CommitNode): number => generations[positionOf(commit)]
  const stack = [...newestFirst]
  for (let commit = stack.pop(); commit; commit = stack.pop()) {
    if (slicer.due) await slicer.yield()
    if (generationOf(commit) > 0) continue
    const waiting = commit.parents.filter((parent) => generationOf(parent) === 0)
    if (waiting.length > 0) stack.push(commit)
    for (const parent of waiting) stack.push(parent)
    if (waiting.length > 0) continue
    const highest = commit.parents.reduce((max, parent) => Math.max(max, generationOf(parent)), 0)
    generations[positionOf(commit)] = Math.min(highest + 1, MAX_GENERATION)
  }
  return generations
}

/** Encodes numbers as 32-bit big-endian words. */
export function encodeWords(words: Uint32Array | readonly number[]): Buffer {
  const bytes = Buffer.alloc(words.length * 4)
  for (let at = 0; at < words.length; at++) bytes.writeUInt32BE(words[at], at * 4)
  return bytes
}

/** Adds the header, the table of chunks and the checksum. Empty chunks are left out. */
function joinChunks(format: ObjectFormat, all: Record<string, Buffer>): Buffer {
  const chunks = Object.entries(all).filter(([, bytes]) => bytes.length > 0)
  const head = Buffer.alloc(HEADER_LENGTH + (chunks.length + 1) * CHUNK_ROW_LENGTH)
  head.write('CGPH\x01')
  head[5] = HASH_VERSION[format]
  head[6] = chunks.length
  let row = HEADER_LENGTH
  let offset = head.length
  for (const [name, bytes] of chunks) {
    head.write(name, row)
    head.writeBigUInt64BE(BigInt(offset), row + 4)
    row += CHUNK_ROW_LENGTH
    offset += bytes.length
  }
  head.writeBigUInt64BE(BigInt(offset), row + 4)
  const body = Buffer.concat([head, ...chunks.map(([, bytes]) => bytes)])
  return Buffer.concat([body, createHash(format).update(body).digest()])
}
