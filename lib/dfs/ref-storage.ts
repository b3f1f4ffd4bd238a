// One write: new packs, the shallow boundary and refs all change by one swap of the manifest.
import { GitError } from '../errors.js'
import { boundaryAfter, type BoundaryMove, checkMove } from '../store/shallow-change.js'
import type { RefChange, RefStorage } from '../store/refs/storage.js'
import { readStack } from '../store/reftable/stack.js'
import type { Draft, DraftPack } from './staged-packs.js'
import type { Manifest, PackEntry } from './manifest.js'
import { openTables, tablesAfter } from './reftables.js'
import type { View } from './manifest-view.js'

/** What a quarantine stores along with its refs. */
export interface Addition extends BoundaryMove {
  /** The manifest that was current when the quarantine was opened. */
  since: Manifest
  draft: Draft
  packs: readonly DraftPack[]
  onStored(): void
}

/**
 * The storage for one update of refs. `isConnected` checks that a manifest has every object that
 * the tips reach.
 */
export function refStorage(
  view: View,
  isConnected: (manifest: Manifest, tips: string[]) => Promise<boolean>,
  addition?: Addition,
): RefStorage {
  const { compactions } = addition?.since ?? view.snapshot.manifest
  const packs = addition?.packs ?? []
  const movesBoundary = checkMove(addition ?? {}, view.objectFormat)
  let losses = 0

  async function edit(
    manifest: Manifest,
    changes: readonly RefChange[],
  ): Promise<Partial<Manifest>> {
    const added = addition
      ? await Promise.all(packs.map((pack) => addition.draft.upload(pack, manifest)))
      : []
    const edits = {
      packs: withPacks(manifest.packs, added, changes.length === 0),
      shallow: boundaryAfter(manifest.shallow, addition ?? {}),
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
          if (!(await view.ledger.write(base, edits, { losses, signal: view.signal }))) {
            losses++
            return 'retry'
          }
          addition?.onStored()
          return new Map()
        },
      }
    },
  }
}

/** Adds packs to the list. One with the checksum of a listed pack replaces it. */
function withPacks(old: readonly PackEntry[], added: PackEntry[], isPending: boolean): PackEntry[] {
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
