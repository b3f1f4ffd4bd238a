import { basename, join } from 'node:path'
import { GitError } from '../../errors.js'
import { parseObjectFormat, type ObjectFormat } from '../../object/id.js'
import { parseBoolean, parseNumber } from '../config/config.js'
import { parseConfig } from '../config/parse.js'
import { readText } from '../files.js'

export type RefStorageFormat = 'files' | 'reftable'

export interface RepositoryFormat {
  objectFormat: ObjectFormat
  refStorage: RefStorageFormat
  /** Whether the main work tree is absent. */
  isBare: boolean
}

/** These ask nothing of a program that deletes no object and has no work tree. */
const HARMLESS = [
  'noop',
  'noop-v1',
  'partialclone',
  'preciousobjects',
  'relativeworktrees',
  'submodulepathconfig',
  'worktreeconfig',
]

/** How a repository is stored. As in git, only its own config file has a say, with no includes. */
export function readFormat(commonDir: string): RepositoryFormat {
  const settings = new Map(
    ['config.worktree', 'config'].flatMap((name) => {
      const path = join(commonDir, name)
      return parseConfig(readText(path) ?? '', `'${path}'`)
        .filter(({ key }) => name === 'config' || key === 'core.bare')
        .map(({ key, value }) => [key, value] as const)
    }),
  )
  const refuse = (need: string): never => {
    throw new GitError('UNSUPPORTED', `'${commonDir}' uses ${need}, which is not supported`)
  }
  const versionKey = 'core.repositoryformatversion'
  const version = parseNumber(versionKey, settings.get(versionKey) ?? '0')
  if (version > 1) refuse(`repository format version ${version}`)

  const bare = settings.get('core.bare')
  const isBare =
    bare === undefined ? basename(commonDir) !== '.git' : parseBoolean('core.bare', bare)
  const format: RepositoryFormat = { objectFormat: 'sha1', refStorage: 'files', isBare }
  for (const [key, value] of settings) {
    const name = /^extensions\.(.*)/s.exec(key)?.[1]
    if (name === undefined || HARMLESS.includes(name)) continue
    if (name === 'objectformat') format.objectFormat = parseObjectFormat(value ?? '')
    else if (name === 'refstorage') format.refStorage = parseRefStorage(value ?? '')
    else refuse(`the repository extension '${name}'`)
    if (version < 1) refuse(`${key} without ${versionKey} = 1`)
  }
  return format
}

export function parseRefStorage(name: string): RefStorageFormat {
  if (name === 'files' || name === 'reftable') return name
  throw new GitError(
    'UNSUPPORTED',
    `unknown ref storage '${name}'; files and reftable are supported`,
  )
}
