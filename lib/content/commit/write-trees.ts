import { GitError } from '../../errors.js'
import { specialFiles } from '../../index-pack/special-files.js'
import { defaultPolicy, severityOf } from '../../object/fsck/policy.js'
import { fsckProblems, type ReportProblem } from '../../object/fsck/problems.js'
import { checkTreeEntry } from '../../object/fsck/tree.js'
import { TreeCursor } from '../../object/tree.js'
import type { ObjectStore } from '../../store/repository.js'
import { formatTree, Mode, type TreeEntry } from '../formats/tree.js'
import type { ContentReader } from '../reader.js'
import { folderEntry, joinPath, readTree } from '../trees.js'
import { type Edit, invalidFile, type NewFile, storeFile } from './files.js'

const policy = defaultPolicy('option')

/** Applies edits to a tree. It reads and writes only the trees on their paths. */
export class TreeWriter {
  /** The entries that each folder with edits has before the commit, by name. */
  readonly #folders = new Map<Edit, Map<string, TreeEntry>>()

  constructor(
    private readonly reader: ContentReader,
    private readonly objects: ObjectStore,
  ) {}

  /** Returns the id of the new root tree. */
  async write(root: Edit, tree: string | undefined): Promise<string> {
    await this.#readFolders(root, tree)
    const entry = await this.#writeFolder(root, '', tree)
    return entry?.hash ?? this.objects.write({ type: 'tree', data: Buffer.alloc(0) })
  }

  /** Reads a level at a time, so that each level is one batch. */
  async #readFolders(root: Edit, tree: string | undefined): Promise<void> {
    let level = [{ edit: root, id: tree }]
    const namedBlobs: string[] = []
    while (level.length > 0) {
      const ids = level.flatMap(({ id }) => id ?? [])
      await this.reader.prefetch({ kind: 'objects', ids, type: 'tree' })
      const next: typeof level = []
      for (const { edit, id } of level) {
        const entries = await this.#readFolder(edit, id)
        for (const [name, child] of edit.children) {
          const { file } = child
          if (file && 'hash' in file && file.mode !== Mode.Submodule) namedBlobs.push(file.hash)
          if (child.children.size > 0)
            next.push({ edit: child, id: baseTree(child, entries.get(name)) })
        }
      }
      level = next
    }
    await this.reader.prefetch({ kind: 'objects', ids: namedBlobs, type: 'blob' })
  }

  async #readFolder(edit: Edit, id: string | undefined): Promise<Map<string, TreeEntry>> {
    const list = id ? await readTree(this.reader, id) : []
    const entries = new Map(list.map((entry) => [entry.name, entry]))
    if (entries.size < list.length) {
      const problem = `the tree ${id ?? ''} has two entries with one name`
      throw new GitError(
        'INVALID_OBJECT',
        `${problem}; delete '${edit.path}' and add its files again`,
      )
    }
    this.#folders.set(edit, entries)
    return entries
  }

  /** Returns the folder's new entry, or nothing if it has become empty. */
  async #writeFolder(
    edit: Edit,
    name: string,
    id: string | undefined,
  ): Promise<TreeEntry | undefined> {
    // Awaiting first also keeps deep paths from overflowing the call stack.
    await this.reader.pace()
    const entries = this.#folders.get(edit) ?? new Map<string, TreeEntry>()
    const changed = new Set<string>()
    for (const [childName, child] of edit.children) {
      const before = entries.get(childName)
      const after = await this.#apply(child, childName, before)
      if (after?.hash === before?.hash && after?.mode === before?.mode) continue
      changed.add(childName)
      if (after) entries.set(childName, after)
      else entries.delete(childName)
    }
    if (entries.size === 0) return undefined
    if (id && changed.size === 0) return folderEntry(name, id)
    const data = formatTree(entries.values())
    await this.#check(edit.path, data, changed)
    return folderEntry(name, await this.objects.write({ type: 'tree', data }))
  }

  /** Like `git update-index`, it replaces neither a file by a folder nor a folder by a file. */
  async #apply(edit: Edit, name: string, before?: TreeEntry): Promise<TreeEntry | undefined> {
    let kept = edit.file === null ? undefined : before
    if (edit.children.size > 0) {
      const folder = await this.#writeFolder(edit, name, baseTree(edit, before))
      if (!kept || kept.type === 'tree') kept = folder
      else if (folder) throw fileAndFolder(edit.path)
    }
    if (!edit.file) return kept
    if (kept?.type === 'tree') throw fileAndFolder(edit.path)
    return this.#writeFile(edit.file, name, kept)
  }

  async #writeFile(file: NewFile, name: string, before?: TreeEntry): Promise<TreeEntry> {
    const mode = file.mode ?? (before?.type === 'blob' ? before.mode : Mode.File)
    const hash = await storeFile(this.reader, this.objects, file)
    return { name, mode, type: mode === Mode.Submodule ? 'commit' : 'blob', hash }
  }

  /** Makes fsck's checks of a new tree, and of the special files that have changed in it. */
  async #check(folder: string, data: Buffer, changed: Set<string>): Promise<void> {
    const cursor = new TreeCursor(data, this.reader.format)
    const report: ReportProblem = (problem) => {
      // Fsck only warns of a .gitmodules that it cannot parse, but git then fails to read it.
      if (severityOf(policy, problem) !== 'error' && problem !== 'gitmodulesParse') return
      throw invalidFile(joinPath(folder, cursor.name), `${fsckProblems[problem]} (${problem})`)
    }
    for (let start = 0; cursor.next(); start = cursor.end) {
      const names: string[] = checkTreeEntry(cursor, start, policy.maxNameLength, report)
      if (names.length === 0 || !changed.has(cursor.name)) continue
      for (const { name, maxBytes, check } of specialFiles) {
        if (!names.includes(`.${name}`)) continue
        const info = cursor.type === 'blob' ? await this.objects.info(cursor.id) : null
        if (!info) report(`${name}Blob`)
        else if (info.size > maxBytes) report(`${name}Large`)
        const blob = await this.objects.read(cursor.id)
        if (blob) check(blob.data, report)
      }
    }
  }
}

/** The tree that an edit's children apply to, if there is one. */
function baseTree(edit: Edit, entry: TreeEntry | undefined): string | undefined {
  return edit.file !== null && entry?.type === 'tree' ? entry.hash : undefined
}

function fileAndFolder(path: string): GitError {
  const advice = 'to replace one by the other, delete the old files with null in the same commit'
  return invalidFile(path, `it would be both a file and a folder; ${advice}`)
}
