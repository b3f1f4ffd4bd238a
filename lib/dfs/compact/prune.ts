// Repacks a whole repository and drops unreachable objects. Writes that commit meanwhile are
// checked here. A later write sees that `compactions` changed, and is checked in ../ref-storage.ts.
import { buildCommitGraph } from '../../compact/build-commit-graph.js'
import { GitError, throwIfAborted } from '../../errors.js'
import { buildBitmap } from '../../pack-objects/build-bitmap.js'
import { findDisconnected } from '../../revwalk/connectivity.js'
import { openHistory, READS_BEFORE_GRAPH } from '../../revwalk/history.js'
import { selectObjects } from '../../revwalk/select-objects.js'
import type { MaintenanceOptions } from '../../store/maintenance.js'
import { hasDamagedEntry } from '../../store/object-copies.js'
import { idsInPacks } from '../../store/object-reader.js'
import { filtered, TimeSlicer } from '../../util/time-slicer.js'
import type { ManifestView } from '../manifest-view.js'
import { fileNamesIn, type Manifest, type ManifestPack } from '../manifest.js'
import { repositoryAt } from '../repository.js'
import { type StagedPack, StagedPacks } from '../staged-packs.js'
import { objectIdsIn, packsExcept, repack } from './repack.js'

/** After this many lost races, stop checking that new refs need no dropped object, and drop nothing. */
const MAX_CHECKS = 8

interface PruneOptions extends MaintenanceOptions {
  /** Whether a pack's objects are too new to drop, since a ref update may still need them. */
  isFresh: (entry: ManifestPack) => boolean
  /** Drops nothing. A compaction that runs meanwhile is then not made to fail. */
  keepsAll?: boolean
}

/**
 * Leaves one pack of all that refs reach, with a bitmap, and perhaps one of unreachable objects
 * that are kept. Returns the number of objects dropped.
 */
export async function prune(view: ManifestView, options: PruneOptions): Promise<number> {
  const staged = new StagedPacks(view)
  return pruneInto(staged, view, options).finally(() => staged.close())
}

async function pruneInto(
  staged: StagedPacks,
  view: ManifestView,
  options: PruneOptions,
): Promise<number> {
  const { isFresh, keepsAll, signal, onProgress, threads } = options
  const { manifests, limits } = view
  const base = view.snapshot.manifest
  // Unreachable objects that an earlier compaction kept stay in their pack, whose age is theirs.
  const replaced = base.packs.filter((entry) => entry.holds !== 'unreachable' || !isFresh(entry))

  const tips = await refTargets(view)
  const main = await repack(view, staged, { want: tips, signal, onProgress, threads })
  const identical = main && (await findIdentical(view, replaced, main))
  if (identical && replaced.length === 1) return 0
  if (main) main.graphFile = await commitGraphOf(view, tips, signal)
  if (main) main.bitmapFile = await buildBitmap(repositoryAt(view), main, tips, { signal, limits })

  const unreachableIn = async (packs: readonly ManifestPack[]): Promise<Set<string>> =>
    objectIdsIn(await view.at({ ...base, packs }).packs(), main ? [main] : [], signal)
  const garbage = await unreachableIn(replaced)
  const fresh = await unreachableIn(base.packs.filter(isFresh))
  const retained = keepsAll
    ? garbage
    : await filterReachable(view, garbage, { want: fresh, have: tips, signal })
  const hasFresh = (await unreachableIn(replaced.filter(isFresh))).size > 0
  const flags = { holds: 'unreachable', ...(hasFresh && { pending: true }) } as const

  async function entriesFor(manifest: Manifest, rest: StagedPack | null): Promise<ManifestPack[]> {
    const entries: ManifestPack[] = []
    if (identical && fileNamesIn(manifest).has(identical.name)) entries.push(identical)
    else if (main) entries.push({ ...(await staged.upload(main, manifest)), holds: 'reachable' })
    if (rest) entries.push({ ...(await staged.upload(rest, manifest)), ...flags })
    return entries
  }

  /** Whether `manifest` has every object that the writes since `base` need. */
  async function hasObjectsOfNewWrites(manifest: Manifest): Promise<boolean> {
    const after = view.at(manifest)
    const want = await refTargets(after)
    const refless = packsExcept(manifest, base.packs).filter(
      (entry) => entry.pending && !entry.holds,
    )
    for (const id of await unreachableIn(refless)) want.add(id)
    return isConnected(after, { want, have: tips, signal })
  }

  /** False if more of the garbage must be kept. */
  async function commit(kept: ReadonlySet<string>): Promise<boolean> {
    const rest =
      kept.size > 0 ? await repack(view, staged, { objects: kept, signal, threads }) : null
    // Uploading is slow, so it is done before the manifest's lock is taken.
    await entriesFor(view.latest.manifest, rest)
    await manifests.read(signal)
    return manifests.update(async (manifest, conflicts) => {
      throwIfAborted(signal)
      if (
        manifest.compactions !== base.compactions ||
        (keepsAll && hasNewMainPack(manifest, base))
      ) {
        throw new GitError('LOCKED', 'another compaction finished first; run one at a time')
      }
      const packs = [...(await entriesFor(manifest, rest)), ...packsExcept(manifest, replaced)]
      const isSafe =
        kept.size === garbage.size ||
        (conflicts < MAX_CHECKS && (await hasObjectsOfNewWrites({ ...manifest, packs })))
      return isSafe ? { packs, compactions: base.compactions + (keepsAll ? 0 : 1) } : null
    }, signal)
  }

  if (await commit(retained)) return garbage.size - retained.size
  await commit(garbage)
  return 0
}

/** Returns the stored pack that `main` repeats, unless `main` has repaired damage in it. */
async function findIdentical(
  view: ManifestView,
  replaced: readonly ManifestPack[],
  main: StagedPack,
): Promise<ManifestPack | undefined> {
  const { manifest } = view.snapshot
  const { index } = main.reader
  const entry = replaced.find(
    ({ holds, checksum }) => holds === 'reachable' && checksum === index.packChecksum,
  )
  if (!entry) return undefined
  const [{ reader }] = await view.at({ ...manifest, packs: [entry] }).packs()
  const others = await view.at({ ...manifest, packs: packsExcept(manifest, [entry]) }).packs()
  return (await hasDamagedEntry(reader, await idsInPacks(index, others))) ? undefined : entry
}

/** Returns null for a history so short that no walk would read its commit-graph. */
async function commitGraphOf(
  view: ManifestView,
  tips: Iterable<string>,
  signal?: AbortSignal,
): Promise<Buffer | null> {
  const history = await openHistory(repositoryAt(view), { signal, limits: view.limits })
  const graph = await buildCommitGraph(history, tips)
  return [...history.commits()].length >= READS_BEFORE_GRAPH ? graph : null
}

function hasNewMainPack(manifest: Manifest, base: Manifest): boolean {
  return packsExcept(manifest, base.packs).some(({ holds }) => holds === 'reachable')
}

interface Walk {
  want: ReadonlySet<string>
  /** Ids whose history is known to be complete. */
  have: ReadonlySet<string>
  signal?: AbortSignal
}

/** The ids that HEAD and the refs hold. Unlike `refTips`, it keeps annotated tags. */
async function refTargets(view: ManifestView): Promise<Set<string>> {
  const stored = await view.refs()
  const tips = new Set<string>()
  for await (const batch of stored.scan('')) {
    for (const { value } of batch) if (value && 'hash' in value) tips.add(value.hash)
  }
  return tips
}

/** Whether the view has every object that the wants reach. */
async function isConnected(view: ManifestView, { want, have, signal }: Walk): Promise<boolean> {
  const unchecked = await filtered(want, new TimeSlicer(signal), (id) => !have.has(id))
  const options = { known: have, signal, limits: view.limits }
  return (await findDisconnected(repositoryAt(view), unchecked, options)).size === 0
}

/**
 * Those of `ids` that the wants reach, or all of them if the walk meets a missing or invalid
 * object.
 */
async function filterReachable(
  view: ManifestView,
  ids: ReadonlySet<string>,
  { want, have, signal }: Walk,
): Promise<ReadonlySet<string>> {
  if (want.size === 0 || ids.size === 0) return new Set()
  const history = await openHistory(repositoryAt(view), { signal, limits: view.limits })
  const numberOf = (id: string): number => history.objects.numberOf(id)
  try {
    const walk = { want: await history.numberAll(want), have: await history.numberAll(have) }
    const selection = await selectObjects(history, walk)
    return new Set(await filtered(ids, history.slicer, (id) => selection.has(numberOf(id))))
  } catch (error) {
    const code = error instanceof GitError && error.code
    if (code === 'MISSING_OBJECT' || code === 'INVALID_OBJECT') return ids
    throw error
  }
}
