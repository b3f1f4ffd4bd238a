import { threadsInConfig } from '../../store/config/settings.js'
import type { Maintainer } from '../../store/maintenance.js'
import type { DfsRepository } from '../repository.js'
import { retainStore } from '../shared-requests.js'
import { runUpkeep, smallPacksToMerge } from './upkeep.js'

export function dfsMaintainer(repo: DfsRepository): Maintainer {
  const { view, config } = repo
  return {
    key: view.manifests,
    isUpkeepDue: () => smallPacksToMerge(view.latest.manifest, config).length > 0,
    compact: async (options) => (await import('./compact.js')).compactInStore(repo, options),

    // Upkeep outlives the push that started it, so the handle's signal does not cancel it.
    async runUpkeep({ signal, onProgress, mayRepackAll, threads = threadsInConfig(config) }) {
      const release = retainStore(view.blobs.store, signal)
      const options = { signal, onProgress, mayRepackAll, threads }
      await runUpkeep(view.withSignal(signal), config, options).finally(release)
      return { packs: view.latest.manifest.packs.length, dropped: 0, deleted: 0 }
    },
  }
}
