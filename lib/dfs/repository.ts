import type { Command, Status } from '../object/ref.js'
import { idsInPacks, objectReader, type UnpackedObjects } from '../store/object-reader.js'
import { createRefStore } from '../store/refs/ref-store.js'
import type { RefContext, RefStorage } from '../store/refs/storage.js'
import { updateRefs } from '../store/refs/update.js'
import type {
  CommitOptions,
  ObjectStore,
  Quarantine,
  RefStore,
  Repository,
  StoredPack,
} from '../store/repository.js'
import { ignore } from '../util/callbacks.js'
import { checkArgument } from '../util/check-options.js'
import { Mutex } from '../util/mutex.js'
import { storedConfig } from './config.js'
import { Inserter } from './inserter.js'
import type { ManifestView } from './manifest-view.js'
import { dfsRefStorage, type StagedWrite } from './ref-storage.js'
import { type StagedPack, StagedPacks } from './staged-packs.js'

const none = (): null => null
const ALL_PACKED: UnpackedObjects = { has: none, info: none, read: none, chunks: none }

/** Work that walks the commit graph. It is passed in, since this layer cannot import the walks. */
export interface Maintenance {
  isConnected(view: ManifestView, tips: string[]): Promise<boolean>
  /** Never fails. */
  mergeSmallPacks(view: ManifestView): Promise<void>
}

export interface DfsRepository extends Repository {
  readonly view: ManifestView
}

export function dfsRepository(
  view: ManifestView,
  maintenance: Maintenance,
  overrides: readonly string[] = [],
): DfsRepository {
  const { objectFormat, limits, manifests } = view
  let merging = Promise.resolve()

  const contextOf = (storage: RefStorage, objects: ObjectStore): RefContext => ({
    storage,
    objects,
    objectFormat,
    limits,
  })

  const storageFor = (addition?: StagedWrite): RefStorage =>
    dfsRefStorage(
      view,
      (manifest, tips) => maintenance.isConnected(view.at(manifest), tips),
      addition,
    )

  async function withWriteLock<T>(work: () => Promise<T>): Promise<T> {
    await view.manifest()
    return manifests.mutex.run(work).finally(() => {
      view.snapshot = view.latest
    })
  }

  function writeRefs<T>(work: (refs: RefStore) => Promise<T>): Promise<T> {
    const refs = createRefStore(contextOf(storageFor(), objects))
    return withWriteLock(() => work(refs))
  }

  function openQuarantine(): Quarantine {
    const since = view.snapshot.manifest
    const staged = new StagedPacks(view)
    const inserter = new Inserter(staged, objectFormat)
    const stored = new Set<StagedPack>()
    const mutex = new Mutex()
    const allPacks = draftAndStoredPacks(staged, view)
    const quarantined: ObjectStore = {
      ...objectReader({ objectFormat, packs: allPacks, unpacked: inserter }),
      write: (object) => inserter.write(object),
      createPack: () =>
        Promise.resolve().then(() =>
          staged.createPack('receive', async (index) => idsInPacks(index, await allPacks(true))),
        ),
    }

    async function commit(commands: readonly Command[], options: CommitOptions): Promise<Status[]> {
      checkArgument('the commands', commands, 'list')
      staged.checkOpen()
      await inserter.finish()
      const packs = staged.packs.filter((pack) => !stored.has(pack))
      const { shallow, unshallow } = options
      function onStored(): void {
        for (const pack of packs) stored.add(pack)
        if (packs.length > 0)
          merging = Promise.all([merging, maintenance.mergeSmallPacks(view)]).then(ignore)
      }
      const storage = storageFor({ since, staged, packs, shallow, unshallow, onStored })
      try {
        // Uploads run side by side. Only the write of the manifest holds the lock.
        await Promise.all(packs.map((pack) => staged.upload(pack, view.latest.manifest)))
        return await withWriteLock(async () => {
          if (commands.length > 0)
            return updateRefs(contextOf(storage, quarantined), commands, options)
          for (;;) {
            const transaction = await storage.begin(0)
            if ((await transaction.commit([])) !== 'retry') return []
          }
        })
      } finally {
        // If the outcome is unknown, these names may have been listed, and must never be again.
        for (const pack of packs) pack.entry = undefined
      }
    }

    return {
      ...repository,
      objects: quarantined,
      commit: (commands = [], options = {}) => mutex.run(() => commit(commands, options)),
      close: () => mutex.run(() => inserter.close().finally(() => staged.close())),
    }
  }

  /** With no quarantine, each object or pack is a write of its own. */
  async function commitAlone<T>(quarantine: Quarantine, add: () => Promise<T>): Promise<T> {
    try {
      const result = await add()
      await quarantine.commit()
      return result
    } finally {
      await quarantine.close()
    }
  }

  const objects: ObjectStore = {
    ...objectReader({ objectFormat, packs: (mayLag) => view.packs(mayLag), unpacked: ALL_PACKED }),
    write(object) {
      const quarantine = openQuarantine()
      return commitAlone(quarantine, () => quarantine.objects.write(object))
    },
    async createPack() {
      const quarantine = openQuarantine()
      const slot = await quarantine.objects.createPack()
      return {
        ...slot,
        commit: (pack) => commitAlone(quarantine, () => slot.commit(pack)),
        discard: () => quarantine.close(),
      }
    },
  }

  const repository: DfsRepository = {
    view,
    objectFormat,
    objects,
    refs: {
      ...createRefStore(contextOf(storageFor(), objects)),
      update: (commands, options) => writeRefs((refs) => refs.update(commands, options)),
      link: (name, target) => writeRefs((refs) => refs.link(name, target)),
      detachHead: (id) => writeRefs((refs) => refs.detachHead(id)),
    },
    config: storedConfig(view, overrides),
    shallow: async () => new Set((await view.manifest()).shallow),
    quarantine: () => Promise.resolve().then(openQuarantine),
    close: () => merging,
  }
  return repository
}

/** A draft's packs and then the stored ones, as the same array until either changes. */
function draftAndStoredPacks(
  staged: StagedPacks,
  view: ManifestView,
): (mayLag?: boolean) => Promise<readonly StoredPack[]> {
  let last: Record<'own' | 'stored' | 'all', readonly StoredPack[]> | undefined
  return async (mayLag) => {
    const [stored, own] = [await view.packs(mayLag), staged.packs]
    if (last?.own !== own || last.stored !== stored)
      last = { own, stored, all: [...own, ...stored] }
    return last.all
  }
}
