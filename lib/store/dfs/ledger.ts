import { randomBytes } from 'node:crypto'
import { setTimeout as sleep } from 'node:timers/promises'
import { LRUCache } from 'lru-cache'
import { abortError, GitError, toGitError } from '../../errors.js'
import type { Eventually } from '../../stream/eventually.js'
import type { BlobStore } from './blob-store.js'
import { Folder } from './folder.js'
import { formatManifest, generationOf, type Manifest, namesIn, parseManifest } from './manifest.js'
import { Turns } from '../turns.js'

/** After this many later writes, a writer can no longer tell whether its own was made. */
const WRITES_REMEMBERED = 128
const MOST_LOSSES = 200
const MOST_SENDS = 5
const LONGEST_PAUSE_MS = 250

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

/** A repository's manifest, shared by all who open it in this process. */
export class Ledger {
  /** The newest that this process has read or written. */
  latest?: Snapshot
  /** Whether small packs are being merged. */
  isMerging = false
  /** This process's writers wait here, rather than race each other. */
  readonly turns = new Turns()

  private constructor(readonly folder: Folder) {}

  static of(store: BlobStore, name: string): Ledger {
    const known = ledgers.get(store) ?? new LRUCache<string, Ledger>({ max: 1000 })
    const ledger = known.get(name) ?? new Ledger(new Folder(store, name))
    ledgers.set(store, known.set(name, ledger))
    return ledger
  }

  /** One request. Null if there is no such repository. */
  async find(signal?: AbortSignal): Promise<Snapshot | null> {
    const before = this.latest
    const blob = await this.folder.withSignal(signal).readManifest()
    if (!blob) {
      if (this.latest === before) this.latest = undefined
      return this.latest ?? null
    }
    if (blob.version === this.latest?.version) return this.latest
    const manifest = parseManifest(blob.data, `${this.folder.location}/manifest`)
    return this.#learn({ manifest, version: blob.version }, before)
  }

  async read(signal?: AbortSignal): Promise<Snapshot> {
    const snapshot = await this.find(signal)
    if (snapshot) return snapshot
    throw new GitError('NOT_FOUND', `there is no repository at '${this.folder.location}'`)
  }

  /** Applies `edit` to the manifest, again after each lost race. False if it gives null. */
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
      writes: [randomBytes(9).toString('base64url'), ...writes].slice(0, WRITES_REMEMBERED),
    }
    checkFence(base.manifest, manifest)
    await this.folder.withSignal(signal).prove()
    const written = await this.#settle(base, manifest, signal)
    if (written || losses < 2) return written
    if (losses >= MOST_LOSSES) {
      throw new GitError('LOCKED', 'other writers keep changing the repository first; try again')
    }
    await pause(losses)
    await this.read(signal)
    return null
  }

  /**
   * A write that fails may have been made, or be under way still. Only the manifest that follows
   * `base` tells, so the same bytes are sent until there is one.
   */
  async #settle(
    base: Snapshot,
    manifest: Manifest,
    signal?: AbortSignal,
  ): Promise<Snapshot | null> {
    const folder = this.folder.withSignal(signal)
    const bytes = formatManifest(manifest)
    let doubt: GitError | undefined
    function noteDoubt(error: unknown): undefined {
      doubt = toGitError(error, 'IO_ERROR')
    }
    for (let sends = 0; sends < MOST_SENDS; sends++) {
      if (sends > 0) await pause(4 ** sends)
      if (signal?.aborted) break
      const version = await folder.swapManifest(bytes, base.version).catch(noteDoubt)
      if (typeof version === 'string') return this.#learn({ manifest, version }, base)
      const found = await this.find(signal).catch(doubt && noteDoubt)
      if (found === undefined || (found?.version ?? null) === base.version) continue
      const token = writeToken(found, manifest.generation)
      if (token === manifest.writes[0]) return found
      if (token ?? !doubt) return null
      break
    }
    throw unsettledError(doubt, signal)
  }

  /** Replies overtake each other. But one that nothing overtook stands, even from a restored backup. */
  #learn(snapshot: Snapshot, before: Snapshot | undefined): Snapshot {
    const { latest } = this
    const isOvertaken =
      latest && latest !== before && latest.manifest.generation >= snapshot.manifest.generation
    this.latest = isOvertaken ? latest : snapshot
    return this.latest
  }
}

/** The token of the write that made `generation`, if the snapshot still lists it. */
function writeToken(snapshot: Snapshot | null, generation: number): string | undefined {
  const later = snapshot ? snapshot.manifest.generation - generation : -1
  return later < 0 ? undefined : snapshot?.manifest.writes.at(later)
}

/** `doubt` is the failure of a request that may have stored the manifest. */
function unsettledError(doubt: GitError | undefined, signal: AbortSignal | undefined): GitError {
  if (doubt) {
    const problem = `the write may or may not have been made, so look at the refs: ${doubt.message}`
    return new GitError('OUTCOME_UNKNOWN', problem, { cause: doubt })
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

function pause(level: number): Promise<void> {
  return sleep(Math.random() * Math.min(5 * level, LONGEST_PAUSE_MS))
}
