import type { DiskRepository } from '../store/disk/context.js'
import type { Maintainer } from '../store/maintenance.js'
import type { Repository } from '../store/repository.js'

/** Loads the maintenance code of a repository's backend. Returns undefined if it has none. */
export async function maintainerOf(repo: Repository): Promise<Maintainer | undefined> {
  if (repo.maintainer) return repo.maintainer()
  if (!(repo as Partial<DiskRepository>).disk) return undefined
  const { diskMaintainer } = await import('./disk/maintainer.js')
  return diskMaintainer(repo as DiskRepository)
}
