import { LRUCache } from 'lru-cache'
import { isId } from '../../../object/id.js'
import { FileStamp, readFileIfPresent, readLines } from '../../files.js'

const recent = new LRUCache<string, { stamps: FileStamp[]; files: readonly Buffer[] }>({
  max: 1024,
  maxSize: 128 * 2 ** 20,
  sizeCalculation: ({ files }) => files.reduce((sum, { length }) => sum + length, 1),
})

/** An object folder's commit-graph, or its chain from the base up: the same array until it changes. */
export async function readCommitGraph(dir: string): Promise<readonly Buffer[]> {
  const known = recent.get(dir)
  if (known?.stamps.every((stamp) => stamp.isCurrent)) return known.files
  const single = `${dir}/info/commit-graph`
  const chain = `${single}s/commit-graph-chain`
  const stamps = [new FileStamp(single), new FileStamp(chain)]
  const whole = await readFileIfPresent(single)
  const files = whole ? [whole] : []
  for (const hash of whole ? [] : readLines(chain)) {
    const layer = isId(hash) && (await readFileIfPresent(`${single}s/graph-${hash}.graph`))
    if (!layer) break
    files.push(layer)
  }
  recent.set(dir, { stamps, files })
  return files
}
