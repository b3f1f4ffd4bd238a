import { GitError } from '../../../errors.js'
import type { ObjectFormat } from '../../../object/id.js'
import type { PendingFile } from '../../pending-file.js'
import type { RefChange, RefStorage } from '../../refs/storage.js'
import { compactionStart, mergedTable, nextTable, readStack } from '../../reftable/stack.js'
import { type DiskContext, logRulesOf } from '../context.js'
import type { FileWriter } from '../file-writer.js'
import {
  addTable,
  deleteTable,
  openStack,
  readTablesList,
  tablesListPath,
} from './reftable-files.js'

/** Stores refs in the reftables under `gitDir`, using the same locks as git. */
export function reftableStorage(disk: DiskContext, gitDir: string): RefStorage {
  const { objectFormat, files } = disk
  const folder = `${gitDir}/reftable`

  return {
    async view() {
      const { tables, release } = await openStack(folder, objectFormat)
      return { ...readStack(tables), release }
    },

    async begin() {
      const lock = await lockList(disk, folder)
      const stack = await openStack(folder, objectFormat).catch((error: unknown) => {
        lock.discard()
        throw error
      })
      return {
        ...readStack(stack.tables),
        async commit(changes, identity) {
          if (changes.length === 0) return new Map()
          const rules = logRulesOf(disk, gitDir, identity)
          const content = nextTable(stack.tables, objectFormat, changes, rules)
          await addTable(files, folder, content, (name) => ({
            lock,
            names: [...stack.names, name],
          }))
          await compactStack(disk, folder).catch((error: unknown) => {
            // The update is already committed, and the next one will retry the compaction.
            if (!(error instanceof GitError)) throw error
          })
          return new Map()
        },
        release() {
          lock.discard()
          return stack.release()
        },
      }
    },
  }
}

function lockList({ files, config }: DiskContext, folder: string): Promise<PendingFile> {
  return files.lock(tablesListPath(folder), config.getNumber('reftable.lockTimeout') ?? 1000)
}

/** Merges the newest tables if their sizes require it. The merge locks only them, not the list. */
export async function compactStack(
  disk: DiskContext,
  folder: string,
  { mergesAll = false } = {},
): Promise<void> {
  const { files, objectFormat } = disk
  const { names, tables, release } = await openStack(folder, objectFormat)
  const locks: PendingFile[] = []
  try {
    let start = names.length
    const wanted = mergesAll ? 0 : compactionStart(tables.map(({ size }) => size))
    // If an older table is locked, by another compaction or a crashed one, merge only newer ones.
    for (; start > wanted; start--) {
      const lock = files.tryLock(`${folder}/${names[start - 1]}`)
      if (!lock) break
      locks.push(lock)
    }
    const replaced = names.slice(start)
    if (replaced.length < 2) return
    await addTable(files, folder, mergedTable(tables, start), async (name) => {
      const lock = await lockList(disk, folder)
      locks.push(lock)
      const latest = readTablesList(folder)
      const at = latest.indexOf(replaced[0])
      if (at < 0 || replaced.some((old, index) => latest[at + index] !== old)) {
        throw new GitError('LOCKED', 'another process compacted the same tables')
      }
      return { lock, names: latest.toSpliced(at, replaced.length, name) }
    })
    for (const name of replaced) deleteTable(folder, name)
  } finally {
    for (const lock of locks) lock.discard()
    await release()
  }
}

/** Returns the ref that HEAD points to, for `onbranch` includes in the config. */
export async function readHead(gitDir: string, format: ObjectFormat): Promise<string | undefined> {
  const { tables, release } = await openStack(`${gitDir}/reftable`, format)
  try {
    const head = await readStack(tables).read('HEAD')
    return head && 'target' in head ? head.target : undefined
  } finally {
    await release()
  }
}

/** Creates the stack of a new repository. */
export async function initTables(
  files: FileWriter,
  gitDir: string,
  format: ObjectFormat,
  target: string,
): Promise<void> {
  const folder = `${gitDir}/reftable`
  const head: RefChange = { name: 'HEAD', value: { target }, from: null, to: null, message: '' }
  // A file in place of this folder stops a git without reftable support from writing refs.
  await files.write(`${gitDir}/refs/heads`, 'refs are in ../reftable\n', 'tmp_')
  const lock = await files.lock(tablesListPath(folder), 0)
  await addTable(files, folder, nextTable([], format, [head]), (name) => ({
    lock,
    names: [name],
  })).finally(() => lock.discard())
}
