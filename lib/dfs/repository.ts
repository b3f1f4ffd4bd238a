import { checkArgument } from '../util/check-options.js'
import type { Command, Status } from '../object/ref.js'
import { ignore } from '../util/callbacks.js'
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
import { type Addition, refStorage } from './ref-storage.js'
import { storedConfig } from './config.js'
import { Draft, type DraftPack } from './staged-packs.js'
import { Inserter } from './inserter.js'
import { Turns } from '../util/mutex.js'
import type { View } from './manifest-view.js'

const none = (): null => null
const ALL_PACKED: UnpackedObjects = { has: none, info: none, read: none, pieces: none }

/** Work that walks the commit graph. It is passed in, since this layer cannot import the walks. */
export interface Upkeep {
  isConnected(view: View, tips: string[]): Promise<boolean>
  /** Never fails. */
  mergeSmallPacks(view: View): Promise<void>
}

export interface DfsRepository extends Repository {
  readonly view: View
}

export function dfsRepository(
  view: View,
  upkeep: Upkeep,
  overrides: readonly string[] = [],
): DfsRepository {
  const { objectFormat, limits, ledger } = view
  let merging = Promise.resolve()

  const contextOf = (storage: RefStorage, objects: ObjectStore): RefContext => ({
    storage,
    objects,
    objectFormat,
    limits,
  })

  const storageFor = (addition?: Addition): RefStorage =>
    refStorage(view, (manifest, tips) => upkeep.isConnected(view.at(manifest), tips), addition)

  async function withWriteLock<T>(work: () => Promise<T>): Promise<T> {
    await view.manifest()
    return ledger.turns.take(work).finally(() => {
      view.snapshot = view.latest
    })
  }

  function writeRefs<T>(work: (refs: RefStore) => Promise<T>): Promise<T> {
    const refs = createRefStore(contextOf(storageFor(), objects))
    return withWriteLock(() => work(refs))
  }

  function openQuarantine(): Quarantine {
    const since = view.snapshot.manifest
    const draft = new Draft(view)
    const inserter = new Inserter(draft, objectFormat)
    const stored = new Set<DraftPack>()
    const mutex = new Turns()
    const allPacks = draftAndStoredPacks(draft, view)
    const quarantined: ObjectStore = {
      ...objectReader({ objectFormat, packs: allPacks, unpacked: inserter }),
      write: (object) => inserter.write(object),
      createPack: () =>
        Promise.resolve().then(() =>
          draft.slot('receive', async (index) => idsInPacks(index, await allPacks(true))),
        ),
    }

    async function commit(commands: readonly Command[], options: CommitOptions): Promise<Status[]> {
      checkArgument('the commands', commands, 'list')
      draft.checkOpen()
      await inserter.finish()
      const packs = draft.packs.filter((pack) => !stored.has(pack))
      const { shallow, unshallow } = options
      function onStored(): void {
        for (const pack of packs) stored.add(pack)
        if (packs.length > 0)
          merging = Promise.all([merging, upkeep.mergeSmallPacks(view)]).then(ignore)
      }
      const storage = storageFor({ since, draft, packs, shallow, unshallow, onStored })
      try {
        // Uploads run side by side. Only the write of the manifest holds the lock.
        await Promise.all(packs.map((pack) => draft.upload(pack, view.latest.manifest)))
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
      commit: (commands = [], options = {}) => mutex.take(() => commit(commands, options)),
      close: () => mutex.take(() => inserter.close().finally(() => draft.close())),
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
  draft: Draft,
  view: View,
): (mayLag?: boolean) => Promise<readonly StoredPack[]> {
  let last: Record<'own' | 'stored' | 'all', readonly StoredPack[]> | undefined
  return async (mayLag) => {
    const [stored, own] = [await view.packs(mayLag), draft.packs]
    if (last?.own !== own || last.stored !== stored)
      last = { own, stored, all: [...own, ...stored] }
    return last.all
  }
}
