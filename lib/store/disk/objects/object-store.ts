import { statOf } from '../../files.js'
import {
  checkObjectArgument,
  hashObjectAsync,
  idsInPacks,
  objectReader,
} from '../../object-reader.js'
import type { IncomingPack, ObjectStore } from '../../repository.js'
import { markTemporary, removeTemporaryAsync } from '../../temporary-files.js'
import type { DiskContext } from '../context.js'
import { randomSuffix } from '../file-writer.js'
import { withAlternates } from './alternates.js'
import { readCommitGraph } from './commit-graph-files.js'
import { freshen, installPack } from './install.js'
import { LooseObjects, loosePath } from './loose-objects.js'
import { PackList } from './pack-list.js'

interface DiskObjects {
  store: ObjectStore
  close(): Promise<void>
}

/** The objects in `roots` and their alternates. New ones go to the first. */
export function diskObjects(disk: DiskContext, roots: readonly string[]): DiskObjects {
  const { files, objectFormat, limits, config } = disk
  const [own] = roots
  const dirs = withAlternates(roots, limits)
  const packs = new PackList(disk, dirs)
  const loose = new LooseObjects(disk, dirs)
  const reader = objectReader({
    objectFormat,
    packs: (mayLag) => packs.current(mayLag),
    unpacked: loose,
  })

  function createSlot(): IncomingPack {
    const folder = `${own}/pack`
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

  /** Makes a stored copy of an object young again, lest `git gc` drop it before it has a ref. */
  async function renew(id: string): Promise<boolean> {
    if (dirs().some((dir) => freshen(loosePath(dir, id)))) return true
    return (await packs.current()).some(({ reader: { index, file } }) => {
      const path = file.source.name
      // In a cruft pack, each object has an age of its own.
      return index.findHex(id) >= 0 && !statOf(path.replace(/pack$/, 'mtimes')) && freshen(path)
    })
  }

  const store: ObjectStore = {
    ...reader,
    createPack: () => Promise.resolve().then(createSlot),

    async write(object) {
      checkObjectArgument(object)
      const id = await hashObjectAsync(objectFormat, object)
      if (!(await renew(id))) await loose.write(loosePath(own, id), object)
      return id
    },

    async commitGraph() {
      for (const dir of config.getBoolean('core.commitGraph') === false ? [] : dirs()) {
        const graph = await readCommitGraph(dir)
        if (graph.length > 0) return graph
      }
      return []
    },
  }
  return { store, close: () => packs.close() }
}
