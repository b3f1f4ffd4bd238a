import { join, resolve } from 'node:path'
import { GitError } from '../../errors.js'
import { type ObjectFormat, parseObjectFormat } from '../../object/id.js'
import { checkArgument } from '../../util/check-options.js'
import { editConfig } from '../config/edit.js'
import { loadConfig } from '../config/load.js'
import { initialHead } from '../config/settings.js'
import { statOf } from '../files.js'
import type { Repository } from '../repository.js'
import { FileWriter } from './file-writer.js'
import { gitDirAt } from './find-git-dir.js'
import { parseRefStorage, type RefStorageFormat } from './format.js'
import { type OpenOptions, openRepository } from './open.js'

/** Options of {@link initRepository}. */
export interface InitOptions extends OpenOptions {
  /** The hash function of the object ids. By default 'sha1'. */
  objectFormat?: ObjectFormat
  /**
   * The branch that HEAD points to. By default `init.defaultBranch`, or else 'master', as in git.
   */
  initialBranch?: string
  /** How refs are stored. By default 'files'. Git reads 'reftable' from version 2.45 on. */
  refStorage?: RefStorageFormat
}

/**
 * Creates an empty bare repository, and any missing parent folders, and returns it open. Throws
 * `EXISTS` if `dir` is already a repository, `INVALID_ARGUMENT` for a bad branch name,
 * `UNSUPPORTED` for an unknown format, `INVALID_CONFIG` for malformed settings, `LOCKED` if HEAD
 * stays locked, and `IO_ERROR` if the files cannot be written.
 *
 * @example
 * const repo = await initRepository('project.git', { initialBranch: 'main' })
 * await fetch(repo, url, { refspecs: ['refs/heads/*:refs/heads/*'] })
 * await repo.close()
 */
export async function initRepository(dir: string, options: InitOptions = {}): Promise<Repository> {
  checkArgument("the repository's path", dir, 'string')
  const gitDir = resolve(dir)
  const config = loadConfig({ overrides: options.config, limits: options.limits })
  const objectFormat = parseObjectFormat(options.objectFormat ?? 'sha1')
  const usesTables = parseRefStorage(options.refStorage ?? 'files') === 'reftable'
  const head = initialHead(config, options.initialBranch)
  const settings = {
    'core.repositoryformatversion': usesTables || objectFormat !== 'sha1' ? '1' : '0',
    'core.filemode': String(process.platform !== 'win32'),
    'core.bare': 'true',
    'core.sharedrepository': config.get('core.sharedRepository') ?? [],
    'extensions.objectformat': objectFormat === 'sha1' ? [] : objectFormat,
    'extensions.refstorage': usesTables ? 'reftable' : [],
  }

  function checkNotRepository(): void {
    if (!statOf(join(gitDir, 'HEAD')) && !gitDirAt(gitDir)) return
    throw new GitError(
      'EXISTS',
      `'${dir}' is a repository already; open it, or choose another path`,
    )
  }

  // HEAD makes a folder a repository, so it is locked first and written last.
  const files = new FileWriter(config)
  checkNotRepository()
  const lock = await files.lock(join(gitDir, 'HEAD'))
  try {
    checkNotRepository()
    const refFolders = usesTables ? ['refs', 'reftable'] : ['refs/heads', 'refs/tags']
    for (const name of ['objects/info', 'objects/pack', ...refFolders]) {
      files.makeFolder(join(gitDir, name))
    }
    await files.write(join(gitDir, 'config'), editConfig('', settings, 'config'), 'tmp_')
    if (usesTables) {
      const { initTables } = await import('./refs/reftable-refs.js')
      await initTables(files, gitDir, objectFormat, head)
    }
    await lock.write(`ref: ${usesTables ? 'refs/heads/.invalid' : head}\n`)
    lock.commit()
  } finally {
    lock.discard()
  }
  return openRepository(gitDir, options)
}
