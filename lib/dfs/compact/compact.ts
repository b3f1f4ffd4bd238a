import { GitError, throwIfAborted } from '../../errors.js'
import type { ThreadOptions } from '../../index-pack/options.js'
import { threadsInConfig } from '../../store/config/settings.js'
import type { Repository } from '../../store/repository.js'
import type { OnProgress } from '../../util/progress.js'
import type { ManifestView } from '../manifest-view.js'
import { fileNamesIn, type ManifestPack } from '../manifest.js'
import { mergeTables } from '../reftables.js'
import type { DfsRepository } from '../repository.js'
import { sweep } from './sweep.js'

/** @internal */
export const GRACE_MS = 24 * 60 * 60 * 1000

/** The options of `compact`. */
export interface CompactOptions extends ThreadOptions {
  /**
   * Milliseconds to keep replaced files, for running clones, and objects that were stored with no
   * ref update. A day by default.
   */
  grace?: number
  /** Receives the progress of repacking. */
  onProgress?: OnProgress
  /** Cancels the compaction, which then throws `ABORTED`. */
  signal?: AbortSignal
}

/** What `compact` returns. */
export interface CompactResult {
  /** Packs that the repository has now. */
  packs: number
  /** Unreachable objects that it no longer has. */
  dropped: number
  /** Files that were deleted from the store. */
  deleted: number
}

/**
 * Merges the packs and reftables of a repository in a blob store, drops unreachable objects, and
 * deletes the files whose grace period is over. Returns the counts. It is safe during pushes and
 * clones. A repository on disk is refused with `UNSUPPORTED`: `git gc` does this there. Throws
 * `LOCKED` if another compaction finishes first.
 *
 * @example
 * const { packs, dropped, deleted } = await compact(repo, { grace: 60 * 60 * 1000 })
 */
export async function compact(
  repo: Repository,
  options: CompactOptions = {},
): Promise<CompactResult> {
  const { grace = GRACE_MS, onProgress } = options
  const { view: handle } = repo as Partial<DfsRepository>
  if (!handle) throw notInBlobStore(repo.path ?? 'this repository')
  if (!(grace >= 0)) throw new GitError('INVALID_ARGUMENT', 'grace must be 0 or more milliseconds')
  const threads = options.threads ?? threadsInConfig(repo.config)
  const signal = eitherSignal(options.signal, handle.signal)
  const { manifests, blobs } = handle
  const ages = await blobs.withSignal(signal).ages()
  const view = handle.at((await manifests.read(signal)).manifest, signal)
  const { manifest } = view.snapshot

  let dropped = 0
  if (manifest.shallow.length > 0 || manifest.packs.some(({ promisor }) => promisor)) {
    // An object may be reachable only through one that is deliberately absent, so drop nothing.
    const { mergePacks } = await import('./repack.js')
    for (const isPromisor of [false, true]) {
      const group = manifest.packs.filter(({ promisor = false }) => promisor === isPromisor)
      if (group.length > 1) await mergePacks(view, group, { signal, onProgress, threads })
    }
  } else if (manifest.packs.length > 0) {
    const { prune } = await import('./prune.js')
    const isFresh = ({ name, pending = false }: ManifestPack): boolean =>
      pending && (ages.get(`${name}.pack`) ?? 0) < grace
    dropped = await prune(view, { isFresh, signal, onProgress, threads })
  }
  await compactTables(view)

  throwIfAborted(signal)
  const listed = fileNamesIn(view.latest.manifest)
  const replaced = [...fileNamesIn(manifest)].filter((name) => !listed.has(name))
  const deleted = await sweep(manifests, { replaced, grace, signal })
  handle.snapshot = handle.latest
  return { packs: handle.snapshot.manifest.packs.length, dropped, deleted }
}

/** @internal */
export function notInBlobStore(place: string): GitError {
  const advice = "run 'git gc' on one that is on disk"
  return new GitError(
    'UNSUPPORTED',
    `cannot compact '${place}': compact is for repositories in S3 or another blob store; ${advice}`,
  )
}

function eitherSignal(a?: AbortSignal, b?: AbortSignal): AbortSignal | undefined {
  return a && b ? AbortSignal.any([a, b]) : (a ?? b)
}

/** Merges the reftables. If refs change meanwhile it gives up, since each update merges some anyway. */
async function compactTables(view: ManifestView): Promise<void> {
  const before = view.latest.manifest
  if (before.tables.length < 2) return
  const merged = await mergeTables(view, before)
  await view.manifests.update(
    ({ tables }) =>
      JSON.stringify(tables) === JSON.stringify(before.tables) ? { tables: [merged] } : null,
    view.signal,
  )
}
