import { join, resolve } from 'node:path'
import { GitError } from '../../errors.js'
import { type LimitOptions, limitsOf } from '../../limits.js'
import { checkArgument } from '../../util/check-options.js'
import { commonDirOf, loadConfig } from '../config/load.js'
import { cacheUntilChanged } from '../files.js'
import { type UpkeepOptions, UpkeepState } from '../maintenance.js'
import { createRefStore } from '../refs/ref-store.js'
import type { RefStorage } from '../refs/storage.js'
import type { Repository } from '../repository.js'
import type { DiskContext, DiskRepository } from './context.js'
import { FileWriter } from './file-writer.js'
import { discoverGitDir, gitDirAt } from './find-git-dir.js'
import { readRepositoryFormat } from './format.js'
import { splitPaths } from './objects/alternates.js'
import { diskObjects } from './objects/object-store.js'
import { openQuarantine } from './quarantine.js'
import { fileRefStorage } from './refs/file-transaction.js'
import { checkedOutBranches, workTreeRefStorage } from './refs/work-trees.js'
import { readShallow, shallowPath } from './shallow.js'

/** Options of {@link openRepository}. */
export interface OpenOptions extends LimitOptions {
  /** Settings that override every config file, each `key=value` as for `git -c`. */
  config?: readonly string[]
  /**
   * Controls the upkeep that runs in the background after a push or a fetch. False turns it off.
   * `close` waits for it.
   */
  upkeep?: boolean | UpkeepOptions
  /** @internal If false, settings in the environment are ignored. */
  inheritsConfig?: boolean
}

/** The public `openRepository`, in operations/partial-clone.ts, adds lazy fetching to this. */
export async function openRepository(dir: string, options: OpenOptions = {}): Promise<Repository> {
  checkArgument("the repository's path", dir, 'string')
  const gitDir = gitDirAt(dir)
  if (gitDir) return openGitDir(gitDir, options, {})
  const advice = 'check the path, or make one with initRepository'
  throw new GitError('NOT_FOUND', `'${dir}' is not a git repository; ${advice}`)
}

/** Opens the repository that git would, given the working directory and the environment. */
export async function discoverRepository(options: OpenOptions = {}): Promise<Repository> {
  const gitDir = discoverGitDir('.', options.config)
  if (gitDir) return openGitDir(gitDir, options, process.env)
  const { GIT_DIR } = process.env
  const place = GIT_DIR ? `GIT_DIR is '${GIT_DIR}'` : 'nor is any folder above this one'
  throw new GitError('NOT_FOUND', `not a git repository (${place}); name one with -C <dir>`)
}

async function openGitDir(
  gitDir: string,
  options: OpenOptions,
  env: NodeJS.ProcessEnv,
): Promise<Repository> {
  const commonDir = commonDirOf(gitDir)
  const { objectFormat, refStorage, isBare } = readRepositoryFormat(commonDir)
  const limits = limitsOf(options)
  const tables = refStorage === 'reftable' ? await import('./refs/reftable-refs.js') : undefined
  const head = await tables?.readHead(gitDir, objectFormat)
  const { config: overrides, inheritsConfig } = options
  const config = loadConfig({ gitDir, overrides, inheritsConfig, limits, head })
  const files = new FileWriter(config, commonDir)
  const disk: DiskContext = { gitDir, commonDir, objectFormat, isBare, config, limits, files }

  const roots = [
    env.GIT_OBJECT_DIRECTORY ?? join(commonDir, 'objects'),
    ...splitPaths(env.GIT_ALTERNATE_OBJECT_DIRECTORIES ?? ''),
  ].map((dir) => resolve(dir))
  const objects = diskObjects(disk, roots)

  const storageOf = (dir: string): RefStorage =>
    (tables?.reftableStorage ?? fileRefStorage)(disk, dir)
  const shared = storageOf(commonDir)
  const storage = gitDir === commonDir ? shared : workTreeRefStorage(storageOf(gitDir), shared)
  const shallow = cacheUntilChanged(shallowPath(disk), () => readShallow(disk))

  const upkeep = new UpkeepState(options)
  const repository: DiskRepository = {
    disk: { context: disk, objectDir: roots[0], refStorage, refsIn: storageOf },
    upkeep,
    path: gitDir,
    commonDir,
    objectFormat,
    config,
    objects: objects.store,
    refs: createRefStore({ storage, objects: objects.store, objectFormat, limits }, () =>
      checkedOutBranches(disk, storageOf),
    ),
    shallow: () => Promise.resolve().then(shallow),
    quarantine: () =>
      Promise.resolve().then(() => openQuarantine(disk, repository, storage, roots)),
    close: () => objects.close().finally(() => upkeep.finished()),
  }
  return repository
}
