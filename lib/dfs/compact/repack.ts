// Writing new packs from stored ones.
import { repackInto, type RepackOptions } from '../../compact/repack.js'
import type { MaintenanceOptions } from '../../store/maintenance.js'
import type { StoredPack } from '../../store/repository.js'
import { TimeSlicer } from '../../util/time-slicer.js'
import type { ManifestView } from '../manifest-view.js'
import type { Manifest, ManifestPack } from '../manifest.js'
import { repositoryAt } from '../repository.js'
import { type StagedPack, StagedPacks } from '../staged-packs.js'

/** Packs objects into `staged`. Returns null if there are none. */
export async function repack(
  view: ManifestView,
  staged: StagedPacks,
  options: RepackOptions,
): Promise<StagedPack | null> {
  const target = staged.createPack('compact', () => Promise.resolve([]))
  const checksum = await repackInto(repositoryAt(view), target, { ...options, limits: view.limits })
  return checksum ? staged.packs[staged.packs.length - 1] : null
}

/** The ids in `packs` that are in none of `except`. */
export async function objectIdsIn(
  packs: readonly StoredPack[],
  except: readonly StoredPack[] = [],
  signal?: AbortSignal,
): Promise<Set<string>> {
  const slicer = new TimeSlicer(signal)
  const ids = new Set<string>()
  for (const { index } of packs.map(({ reader }) => reader)) {
    for (let position = 0; position < index.count; position++) {
      const at = index.idAt(position)
      const isExcepted = except.some(({ reader }) => reader.index.find(index.bytes, at) >= 0)
      if (!isExcepted) ids.add(index.hex(position))
      if (position % 1024 === 0 && slicer.due) await slicer.yield()
    }
  }
  return ids
}

/** A manifest's packs other than `entries`. */
export function packsExcept({ packs }: Manifest, entries: readonly ManifestPack[]): ManifestPack[] {
  const names = new Set(entries.map(({ name }) => name))
  return packs.filter(({ name }) => !names.has(name))
}

/**
 * Replaces several packs by one, dropping nothing. False if another writer replaced one of them
 * first.
 */
export async function mergePacks(
  view: ManifestView,
  sources: readonly ManifestPack[],
  options: MaintenanceOptions = {},
): Promise<boolean> {
  const staged = new StagedPacks(view)
  const part = view.at({ ...view.latest.manifest, packs: sources })
  const flags = sources.some(({ pending }) => pending) ? { pending: true } : {}
  try {
    const objects = await objectIdsIn(await part.packs(), [], options.signal)
    const pack = await repack(part, staged, { ...options, objects, promisor: sources[0].promisor })
    if (!pack) return false
    const areListed = (manifest: Manifest): boolean =>
      packsExcept(manifest, sources).length === manifest.packs.length - sources.length
    if (areListed(view.latest.manifest)) await staged.upload(pack, view.latest.manifest)
    return await view.manifests.update(async (manifest) => {
      if (!areListed(manifest)) return null
      const entry = { ...(await staged.upload(pack, manifest)), ...flags }
      return { packs: [...packsExcept(manifest, sources), entry] }
    }, view.signal)
  } finally {
    await staged.close()
  }
}
