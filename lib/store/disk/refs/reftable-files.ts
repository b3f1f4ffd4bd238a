// A stack of reftables in a folder, listed by its `tables.list`. See git's technical/reftable,
// "Repository format".
import { rmSync } from 'node:fs'
import { LRUCache } from 'lru-cache'
import { GitError } from '../../../errors.js'
import type { ObjectFormat } from '../../../object/id.js'
import type { MaybePromise } from '../../../util/maybe-promise.js'
import { ifPresent, readLines, statOf } from '../../files.js'
import { type PendingFile, syncPath } from '../../pending-file.js'
import { Reftable } from '../../reftable/table.js'
import { type TableContent, writeTable } from '../../reftable/writer.js'
import { keepTemporary, markTemporary, removeTemporary } from '../../temporary-files.js'
import { type FileWriter, randomSuffix } from '../file-writer.js'
import { SharedFile } from '../shared-file.js'

/** Shared by all open handles of a repository, as are the blocks cached for each table. */
const tableCache = new LRUCache<string, { file: SharedFile; table?: Reftable }>({ max: 1024 })

/** Tables that stay readable, even if compaction deletes them, until they are released. */
interface OpenStack {
  names: string[]
  tables: Reftable[]
  release: () => Promise<void>
}

export const tablesListPath = (folder: string): string => `${folder}/tables.list`

export function readTablesList(folder: string): string[] {
  const names = readLines(tablesListPath(folder)).map((line) => line.trim())
  const bad = names.find((name) => /[/\\]|^\./.test(name))
  if (bad === undefined) return names
  throw new GitError(
    'CORRUPT_REPOSITORY',
    `'${tablesListPath(folder)}' names '${bad}', which is no table`,
  )
}

export async function openStack(folder: string, format: ObjectFormat): Promise<OpenStack> {
  const names = readTablesList(folder)
  const tables: Reftable[] = []
  const acquired: SharedFile[] = []
  async function release(): Promise<void> {
    await Promise.all(acquired.splice(0).map((file) => file.release()))
  }
  try {
    for (const name of names) {
      const path = `${folder}/${name}`
      const stats = statOf(path)
      const key = [path, stats?.ino, stats?.ctimeMs, format].join('\0')
      const cached = tableCache.get(key) ?? { file: new SharedFile(path, stats?.size ?? 0) }
      if (!(await cached.file.acquire())) break
      acquired.push(cached.file)
      tableCache.set(key, cached)
      cached.table ??= await Reftable.open(cached.file, format)
      tables.push(cached.table)
    }
  } catch (error) {
    await release()
    throw error
  }
  if (tables.length === names.length) return { names, tables, release }

  await release()
  const missing = names[tables.length]
  if (!readTablesList(folder).includes(missing)) return openStack(folder, format)
  throw new GitError(
    'CORRUPT_REPOSITORY',
    `'${tablesListPath(folder)}' names ${missing}, which is gone`,
  )
}

/**
 * Writes a table and adds it to the stack. `list` receives the table's name, and returns the lock
 * on `tables.list` and the names to write there. If it throws, the table is removed.
 */
export async function addTable(
  files: FileWriter,
  folder: string,
  content: TableContent,
  list: (name: string) => MaybePromise<{ lock: PendingFile; names: readonly string[] }>,
): Promise<void> {
  const hex = (index: number): string => `0x${index.toString(16).padStart(12, '0')}`
  const suffix = randomSuffix().slice(0, 8)
  const name = `${hex(content.minUpdateIndex)}-${hex(content.maxUpdateIndex)}-${suffix}.ref`
  const path = `${folder}/${name}`
  // Git deletes unlisted tables, so this one is renamed only while the list is locked.
  const pending = await files.writeTemporary(`${path}.temp`, writeTable(content))
  try {
    const { lock, names } = await list(name)
    await lock.write(names.map((line) => `${line}\n`).join(''))
    markTemporary(path)
    pending.commit(path)
    lock.commit()
    keepTemporary(path)
  } finally {
    pending.discard()
    removeTemporary(path)
  }
  await syncPath(folder)
}

export function deleteTable(folder: string, name: string): void {
  ifPresent(`${folder}/${name}`, (path) => rmSync(path, { force: true }))
}
