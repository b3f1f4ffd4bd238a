import { randomBytes } from 'node:crypto'
import { setTimeout as sleep } from 'node:timers/promises'
import { LRUCache } from 'lru-cache'
import { abortError, GitError, toGitError } from '../errors.js'
import type { Eventually } from '../util/maybe-promise.js'
import type { BlobStore } from './blob-store.js'
import { Folder } from './repository-blobs.js'
import { formatManifest, generationOf, type Manifest, namesIn, parseManifest } from './manifest.js'
import { Turns } from '../util/mutex.js'

/** After this many later writes, a writer can no longer tell whether its own was made. */
const MAX_WRITE_TOKENS = 128
const MAX_LOST_RACES = 200
const MAX_SENDS = 5
const MAX_PAUSE_MS = 250

const ledgers = new WeakMap<BlobStore, LRUCache<string, Ledger>>()

export interface Snapshot {
  manifest: Manifest
  /** Null for a repository that has not been written yet. */
  version: string | null
}

interface WriteOptions {
  /** How many races this writer has lost so far. */
  losses?: number
  signal?: AbortSignal
}

/**
 * Reads and writes a repository's manifest. All handles of the repository in this process share
 * one.
 */
export class Ledger {
  /** The newest manifest that this process has read or written. */
  latest?: Snapshot
  /** Whether small packs are being merged. */
  isMerging = false
  /** Runs this process's writes one at a time, so that they do not race each other. */
  readonly turns = new Turns()

  private constructor(readonly folder: Folder) {}

  static of(store: BlobStore, name: string): Ledger {
    const known = ledgers.get(store) ?? new LRUCache<string, Ledger>({ max: 1000 })
    const ledger = known.get(name) ?? new Ledger(new Folder(store, name))
    ledgers.set(store, known.set(name, ledger))
    return ledger
  }

  /** Reads the manifest, in one request. Null if there is no such repository. */
  async find(signal?: AbortSignal): Promise<Snapshot | null> {
    const before = this.latest
    const blob = await this.folder.withSignal(signal).readManifest()
    if (!blob) {
      if (this.latest === before) this.latest = undefined
      return this.latest ?? null
    }
    if (blob.version === this.latest?.version) return this.latest
    const manifest = parseManifest(blob.data, `${this.folder.location}/manifest`)
    return this.#updateLatest({ manifest, version: blob.version }, before)
  }

  async read(signal?: AbortSignal): Promise<Snapshot> {
    const snapshot = await this.find(signal)
    if (snapshot) return snapshot
    throw new GitError('NOT_FOUND', `there is no repository at '${this.folder.location}'`)
  }

  /**
   * Applies `edit` to the manifest, again after each lost race. Returns false if `edit` returns
   * null.
   */
  change(
    edit: (manifest: Manifest, losses: number) => Eventually<Partial<Manifest> | null>,
    signal?: AbortSignal,
  ): Promise<boolean> {
    return this.turns.take(async () => {
      for (let losses = 0; ; losses++) {
        const base = this.latest ?? (await this.read(signal))
        const changes = await edit(base.manifest, losses)
        if (!changes) return false
        if (await this.write(base, changes, { losses, signal })) return true
      }
    })
  }

  /** Replaces `base`. Null if another writer did so first, and then `latest` is up to date. */
  async write(
    base: Snapshot,
    changes: Partial<Manifest>,
    { losses = 0, signal }: WriteOptions = {},
  ): Promise<Snapshot | null> {
    const { generation, writes } = base.manifest
    const manifest = {
      ...base.manifest,
      ...changes,
      generation: generation + 1,
      writes: [randomBytes(9).toString('base64url'), ...writes].slice(0, MAX_WRITE_TOKENS),
    }
    checkFence(base.manifest, manifest)
    await this.folder.withSignal(signal).prove()
    const written = await this.#swapUntilKnown(base, manifest, signal)
    if (written || losses < 2) return written
    if (losses >= MAX_LOST_RACES) {
      throw new GitError('LOCKED', 'other writers keep changing the repository first; try again')
    }
    await backOff(losses)
    await this.read(signal)
    return null
  }

  /**
   * A write that fails may have been stored, or may still arrive. Only the manifest that follows
   * `base` shows which write won, so the same bytes are sent again until there is such a manifest.
   */
  async #swapUntilKnown(
    base: Snapshot,
    manifest: Manifest,
    signal?: AbortSignal,
  ): Promise<Snapshot | null> {
    const folder = this.folder.withSignal(signal)
    const bytes = formatManifest(manifest)
    let uncertainFailure: GitError | undefined
    function noteFailure(error: unknown): undefined {
      uncertainFailure = toGitError(error, 'IO_ERROR')
    }
    for (let sends = 0; sends < MAX_SENDS; sends++) {
      if (sends > 0) await backOff(4 ** sends)
      if (signal?.aborted) break
      const version = await folder.swapManifest(bytes, base.version).catch(noteFailure)
      if (typeof version === 'string') return this.#updateLatest({ manifest, version }, base)
      const found = await this.find(signal).catch(uncertainFailure && noteFailure)
      if (found === undefined || (found?.version ?? null) === base.version) continue
      const token = writeToken(found, manifest.generation)
      if (token === manifest.writes[0]) return found
      if (token ?? !uncertainFailure) return null
      break
    }
    throw unfinishedWriteError(uncertainFailure, signal)
  }

  /**
   * Replies can arrive out of order, so a manifest does not replace a newer one that arrived during
   * its request. Otherwise it is accepted even if it is older, as after a backup is restored.
   */
  #updateLatest(snapshot: Snapshot, before: Snapshot | undefined): Snapshot {
    const { latest } = this
    const isOutdated =
      latest && latest !== before && latest.manifest.generation >= snapshot.manifest.generation
    this.latest = isOutdated ? latest : snapshot
    return this.latest
  }
}

/** The token of the write that made `generation`, if the snapshot still lists it. */
function writeToken(snapshot: Snapshot | null, generation: number): string | undefined {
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

function checkFence(before: Manifest, after: Manifest): void {
  const listed = namesIn(before)
  for (const name of namesIn(after)) {
    if (listed.has(name) || generationOf(name) >= before.fence) continue
    throw new GitError('LOCKED', 'a compaction took the new files for abandoned ones; try again')
  }
}

function backOff(level: number): Promise<void> {
  return sleep(Math.random() * Math.min(5 * level, MAX_PAUSE_MS))
}
