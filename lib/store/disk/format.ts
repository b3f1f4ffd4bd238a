// See gitrepository-layout(5), "Git Repository Format Versions".
import { basename, join } from 'node:path'
import { GitError } from '../../errors.js'
import { type ObjectFormat, parseObjectFormat } from '../../object/id.js'
import { parseBoolean, parseNumber } from '../config/config.js'
import { parseConfig } from '../config/parse.js'
import { readText } from '../files.js'

/** How refs are stored: as loose files and `packed-refs`, or in reftables. */
export type RefStorageFormat = 'files' | 'reftable'

interface RepositoryFormat {
  objectFormat: ObjectFormat
  refStorage: RefStorageFormat
  /** Whether the main work tree is absent. */
  isBare: boolean
}

/** Extensions that do not affect how objects and refs are read. lib/compact obeys those it must. */
const IGNORED_EXTENSIONS = [
  'noop',
  'noop-v1',
  'partialclone',
  'preciousobjects',
  'relativeworktrees',
  'submodulepathconfig',
  'worktreeconfig',
]

/** Reads a repository's format. As in git, only its own config file counts, without includes. */
export function readRepositoryFormat(commonDir: string): RepositoryFormat {
  const settings = settingsIn(join(commonDir, 'config'))
  const refuse = (need: string): never => {
    throw new GitError('UNSUPPORTED', `'${commonDir}' uses ${need}, which is not supported`)
  }
  const versionKey = 'core.repositoryformatversion'
  const version = parseNumber(versionKey, settings.get(versionKey) ?? '0')
  if (version > 1) refuse(`repository format version ${version}`)

  const isBare = readIsBare(commonDir, settings)
  const format: RepositoryFormat = { objectFormat: 'sha1', refStorage: 'files', isBare }
  for (const [key, value] of settings) {
    const name = /^extensions\.(.*)/s.exec(key)?.[1]
    if (name === undefined || IGNORED_EXTENSIONS.includes(name)) continue
    if (name === 'objectformat') format.objectFormat = parseObjectFormat(value ?? '')
    else if (name === 'refstorage') format.refStorage = parseRefStorage(value ?? '')
    // In version 0, git ignores extensions that it does not know.
    else if (version < 1 && name !== 'compatobjectformat') continue
    else refuse(`the repository extension '${name}'`)
    if (version < 1) refuse(`${key} without ${versionKey} = 1`)
  }
  return format
}

/** With `extensions.worktreeConfig`, a `core.bare` in config.worktree takes precedence. */
function readIsBare(commonDir: string, settings: Map<string, string | null>): boolean {
  const key = 'extensions.worktreeconfig'
  const isSplit = settings.has(key) && parseBoolean(key, settings.get(key) ?? null)
  const own = isSplit ? settingsIn(join(commonDir, 'config.worktree')) : settings
  const bare = (own.has('core.bare') ? own : settings).get('core.bare')
  return bare === undefined ? basename(commonDir) !== '.git' : parseBoolean('core.bare', bare)
}

function settingsIn(path: string): Map<string, string | null> {
  return new Map(
    parseConfig(readText(path) ?? '', `'${path}'`).map(({ key, value }) => [key, value]),
  )
}

export function parseRefStorage(name: string): RefStorageFormat {
  if (name === 'files' || name === 'reftable') return name
  throw new GitError(
    'UNSUPPORTED',
    `unknown ref storage '${name}'; files and reftable are supported`,
  )
}
