import { startUpkeep } from '../compact/upkeep.js'
import type { Command, Status } from '../object/ref.js'
import { createConfig } from '../store/config/config.js'
import { editConfig } from '../store/config/edit.js'
import { loadConfig } from '../store/config/load.js'
import { overridingEntries } from '../store/config/overrides.js'
import { type ConfigEntry, parseConfig } from '../store/config/parse.js'
import type { LfsStoreOwner } from '../store/lfs-store.js'
import { idsInPacks, objectReader, type UnpackedObjects } from '../store/object-reader.js'
import { createRefStore } from '../store/refs/ref-store.js'
import type { RefContext, RefStorage } from '../store/refs/storage.js'
import { updateRefs } from '../store/refs/update.js'
import type {
  CommitOptions,
  Config,
  DownloadablePack,
  ObjectStore,
  Quarantine,
  RefStore,
  Repository,
  StoredPack,
} from '../store/repository.js'
import { checkArgument } from '../util/check-options.js'
import { Mutex } from '../util/mutex.js'
import { Inserter } from './inserter.js'
import type { ManifestView } from './manifest-view.js'
import { openPack } from './open-files.js'
import { dfsRefStorage, type StagedWrite } from './ref-storage.js'
import { type StagedPack, StagedPacks } from './staged-packs.js'

const none = (): null => null
const ALL_PACKED: UnpackedObjects = {
  has: none,
  info: none,
  read: none,
  chunks: none,
  idsWithPrefix: () => [],
}

interface DfsRepositoryOptions {
  /** Settings that override the stored config, each `key=value`. */
  config?: readonly string[]
  /** The members that maintenance needs. A view that a compaction opens for itself has none. */
  maintenance?: Pick<Repository, 'upkeep' | 'maintainer'>
}

export interface DfsRepository extends Repository, LfsStoreOwner {
  readonly view: ManifestView
}

/** Returns the repository that a view shows. */
export function repositoryAt(
  view: ManifestView,
  { config = [], maintenance }: DfsRepositoryOptions = {},
): DfsRepository {
  const { objectFormat, limits, manifests } = view

  const contextOf = (storage: RefStorage, objects: ObjectStore): RefContext => ({
    storage,
    objects,
    objectFormat,
    limits,
  })

  const storageFor = (write?: StagedWrite): RefStorage =>
    dfsRefStorage(view, (manifest, tips) => isConnected(view.at(manifest), tips), write)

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
    const inserter = new Inserter(staged, objectFormat, limits, repository.config)
    const stored = new Set<StagedPack>()
    const mutex = new Mutex()
    const allPacks = stagedAndStoredPacks(staged, view)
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
        if (packs.length === 0 || options.skipsUpkeep) return
        const threads = packs.find((pack) => pack.threads !== undefined)?.threads
        startUpkeep(repository, { threads })
      }
      const storage = storageFor({ since, staged, packs, shallow, unshallow, onStored })
      try {
        // Uploads run concurrently. Only the write of the manifest holds the lock.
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
        // After an unknown outcome a manifest may have listed these names, so never reuse them.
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
    ...objectReader({
      objectFormat,
      packs: (allowStale) => view.packs(allowStale),
      unpacked: ALL_PACKED,
    }),
    // The commit-graph's checksum is not verified, so it must not decide what a compaction keeps.
    commitGraph: maintenance && (() => view.commitGraph()),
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
    ...(view.blobs.store.url && { downloadablePack: () => compactedPack(view) }),
  }

  const repository: DfsRepository = {
    ...maintenance,
    view,
    objectFormat,
    objects,
    refs: {
      ...createRefStore(contextOf(storageFor(), objects)),
      update: (commands, options) => writeRefs((refs) => refs.update(commands, options)),
      link: (name, target) => writeRefs((refs) => refs.link(name, target)),
      detachHead: (id) => writeRefs((refs) => refs.detachHead(id)),
    },
    config: storedConfig(view, config),
    lfsStore: async () => (await import('./lfs-store.js')).blobLfsStore(view.blobs),
    shallow: async () => new Set((await view.manifest()).shallow),
    quarantine: () => Promise.resolve().then(openQuarantine),
    close: async () => maintenance?.upkeep?.finished(),
  }
  return repository
}

/**
 * The pack of all that refs reached at the last compaction. It is kept for the grace period after
 * the next one.
 */
async function compactedPack(view: ManifestView): Promise<DownloadablePack | undefined> {
  const entry = (await view.manifest()).packs.find(({ holds }) => holds === 'reachable')
  if (!entry) return undefined
  return {
    reader: (await openPack(view, entry)).reader,
    url: ({ lifetime, signal }) =>
      view.blobs.withSignal(signal).url(`${entry.name}.pack`, lifetime),
  }
}

async function isConnected(view: ManifestView, tips: string[]): Promise<boolean> {
  // Imported here because a handle that only reads does not need the walks.
  const { findDisconnected } = await import('../revwalk/connectivity.js')
  return (await findDisconnected(repositoryAt(view), tips, { limits: view.limits })).size === 0
}

/** Lists the staged packs and then the stored ones, as the same array until either changes. */
function stagedAndStoredPacks(
  staged: StagedPacks,
  view: ManifestView,
): (allowStale?: boolean) => Promise<readonly StoredPack[]> {
  let last: Record<'own' | 'stored' | 'all', readonly StoredPack[]> | undefined
  return async (allowStale) => {
    const [stored, own] = [await view.packs(allowStale), staged.packs]
    if (last?.own !== own || last.stored !== stored)
      last = { own, stored, all: [...own, ...stored] }
    return last.all
  }
}

/**
 * The config in the manifest. Like a repository's own file, it overrides the system and global
 * files, and `overrides` override it. Its includes are not followed, since they would name local
 * files.
 */
function storedConfig(view: ManifestView, overrides: readonly string[]): Config {
  const origin = `the config of '${view.blobs.location}'`
  let cached: { text: string; entries: ConfigEntry[] } | undefined

  function entries(): ConfigEntry[] {
    const text = view.snapshot.manifest.config
    if (cached?.text === text) return cached.entries
    const outer = loadConfig({ overrides, limits: view.limits }).entries()
    const at = outer.length - overridingEntries(overrides, process.env).length
    cached = { text, entries: outer.toSpliced(at, 0, ...parseConfig(text, origin)) }
    return cached.entries
  }

  return createConfig(entries, async (values) => {
    await view.manifests.update(
      ({ config }) => ({ config: editConfig(config, values, origin) }),
      view.signal,
    )
    view.snapshot = view.latest
  })
}
