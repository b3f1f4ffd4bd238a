// The compare-and-swap of the manifest, which is the commit point of every write. It uses
// `BlobStore.swap`: on S3, a PUT with If-Match (s3/store.ts). check-conditional-writes.ts first
// verifies that the store enforces the condition.
import { randomBytes } from 'node:crypto'
import { setTimeout as sleep } from 'node:timers/promises'
import { LRUCache } from 'lru-cache'
import { abortError, GitError, toGitError } from '../errors.js'
import type { MaybePromise } from '../util/maybe-promise.js'
import { Mutex } from '../util/mutex.js'
import type { BlobStore } from './blob-store.js'
import {
  fileNamesIn,
  formatManifest,
  generationOf,
  type Manifest,
  parseManifest,
} from './manifest.js'
import { RepositoryBlobs } from './repository-blobs.js'

/**
 * Each write adds a random token to the manifest, so that a writer whose reply was lost can find
 * out whether it succeeded. That works until this many later writes have been made.
 */
const MAX_WRITE_TOKENS = 128
const MAX_LOST_RACES = 200
const MAX_SENDS = 5
const MAX_PAUSE_MS = 250

const manifestStores = new WeakMap<BlobStore, LRUCache<string, ManifestStore>>()

export interface VersionedManifest {
  manifest: Manifest
  /** Null for a repository that has not been written yet. */
  version: string | null
}

interface WriteOptions {
  /** How many races this writer has lost so far. */
  conflicts?: number
  signal?: AbortSignal
}

/**
 * Reads and writes a repository's manifest. All handles of the repository in this process share
 * one.
 */
export class ManifestStore {
  /** The newest manifest that this process has read or written. */
  latest?: VersionedManifest
  /** Runs this process's writes one at a time, so that they do not race each other. */
  readonly mutex = new Mutex()

  private constructor(readonly blobs: RepositoryBlobs) {}

  static of(store: BlobStore, name: string): ManifestStore {
    const known = manifestStores.get(store) ?? new LRUCache<string, ManifestStore>({ max: 1000 })
    const manifests = known.get(name) ?? new ManifestStore(new RepositoryBlobs(store, name))
    manifestStores.set(store, known.set(name, manifests))
    return manifests
  }

  /** Reads the manifest, in one request. Null if there is no such repository. */
  async find(signal?: AbortSignal): Promise<VersionedManifest | null> {
    const before = this.latest
    const blob = await this.blobs.withSignal(signal).readManifest()
    if (!blob) {
      if (this.latest === before) this.latest = undefined
      return this.latest ?? null
    }
    if (blob.version === this.latest?.version) return this.latest
    const manifest = parseManifest(blob.data, `${this.blobs.location}/manifest`)
    return this.#updateLatest({ manifest, version: blob.version }, before)
  }

  async read(signal?: AbortSignal): Promise<VersionedManifest> {
    const snapshot = await this.find(signal)
    if (snapshot) return snapshot
    throw new GitError('NOT_FOUND', `there is no repository at '${this.blobs.location}'`)
  }

  /**
   * Applies `edit` to the manifest, again after each lost race. Returns false if `edit` returns
   * null.
   */
  update(
    edit: (manifest: Manifest, conflicts: number) => MaybePromise<Partial<Manifest> | null>,
    signal?: AbortSignal,
  ): Promise<boolean> {
    return this.mutex.run(async () => {
      for (let conflicts = 0; ; conflicts++) {
        const base = this.latest ?? (await this.read(signal))
        const changes = await edit(base.manifest, conflicts)
        if (!changes) return false
        if (await this.write(base, changes, { conflicts, signal })) return true
      }
    })
  }

  /** Replaces `base`. Null if another writer did so first, and then `latest` is up to date. */
  async write(
    base: VersionedManifest,
    changes: Partial<Manifest>,
    { conflicts = 0, signal }: WriteOptions = {},
  ): Promise<VersionedManifest | null> {
    const { generation, writes } = base.manifest
    const manifest = {
      ...base.manifest,
      ...changes,
      generation: generation + 1,
      writes: [randomBytes(9).toString('base64url'), ...writes].slice(0, MAX_WRITE_TOKENS),
    }
    checkFence(base.manifest, manifest)
    await this.blobs.withSignal(signal).checkStore()
    const written = await this.#swapUntilKnown(base, manifest, signal)
    if (written || conflicts < 2) return written
    if (conflicts >= MAX_LOST_RACES) {
      throw new GitError('LOCKED', 'other writers keep changing the repository first; try again')
    }
    await backOff(conflicts)
    await this.read(signal)
    return null
  }

  /**
   * A write that fails may have been stored, or may still arrive. Only the manifest that follows
   * `base` shows which write won, so the same bytes are sent again until there is such a manifest.
   */
  async #swapUntilKnown(
    base: VersionedManifest,
    manifest: Manifest,
    signal?: AbortSignal,
  ): Promise<VersionedManifest | null> {
    const blobs = this.blobs.withSignal(signal)
    const bytes = formatManifest(manifest)
    let uncertainFailure: GitError | undefined
    function noteFailure(error: unknown): undefined {
      uncertainFailure = toGitError(error, 'IO_ERROR')
    }
    for (let sends = 0; sends < MAX_SENDS; sends++) {
      if (sends > 0) await backOff(4 ** sends)
      if (signal?.aborted) break
      const version = await blobs.swapManifest(bytes, base.version).catch(noteFailure)
      if (typeof version === 'string') return this.#updateLatest({ manifest, version }, base)
      // A failed read is thrown, unless an earlier write may have succeeded: then it is retried.
      const found = await this.find(signal).catch(uncertainFailure && noteFailure)
      if (found === undefined || (found?.version ?? null) === base.version) continue
      const token = writeToken(found, manifest.generation)
      if (token === manifest.writes[0]) return found
      // Too many later writes may hide the token. Only a clear refusal then proves a lost race.
      const hasLostRace = token !== undefined || !uncertainFailure
      if (hasLostRace) return null
      break
    }
    throw unfinishedWriteError(uncertainFailure, signal)
  }

  /**
   * Replies can arrive out of order, so a manifest does not replace a newer one that arrived during
   * its request. Otherwise it is accepted even if it is older, as after a backup is restored.
   */
  #updateLatest(
    snapshot: VersionedManifest,
    before: VersionedManifest | undefined,
  ): VersionedManifest {
    const { latest } = this
    const isOutdated =
      latest && latest !== before && latest.manifest.generation >= snapshot.manifest.generation
    this.latest = isOutdated ? latest : snapshot
    return this.latest
  }
}

/** The token of the write that made `generation`, if the snapshot still lists it. */
function writeToken(snapshot: VersionedManifest | null, generation: number): string | undefined {
  const later = snapshot ? snapshot.manifest.generation - generation : -1
  return later < 0 ? undefined : snapshot?.manifest.writes.at(later)
}

/** `uncertainFailure` is the error of a request that may have stored the manifest. */
function unfinishedWriteError(
  uncertainFailure: GitError | undefined,
  signal: AbortSignal | undefined,
): GitError {
  if (uncertainFailure) {
    const problem = `the write may or may not have been made, so look at the refs: ${uncertainFailure.message}`
    return new GitError('OUTCOME_UNKNOWN', problem, { cause: uncertainFailure })
  }
  if (signal?.aborted) return abortError(signal)
  return new GitError('LOCKED', 'the store keeps refusing the manifest; try again')
}

/** Throws if `after` adds a file that compact/sweep.ts may already have marked for deletion. */
function checkFence(before: Manifest, after: Manifest): void {
  const listed = fileNamesIn(before)
  for (const name of fileNamesIn(after)) {
    if (listed.has(name) || generationOf(name) >= before.fence) continue
    throw new GitError('LOCKED', 'a compaction took the new files for abandoned ones; try again')
  }
}

function backOff(level: number): Promise<void> {
  return sleep(Math.random() * Math.min(5 * level, MAX_PAUSE_MS))
}
