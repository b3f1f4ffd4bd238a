// Trees within trees.
import { blob, buildPack, commit, idOf, tree } from '../support/packs.js'

/** `depth` trees, each of which holds the one before. The first holds a file. */
export function nestedTrees(depth) {
  const trees = [tree(['100644', 'file', idOf(blob(''))])]
  while (trees.length < depth) trees.push(tree(['40000', 'a', idOf(trees.at(-1))]))
  return trees
}

/** A pack of the trees, a commit of the last, and any further entries; and that commit's id. */
export function packOfTrees(trees, { more = [], parents = [] } = {}) {
  const tip = commit(idOf(trees.at(-1)), ...parents)
  // Deflating so many would take most of a test's time.
  const entries = trees.map((object) => ({ ...object, deflated: stored(object.data) }))
  return [buildPack([tip, blob(''), ...entries, ...more]), idOf(tip)]
}

/** A zlib stream of one short block that is not compressed. */
function stored(data) {
  const bytes = Buffer.concat([
    Buffer.of(0x78, 1, 1, data.length, 0, ~data.length, 255),
    data,
    Buffer.alloc(4),
  ])
  let [low, high] = [1, 0]
  for (const byte of data) high += low += byte
  bytes.writeUInt32BE((high % 65521) * 65536 + (low % 65521), bytes.length - 4)
  return bytes
}
