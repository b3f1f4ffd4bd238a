import { GitError } from '../../errors.js'
import { cannotCreate, isCreatableName, type RepositoryRoot } from '../../store/repository-root.js'
import { type DfsOpenOptions, initDfsRepository, openDfsRepository } from '../open.js'
import { isRepositoryName, RepositoryBlobs } from '../repository-blobs.js'
import { openS3Url } from './url.js'

/** The repositories under `s3://bucket/prefix`. Each request reads the manifest once. */
export async function s3Root(url: string, given: DfsOpenOptions = {}): Promise<RepositoryRoot> {
  const { store, path } = await openS3Url(url)
  const options = { ...given, maxAge: Infinity }
  const fullName = (name: string): string => [path, name].filter(Boolean).join('/')
  // Reports a wrong bucket or key at start-up, rather than to the first client.
  await new RepositoryBlobs(store, path).readManifest()

  return {
    async open(name) {
      const names = name === '' || name.endsWith('.git') ? [name] : [name, `${name}.git`]
      for (const full of names.map(fullName).filter(isRepositoryName)) {
        try {
          return await openDfsRepository(store, full, options)
        } catch (error) {
          if (!(error instanceof GitError && error.code === 'NOT_FOUND')) throw error
        }
      }
      return null
    },

    async create(name) {
      if (!isCreatableName(name) || !isRepositoryName(fullName(name))) throw cannotCreate(name)
      return initDfsRepository(store, fullName(name), options)
    },
  }
}
