// One write: new packs, the shallow boundary and refs all change by one swap of the manifest.
import { GitError } from '../../errors.js'
import { isId } from '../../object/id.js'
import type { RefChange, RefStorage } from '../refs/storage.js'
import { readStack } from '../reftable/stack.js'
import type { CommitOptions } from '../repository.js'
import type { Draft, DraftPack } from './draft.js'
import type { Manifest, PackEntry } from './manifest.js'
import { openTables, tablesAfter } from './tables.js'
import type { View } from './view.js'

/** What a quarantine stores along with its refs. */
export interface Addition extends Pick<CommitOptions, 'shallow' | 'unshallow'> {
  /** The manifest in which the writer began to look for objects. */
  since: Manifest
  draft: Draft
  packs: readonly DraftPack[]
  onStored(): void
}

/** The storage for one update of refs. `isConnected` tells if a manifest has all that tips reach. */
export function refStorage(
  view: View,
  isConnected: (manifest: Manifest, tips: string[]) => Promise<boolean>,
  addition?: Addition,
): RefStorage {
  const { compactions } = addition?.since ?? view.snapshot.manifest
  const { packs = [], shallow: joining = [], unshallow: leaving = [] } = addition ?? {}
  // It would make the manifest unreadable.
  const bad = joining.find((id) => !isId(id, view.objectFormat))
  if (bad !== undefined)
    throw new GitError('INVALID_ARGUMENT', `'${bad}' is not a commit's full id`)
  let losses = 0

  async function edit(
    manifest: Manifest,
    changes: readonly RefChange[],
  ): Promise<Partial<Manifest>> {
    const added = addition
      ? await Promise.all(packs.map((pack) => addition.draft.upload(pack, manifest)))
      : []
    const shallow = new Set([...manifest.shallow, ...joining].map(lowerCase))
    for (const id of leaving) shallow.delete(lowerCase(id))
    const edits = {
      packs: withPacks(manifest.packs, added, changes.length === 0),
      shallow: [...shallow].sort(),
    }
    // The writer may rely on an object that no ref reached when a compaction looked.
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
          if ([changes, packs, joining, leaving].every((part) => part.length === 0))
            return new Map()
          const edits = await edit(base.manifest, changes)
          if (!(await view.ledger.write(base, edits, losses++))) return 'retry'
          addition?.onStored()
          return new Map()
        },
      }
    },
  }
}

const lowerCase = (id: string): string => id.toLowerCase()

/** A pack that arrives again takes the place of its older copy. */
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
