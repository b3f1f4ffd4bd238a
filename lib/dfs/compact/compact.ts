import { throwIfAborted } from '../../errors.js'
import { threadsInConfig } from '../../store/config/settings.js'
import type { CompactResult, MaintenanceOptions } from '../../store/maintenance.js'
import type { ManifestView } from '../manifest-view.js'
import { fileNamesIn, type ManifestPack } from '../manifest.js'
import { mergeTables } from '../reftables.js'
import type { DfsRepository } from '../repository.js'
import { sweep } from './sweep.js'

const GRACE_MS = 24 * 60 * 60 * 1000

/**
 * Merges the packs and reftables of a repository in a blob store, drops unreachable objects, and
 * deletes the files whose grace period is over. Throws `LOCKED` if another compaction finishes first.
 */
export async function compactInStore(
  repo: DfsRepository,
  options: MaintenanceOptions & { grace?: number },
): Promise<CompactResult> {
  const { grace = GRACE_MS, onProgress } = options
  const handle = repo.view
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
