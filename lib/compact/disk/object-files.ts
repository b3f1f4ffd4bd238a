// Lists the packs and loose objects in a repository's own object folder, without its alternates.
import { isId, type ObjectFormat } from '../../object/id.js'
import { listFolder, readText, statOf } from '../../store/files.js'
import { TimeSlicer } from '../../util/time-slicer.js'

/** The text of a `.keep` file that a push or a fetch holds only until its refs are updated. */
export const TRANSIENT_KEEP = /^(?:git-duplex \d+\n|(?:receive|fetch)-pack \d+ on \S+\n?)$/

export interface PackFile {
  /** The path of the `.pack` file. */
  path: string
  size: number
  /** When it was written, or last freshened, in milliseconds since 1970. */
  modified: number
  /** Which of its other files exist. */
  keep: boolean
  promisor: boolean
  mtimes: boolean
  bitmap: boolean
  rev: boolean
}

export interface LooseFile {
  path: string
  id: string
  modified: number
}

export type ObjectFile = PackFile | LooseFile

/** The path of one of a pack's other files. */
export const siblingOf = (packPath: string, extension: string): string =>
  packPath.replace(/pack$/, extension)

export const fanOutFolders = (dir: string): string[] =>
  listFolder(dir).filter((name) => /^[0-9a-f]{2}$/.test(name))

/** Lists the packs that have an index, oldest first. */
export function listPackFiles(dir: string): PackFile[] {
  const names = new Set(listFolder(`${dir}/pack`))
  const packs: PackFile[] = []
  for (const name of names) {
    const has = (extension: string): boolean => names.has(siblingOf(name, extension))
    const path = `${dir}/pack/${name}`
    const stats = name.endsWith('.pack') && !name.startsWith('.tmp-') && has('idx') && statOf(path)
    if (!stats) continue
    const [keep, promisor, mtimes, bitmap, rev] = [
      'keep',
      'promisor',
      'mtimes',
      'bitmap',
      'rev',
    ].map(has)
    packs.push({
      path,
      size: stats.size,
      modified: stats.mtimeMs,
      keep,
      promisor,
      mtimes,
      bitmap,
      rev,
    })
  }
  return packs.sort((a, b) => a.modified - b.modified)
}

export async function listLooseFiles(dir: string, format: ObjectFormat): Promise<LooseFile[]> {
  const slicer = new TimeSlicer()
  const files: LooseFile[] = []
  for (const folder of fanOutFolders(dir)) {
    for (const name of listFolder(`${dir}/${folder}`)) {
      const [id, path] = [folder + name, `${dir}/${folder}/${name}`]
      const stats = isId(id, format) && id === id.toLowerCase() && statOf(path)
      if (stats) files.push({ path, id, modified: stats.mtimeMs })
      if (slicer.due) await slicer.yield()
    }
  }
  return files
}

/** Whether a pack has a `.keep` file that is meant to stay. */
export function isKeptForGood({ path, keep }: PackFile): boolean {
  const text = keep ? readText(siblingOf(path, 'keep')) : null
  return text !== null && !TRANSIENT_KEEP.test(text)
}
