import { LRUCache } from 'lru-cache'
import { isId } from '../../../object/id.js'
import { sizedCache } from '../../../util/cache-sizes.js'
import { FileStamp, readFileIfPresent, readLines, statOf } from '../../files.js'
import { writeObject } from '../../new-object.js'
import { hasDamagedEntry } from '../../object-copies.js'
import { idsInPacks, objectReader } from '../../object-reader.js'
import type { IncomingPack, ObjectStore } from '../../repository.js'
import { markTemporary, removeTemporaryAsync } from '../../temporary-files.js'
import type { DiskContext } from '../context.js'
import { randomSuffix } from '../file-writer.js'
import { withAlternates } from './alternates.js'
import { freshen, installPack } from './install.js'
import { LooseObjects, loosePath } from './loose-objects.js'
import { PackList } from './pack-list.js'

interface DiskObjects {
  store: ObjectStore
  /** Throws if a pack could not be opened when the packs were last listed. */
  checkPacks: () => void
  close(): Promise<void>
}

/** Opens the objects in `roots` and their alternates. New objects are written to the first root. */
export function diskObjects(disk: DiskContext, roots: readonly string[]): DiskObjects {
  const { files, objectFormat, limits, config } = disk
  const [primary] = roots
  const dirs = withAlternates(roots, limits)
  const packs = new PackList(disk, dirs)
  const loose = new LooseObjects(disk, dirs)
  const checkPacks = (): void => packs.check()
  const reader = objectReader({
    objectFormat,
    packs: (mayLag) => packs.current(mayLag),
    unpacked: loose,
    checkPacks,
  })

  function createIncomingPack(): IncomingPack {
    const folder = `${primary}/pack`
    const path = `${folder}/tmp_pack_${randomSuffix()}`
    files.makeFolder(folder)
    markTemporary(path)
    return {
      path,
      commit: (pack) => installPack(files, path, folder, pack),
      discard: () => removeTemporaryAsync(path),
      async existingIds(index) {
        const unpacked = await loose.idsIn(index)
        const packed = await idsInPacks(index, await packs.current())
        return unpacked.length > 0 ? [...new Set(packed.concat(unpacked))] : packed
      },
    }
  }

  /**
   * Freshens a stored copy of an object, so that `git gc` keeps it until a ref reaches it. Returns
   * false if no copy could be freshened.
   */
  async function freshenObject(id: string): Promise<boolean> {
    if (dirs().some((dir) => freshen(loosePath(dir, id)))) return true
    return (await packs.current()).some(({ reader: { index, file } }) => {
      const path = file.source.name
      // A cruft pack records a time for each object, so freshening the file has no effect.
      return index.findHex(id) >= 0 && !statOf(path.replace(/pack$/, 'mtimes')) && freshen(path)
    })
  }

  // `git gc` removes a file of this name that a crash has left behind.
  const temporaryPath = (): string => `${primary}/tmp_obj_${randomSuffix()}`

  const store: ObjectStore = {
    ...reader,
    createPack: () => Promise.resolve().then(createIncomingPack),

    write: (object) =>
      writeObject(object, { objectFormat, limits, temporaryPath }, async (hashed) => {
        const { id } = hashed
        if (!(await freshenObject(id))) await loose.write(loosePath(primary, id), hashed)
      }),

    async hasDamagedDuplicate(pack) {
      const { index } = pack
      const others = (await packs.current()).filter((other) => other.reader !== pack)
      const ids = (await idsInPacks(index, others)).concat(await loose.idsIn(index))
      return hasDamagedEntry(pack, ids)
    },

    async commitGraph() {
      for (const dir of config.getBoolean('core.commitGraph') === false ? [] : dirs()) {
        const graph = await readCommitGraph(dir)
        if (graph.length > 0) return graph
      }
      return []
    },
  }
  return { store, checkPacks, close: () => packs.close() }
}

const commitGraphCache = sizedCache(
  'commitGraphs',
  (maxSize) =>
    new LRUCache<string, { stamps: FileStamp[]; files: readonly Buffer[] }>({
      max: 1024,
      maxSize,
      sizeCalculation: ({ files }) => files.reduce((sum, { length }) => sum + length, 1),
    }),
)

/**
 * Returns an object folder's commit-graph, or the files of its chain from the base up: the same
 * array until they change. See gitformat-commit-graph(5).
 */
async function readCommitGraph(dir: string): Promise<readonly Buffer[]> {
  const cached = commitGraphCache.current.get(dir)
  if (cached?.stamps.every((stamp) => stamp.isCurrent)) return cached.files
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
  commitGraphCache.current.set(dir, { stamps, files })
  return files
}
