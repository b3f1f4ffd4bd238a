// Refs stored one to a file. See gitrepository-layout(5), "refs" and "HEAD".
import { lstatSync, readFileSync, readlinkSync } from 'node:fs'
import { GitError } from '../../../errors.js'
import { isId, type ObjectFormat } from '../../../object/id.js'
import { isRefName } from '../../../object/ref.js'
import { sortAsync } from '../../../util/sort.js'
import { decodeText } from '../../../util/text.js'
import { TimeSlicer } from '../../../util/time-slicer.js'
import { ifPresent, listFolder } from '../../files.js'
import { byName } from '../../refs/sorted-batches.js'
import type { RefValue, StoredRef } from '../../refs/storage.js'
import { removeIfEmpty } from '../file-writer.js'

/** Reads a loose ref, or returns null. `name` must be a valid ref name. */
export function readLooseRef(dir: string, name: string, format: ObjectFormat): RefValue | null {
  const path = `${dir}/${name}`
  const text = ifPresent(path, (file) => {
    const stats = lstatSync(file, { throwIfNoEntry: false })
    if (!stats || stats.isDirectory()) return null
    // A symbolic link is the oldest form of symbolic ref.
    const link = stats.isSymbolicLink() ? decodeText(readlinkSync(file, 'buffer')) : ''
    return link.startsWith('refs/') ? `ref: ${link}` : decodeText(readFileSync(file))
  })
  if (text === null) return null
  const [, isLink, word] = /^\s*(ref:)?[ \t]*([^ \t\r\n]*)/.exec(text) ?? []
  if (isLink && word) return { target: word }
  if (isId(word, format)) return { hash: word.toLowerCase() }
  throw new GitError('CORRUPT_REPOSITORY', `'${path}' holds no id; mend or remove that file`)
}

export function formatLooseRef(value: RefValue): string {
  return 'hash' in value ? `${value.hash}\n` : `ref: ${value.target}\n`
}

export const withoutLockSuffix = (file: string): string => file.replace(/\.lock$/, '')

/** Returns the names of all files that start with `prefix`, including lock files. */
export async function listRefFiles(dir: string, prefix: string): Promise<string[]> {
  const start = prefix.slice(0, prefix.lastIndexOf('/') + 1)
  if (!isRefName(`${start}x`)) return []
  const slicer = new TimeSlicer()
  const names: string[] = []
  const folders = [start]
  for (const folder of folders) {
    // Not `withFileTypes`: it fails for Buffer names if the file system reports DT_UNKNOWN.
    for (const entry of listFolder(`${dir}/${folder}`)) {
      const name = folder + entry
      if (!name.startsWith(prefix)) continue
      const stats = ifPresent(`${dir}/${name}`, (path) => lstatSync(path))
      if (stats?.isDirectory()) folders.push(`${name}/`)
      else names.push(name)
      if (slicer.due) await slicer.yield()
    }
  }
  return names
}

/** Reads those of `names` that are refs. As in git, a broken one hides its packed value. */
export async function readLooseRefs(
  dir: string,
  names: readonly string[],
  format: ObjectFormat,
): Promise<StoredRef[]> {
  const slicer = new TimeSlicer()
  const refs: StoredRef[] = []
  for (const name of names) {
    try {
      const value = isRefName(name) && readLooseRef(dir, name, format)
      if (value) refs.push({ name, value })
    } catch (error) {
      if (!(error instanceof GitError && error.code === 'CORRUPT_REPOSITORY')) throw error
      refs.push({ name, value: null })
    }
    if (slicer.due) await slicer.yield()
  }
  return sortAsync(refs, byName)
}

/** Removes a folder that holds only empty folders. Returns whether it was removed. */
export function removeEmptyTree(path: string): boolean {
  for (const name of listFolder(path)) removeEmptyTree(`${path}/${name}`)
  return removeIfEmpty(path)
}

/** Removes a ref's empty parent folders, but keeps the top two levels, such as `refs/heads`. */
export function pruneParents(dir: string, name: string): void {
  const parts = name.split('/').slice(0, -1)
  while (parts.length > 2 && removeIfEmpty(`${dir}/${parts.join('/')}`)) parts.pop()
}
