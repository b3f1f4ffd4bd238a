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

/** Refs in the stack of tables under `gitDir`, shared with git by its locks. */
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
          await compact(disk, folder).catch((error: unknown) => {
            // The refs have moved whatever happens here, and the next update will try again.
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

/** Merges the newest tables if they call for it. Only they are locked meanwhile, not the list. */
async function compact(disk: DiskContext, folder: string): Promise<void> {
  const { files, objectFormat } = disk
  const { names, tables, release } = await openStack(folder, objectFormat)
  const locks: PendingFile[] = []
  try {
    let start = names.length
    const wanted = compactionStart(tables.map(({ size }) => size))
    // Where someone else is merging older tables, or crashed at it, take those above them.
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

/** The ref that HEAD names, for the config's conditions on the branch. */
export async function readHead(gitDir: string, format: ObjectFormat): Promise<string | undefined> {
  const { tables, release } = await openStack(`${gitDir}/reftable`, format)
  try {
    const head = await readStack(tables).read('HEAD')
    return head && 'target' in head ? head.target : undefined
  } finally {
    await release()
  }
}

/** Starts the stack of a new repository. */
export async function initTables(
  files: FileWriter,
  gitDir: string,
  format: ObjectFormat,
  target: string,
): Promise<void> {
  const folder = `${gitDir}/reftable`
  const head: RefChange = { name: 'HEAD', value: { target }, from: null, to: null, message: '' }
  // A file in place of this folder stops a git that knows no reftables from writing refs.
  await files.write(`${gitDir}/refs/heads`, 'refs are in ../reftable\n', 'tmp_')
  const lock = await files.lock(tablesListPath(folder), 0)
  await addTable(files, folder, nextTable([], format, [head]), (name) => ({
    lock,
    names: [name],
  })).finally(() => lock.discard())
}
