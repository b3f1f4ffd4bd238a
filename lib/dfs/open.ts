// Opens and creates repositories in a blob store. ref-storage.ts explains how a push is atomic.
import { GitError } from '../errors.js'
import { type LimitOptions, limitsForStoredObjects, limitsOf } from '../limits.js'
import { parseObjectFormat } from '../object/id.js'
import { loadConfig } from '../store/config/load.js'
import { initialHead } from '../store/config/settings.js'
import type { InitOptions } from '../store/disk/init.js'
import { type UpkeepOptions, UpkeepState } from '../store/maintenance.js'
import type { Repository } from '../store/repository.js'
import type { BlobStore } from './blob-store.js'
import { ManifestStore, type VersionedManifest } from './manifest-store.js'
import { ManifestView } from './manifest-view.js'
import type { Manifest } from './manifest.js'
import { tablesAfter } from './reftables.js'
import { type DfsRepository, repositoryAt } from './repository.js'
import { retainStore } from './shared-requests.js'

/** The options of `openDfsRepository`. */
export interface DfsOpenOptions extends LimitOptions {
  /** Settings that override the repository's own, each `key=value` as for `git -c`. */
  config?: readonly string[]
  /**
   * Milliseconds for which a handle reuses the manifest that it read, 1,000 by default. With 0,
   * each ref lookup is a request. A handle that serves only one request can use Infinity.
   */
  maxAge?: number
  /** Cancels the handle's requests to the store, those under way and all later ones. */
  signal?: AbortSignal
  /**
   * Controls the upkeep that runs in the background after a push or a fetch. False turns it off.
   * `close` waits for it.
   */
  upkeep?: boolean | UpkeepOptions
}

/** The options of `initDfsRepository`. */
export interface DfsInitOptions
  extends DfsOpenOptions, Pick<InitOptions, 'objectFormat' | 'initialBranch'> {}

/**
 * Opens the repository whose keys start with `name/`, in one request. Throws `NOT_FOUND` if there is
 * none, and `IO_ERROR` if the store fails.
 *
 * @example
 * const repo = await openDfsRepository(store, 'repos/project.git')
 */
export async function openDfsRepository(
  store: BlobStore,
  name: string,
  options: DfsOpenOptions = {},
): Promise<Repository> {
  const manifests = ManifestStore.of(store, name)
  return openHandle(manifests, await manifests.read(options.signal), options)
}

/**
 * Creates and opens an empty repository whose keys start with `name/`. Throws `EXISTS` if there is
 * one, `UNSUPPORTED` if the store ignores conditional writes, and `IO_ERROR` if it fails.
 *
 * @example
 * const repo = await initDfsRepository(store, 'repos/project.git', { initialBranch: 'main' })
 */
export async function initDfsRepository(
  store: BlobStore,
  name: string,
  options: DfsInitOptions = {},
): Promise<Repository> {
  const manifests = ManifestStore.of(store, name)
  const first = await emptyManifest(manifests, options)
  const { signal } = options
  const release = retainStore(store, signal)
  try {
    const written = (await manifests.find(signal))
      ? null
      : await manifests.write(first, {}, { signal })
    if (written) return openHandle(manifests, written, options)
  } finally {
    release()
  }
  const advice = 'open it, or choose another name'
  throw new GitError('EXISTS', `'${manifests.blobs.location}' is a repository already; ${advice}`)
}

/** @internal Opens a repository for one push. If there is none, the push's own write makes it. */
export async function openForPush(
  store: BlobStore,
  name: string,
  options: DfsInitOptions,
): Promise<{ repo: Repository; isNew: boolean }> {
  const manifests = ManifestStore.of(store, name)
  const found = await manifests.find(options.signal)
  const snapshot = found ?? (await emptyManifest(manifests, options))
  return { repo: openHandle(manifests, snapshot, { ...options, maxAge: Infinity }), isNew: !found }
}

function openHandle(
  manifests: ManifestStore,
  snapshot: VersionedManifest,
  options: DfsOpenOptions,
): Repository {
  const { maxAge = 1000, signal } = options
  if (!(maxAge >= 0))
    throw new GitError('INVALID_ARGUMENT', 'maxAge must be 0 or more milliseconds')
  const view = new ManifestView(
    manifests,
    snapshot,
    limitsForStoredObjects(limitsOf(options)),
    maxAge,
    signal,
  )
  const maintenance = {
    upkeep: new UpkeepState(options),
    // Imported here because a handle that only reads does not need it.
    maintainer: async () => (await import('./compact/maintainer.js')).dfsMaintainer(repo),
  }
  const repo: DfsRepository = repositoryAt(view, { config: options.config, maintenance })
  const release = retainStore(view.blobs.store, signal)
  return { ...repo, close: () => repo.close().finally(release) }
}

async function emptyManifest(
  { blobs }: ManifestStore,
  options: DfsInitOptions,
): Promise<VersionedManifest> {
  const limits = limitsOf(options)
  const objectFormat = parseObjectFormat(options.objectFormat ?? 'sha1')
  const config = loadConfig({ overrides: options.config, limits })
  const target = initialHead(config, options.initialBranch)
  const counts = { generation: 0, writes: [], compactions: 0, fence: 0 }
  const empty: Manifest = {
    objectFormat,
    ...counts,
    config: '',
    shallow: [],
    packs: [],
    tables: [],
  }
  const head = { name: 'HEAD', value: { target }, from: null, to: null, message: '' }
  const tables = await tablesAfter({ blobs, objectFormat, limits }, empty, [head])
  return { manifest: { ...empty, tables }, version: null }
}
