import { isDamage } from '../errors.js'
import type { GitObject } from '../object/id.js'
import type { TreeCursor } from '../object/tree.js'
import { DeltaTreeReader } from '../pack/read/delta-tree-reader.js'
import type { TimeSlicer } from '../util/time-slicer.js'
import type { ObjectTable } from './object-table.js'
import { TreeScanner } from './tree-scanner.js'

/** Fewer versions than this are read one by one, through the cache. */
const MIN_VERSIONS = 8

/** Reads the versions of a tree in delta order, so that each is compared with its delta base. */
export class TreeVersionReader {
  readonly #deltaTrees: DeltaTreeReader | undefined
  /** One for each delta depth. */
  readonly #scanners: TreeScanner[] = []

  constructor(
    private readonly objects: ObjectTable,
    private readonly slicer: TimeSlicer,
  ) {
    this.#deltaTrees = objects.main && new DeltaTreeReader(objects.main, slicer)
  }

  /** Visits each distinct entry of the trees. It may skip those of the last tree `first` scanned. */
  async scan(
    trees: readonly number[],
    first: TreeScanner,
    visit: (entry: TreeCursor) => void,
    onBadTree: (object: number, isMissing: boolean) => void,
  ): Promise<void> {
    const { objects, slicer } = this
    const scanners = this.#scanners
    const scanOne = (tree: number, found: GitObject | null, depth: number): void => {
      scanners[depth] ??= new TreeScanner(objects.format)
      const similar = scanners[Math.max(0, depth - 1)]
      if (found?.type === 'tree') scanners[depth].scan(found.data, visit, similar)
      else onBadTree(tree, found === null)
    }

    scanners[0] = first
    const isInDeltaTrees = (tree: number): boolean =>
      trees.length >= MIN_VERSIONS && tree < objects.mainCount
    const scanSingly = async (some: readonly number[]): Promise<void> => {
      for (const tree of some) {
        scanOne(tree, await objects.read(tree), 0)
        if (slicer.due) await slicer.yield()
      }
    }
    await scanSingly(trees.filter((other) => !isInDeltaTrees(other)))
    if (trees.length < MIN_VERSIONS) return
    const packed = trees.filter(isInDeltaTrees)
    await this.#deltaTrees?.read(packed, scanOne).catch((error: unknown) => {
      if (!isDamage(error)) throw error
      // A single read can use another copy of a damaged tree.
      return scanSingly(packed)
    })
  }
}
