import type { Limits } from '../limits.js'
import type { ObjectFormat } from '../object/id.js'
import type { RefView } from '../store/refs/storage.js'
import { readStack } from '../store/reftable/stack.js'
import type { StoredPack } from '../store/repository.js'
import type { MaybePromise } from '../util/maybe-promise.js'
import type { ManifestStore, VersionedManifest } from './manifest-store.js'
import type { Manifest } from './manifest.js'
import { openPack, type ReadContext, readCommitGraph } from './open-files.js'
import { openTables } from './reftables.js'
import type { RepositoryBlobs } from './repository-blobs.js'

/** A lookup that finds its object may use a manifest this old, even if `maxAge` is lower. */
const OBJECT_MAX_AGE_MS = 1000

/**
 * What one handle sees of a repository: a manifest, until that is `maxAge` old or the handle
 * writes.
 */
export class ManifestView implements ReadContext {
  readonly blobs: RepositoryBlobs
  readonly objectFormat: ObjectFormat
  #readAt = performance.now()
  #opened?: { manifest: Manifest; packs: readonly StoredPack[] }

  constructor(
    readonly manifests: ManifestStore,
    public snapshot: VersionedManifest,
    readonly limits: Limits,
    private readonly maxAge = Infinity,
    readonly signal?: AbortSignal,
  ) {
    this.blobs = manifests.blobs.withSignal(signal)
    this.objectFormat = snapshot.manifest.objectFormat
  }

  /** The newest manifest that this process has seen. It makes no request. */
  get latest(): VersionedManifest {
    return this.manifests.latest ?? this.snapshot
  }

  /** A view that stays at one manifest, even one that has not been written. */
  at(manifest: Manifest, signal = this.signal): ManifestView {
    return new ManifestView(
      this.manifests,
      { manifest, version: null },
      this.limits,
      Infinity,
      signal,
    )
  }

  /** The same view, for work that goes on after the handle's signal has fired. */
  withSignal(signal?: AbortSignal): ManifestView {
    return new ManifestView(this.manifests, this.snapshot, this.limits, Infinity, signal)
  }

  manifest(allowStale = false): MaybePromise<Manifest> {
    const maxAge = allowStale ? Math.max(this.maxAge, OBJECT_MAX_AGE_MS) : this.maxAge
    return performance.now() - this.#readAt < maxAge ? this.snapshot.manifest : this.#refresh()
  }

  packs(allowStale?: boolean): MaybePromise<readonly StoredPack[]> {
    const current = this.manifest(allowStale)
    if (this.#opened?.manifest === current) return this.#opened.packs
    return this.#open(current, async (manifest) => {
      const packs = await Promise.all(manifest.packs.map((entry) => openPack(this, entry)))
      if (this.#opened?.manifest !== manifest) this.#opened = { manifest, packs }
      return this.#opened.packs
    })
  }

  async commitGraph(): Promise<readonly Buffer[]> {
    const entry = (await this.manifest(true)).packs.find(({ graph }) => graph)
    return entry ? readCommitGraph(this, entry) : []
  }

  refs(): Promise<RefView> {
    return this.#open(this.manifest(), async (manifest) => ({
      ...readStack(await openTables(this, manifest)),
      release: () => undefined,
    }))
  }

  async #refresh(): Promise<Manifest> {
    const startedAt = performance.now()
    this.snapshot = await this.manifests.read(this.signal)
    this.#readAt = startedAt
    return this.snapshot.manifest
  }

  /** Tries again with a new manifest on failure: an idle handle's files may have been deleted. */
  async #open<T>(
    current: MaybePromise<Manifest>,
    open: (manifest: Manifest) => Promise<T>,
  ): Promise<T> {
    const manifest = await current
    try {
      return await open(manifest)
    } catch (error) {
      if (this.snapshot.version === null || (await this.#refresh()) === manifest) throw error
      return open(this.snapshot.manifest)
    }
  }
}
