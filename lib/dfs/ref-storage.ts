// What makes a push to S3, or any blob store, atomic:
//
// 1. New packs and reftables are uploaded under names that are never reused (staged-packs.ts,
//    reftables.ts). Readers use only the files that the manifest lists, so nothing is visible yet.
// 2. One conditional write replaces the manifest, if it is still the version that the commands were
//    checked against (manifest-store.ts). Packs, refs and the shallow boundary change together.
// 3. If another writer was first, `commit` returns 'retry'. store/refs/update.ts then checks the
//    commands against the new manifest and tries again, reusing the uploaded packs.
//
// A writer that crashes before step 2 leaves only unlisted files, which compact/sweep.ts deletes.
import { GitError } from '../errors.js'
import type { RefChange, RefStorage } from '../store/refs/storage.js'
import { readStack } from '../store/reftable/stack.js'
import {
  applyShallowChange,
  checkShallowChange,
  type ShallowChange,
} from '../store/shallow-change.js'
import type { ManifestView } from './manifest-view.js'
import type { Manifest, ManifestPack } from './manifest.js'
import { openTables, tablesAfter } from './reftables.js'
import type { StagedPack, StagedPacks } from './staged-packs.js'

/** What a quarantine stores along with its refs. */
export interface StagedWrite extends ShallowChange {
  /** The manifest that was current when the quarantine was opened. */
  since: Manifest
  staged: StagedPacks
  packs: readonly StagedPack[]
  onStored(): void
}

/**
 * The storage for one update of refs. `isConnected` checks that a manifest has every object that
 * the tips reach.
 */
export function dfsRefStorage(
  view: ManifestView,
  isConnected: (manifest: Manifest, tips: string[]) => Promise<boolean>,
  write?: StagedWrite,
): RefStorage {
  const { compactions } = write?.since ?? view.snapshot.manifest
  const packs = write?.packs ?? []
  const movesBoundary = checkShallowChange(write ?? {}, view.objectFormat)
  let conflicts = 0

  async function edit(
    manifest: Manifest,
    changes: readonly RefChange[],
  ): Promise<Partial<Manifest>> {
    const added = write
      ? await Promise.all(packs.map((pack) => write.staged.upload(pack, manifest)))
      : []
    const edits = {
      packs: withPacks(manifest.packs, added, changes.length === 0),
      shallow: applyShallowChange(manifest.shallow, write ?? {}),
    }
    // A compaction may have dropped an object that was unreachable then, and that this write needs.
    if (manifest.compactions !== compactions) {
      const tips = changes.flatMap(({ value }) => (value && 'hash' in value ? value.hash : []))
      if (!(await isConnected({ ...manifest, ...edits }, tips))) {
        throw new GitError(
          'LOCKED',
          'a compaction has just dropped objects that this needs; try again',
        )
      }
    }
    if (changes.length === 0) return edits
    return { ...edits, tables: await tablesAfter(view, manifest, changes) }
  }

  return {
    view: () => view.refs(),

    async begin() {
      const base = view.latest
      return {
        ...readStack(await openTables(view, base.manifest)),
        release: () => undefined,
        async commit(changes) {
          if (changes.length + packs.length === 0 && !movesBoundary) return new Map()
          const edits = await edit(base.manifest, changes)
          if (!(await view.manifests.write(base, edits, { conflicts, signal: view.signal }))) {
            conflicts++
            return 'retry'
          }
          write?.onStored()
          return new Map()
        },
      }
    },
  }
}

/** Adds packs to the list. One with the checksum of a listed pack replaces it. */
function withPacks(
  old: readonly ManifestPack[],
  added: ManifestPack[],
  isPending: boolean,
): ManifestPack[] {
  const packs = [...old]
  for (const entry of added) {
    const at = packs.findIndex(
      ({ checksum, promisor, holds }) =>
        checksum === entry.checksum && promisor === entry.promisor && !holds,
    )
    const copy = at < 0 ? undefined : packs.splice(at, 1)[0]
    packs.push(isPending || copy?.pending ? { ...entry, pending: true } : entry)
  }
  return packs
}
