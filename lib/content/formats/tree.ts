// A tree is a list of entries: a mode in octal, a space, a name, a NUL, and an id in binary.
import { GitError } from '../../errors.js'
import { isId, type ObjectFormat, parseObjectFormat } from '../../object/id.js'
import { MODE_SYMLINK, MODE_TREE, MODE_TYPE_MASK, TreeCursor } from '../../object/tree.js'
import { checkArgument } from '../../util/check-options.js'
import { compareText, encodeText } from '../../util/text.js'
import { toBuffer } from './headers.js'

/** As `git ls-tree` prints it: a file, an executable, a symbolic link, a submodule or a folder. */
export type FileMode = '100644' | '100755' | '120000' | '160000' | '040000'

export const Mode = {
  File: '100644',
  Executable: '100755',
  Symlink: '120000',
  Submodule: '160000',
  Folder: '040000',
} as const

const MODES: readonly FileMode[] = Object.values(Mode)
const REGULAR_FILE = 0o100000
const OWNER_MAY_EXECUTE = 0o100

/** One entry of a tree. */
export interface TreeEntry {
  /** The name within the folder. It has no slash. */
  name: string
  /** What kind of entry it is. */
  mode: FileMode
  /** The type of the object. A submodule's is a commit of another repository. */
  type: 'blob' | 'tree' | 'commit'
  /** The id of the object. */
  hash: string
  /** Only where the tree spells the mode in an old way, such as `100664`. */
  rawMode?: string
}

/**
 * Returns the entries of a tree object, in their stored order. Throws `INVALID_OBJECT`.
 *
 * @example
 * const { data } = await repo.objects.read(await resolve(repo, 'main^{tree}'))
 * const names = parseTree(data, repo.objectFormat).map((entry) => entry.name)
 */
export function parseTree(data: Uint8Array, format: ObjectFormat = 'sha1'): TreeEntry[] {
  const cursor = new TreeCursor(toBuffer(data), parseObjectFormat(format))
  const entries: TreeEntry[] = []
  for (let start = 0; cursor.next(); start = cursor.end) {
    const entry = entryAt(cursor)
    const rawMode = cursor.data.toString('latin1', start, cursor.nameAt - 1)
    entries.push(rawMode === storedMode(entry.mode) ? entry : { ...entry, rawMode })
  }
  return entries
}

/**
 * Returns the bytes of a tree object, with the entries sorted as git requires. Throws
 * `INVALID_ARGUMENT` for an entry that cannot be written. It does not make fsck's checks.
 *
 * @example
 * const data = formatTree([{ name: 'README', mode: '100644', hash }])
 * const id = await repo.objects.write({ type: 'tree', data })
 */
export function formatTree(entries: Iterable<Omit<TreeEntry, 'type'>>): Buffer {
  checkArgument('the entries', entries, 'list')
  const all = [...entries]
  for (const { name, mode, hash } of all) {
    const hasName = typeof name === 'string' && /^[^\0]+$/.test(name)
    const hasId = typeof hash === 'string' && isId(hash) && hash.length === all[0].hash.length
    if (hasName && isFileMode(mode) && hasId) continue
    const needs = `a name without NUL, a full id, and a mode of ${MODES.join(', ')}`
    throw new GitError('INVALID_ARGUMENT', `the tree entry '${name}' needs ${needs}`)
  }
  return Buffer.concat(
    all.sort(compareEntries).flatMap(({ name, mode, hash, rawMode = '' }) => {
      const isRaw = /^[0-7]+$/.test(rawMode) && canonicalMode(parseInt(rawMode, 8)) === mode
      const start = `${isRaw ? rawMode : storedMode(mode)} ${name}\0`
      return [encodeText(start), Buffer.from(hash, 'hex')]
    }),
  )
}

export function entryAt(cursor: TreeCursor): TreeEntry {
  const { name, mode, type, id } = cursor
  return { name, mode: canonicalMode(mode), type: type ?? 'commit', hash: id }
}

/** Git's order, in which a folder sorts as if its name ended in a slash. */
export function compareEntries(a: Omit<TreeEntry, 'type'>, b: Omit<TreeEntry, 'type'>): number {
  return compareText(sortName(a), sortName(b))
}

function sortName({ name, mode }: Omit<TreeEntry, 'type'>): string {
  return mode === Mode.Folder ? `${name}/` : name
}

export function isFileMode(mode: unknown): mode is FileMode {
  return MODES.includes(mode as FileMode)
}

/** Git reads every mode as one of five. */
function canonicalMode(mode: number): FileMode {
  const kind = mode & MODE_TYPE_MASK
  if (kind === REGULAR_FILE) return mode & OWNER_MAY_EXECUTE ? Mode.Executable : Mode.File
  if (kind === MODE_TREE) return Mode.Folder
  return kind === MODE_SYMLINK ? Mode.Symlink : Mode.Submodule
}

function storedMode(mode: FileMode): string {
  return mode === Mode.Folder ? mode.slice(1) : mode
}
