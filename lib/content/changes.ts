// See git-diff-tree(1), "RAW OUTPUT FORMAT".
import type { Repository } from '../store/repository.js'
import { checkOptions } from '../util/check-options.js'
import type { ReadableOf } from '../util/types.js'
import { compareEntries, type TreeEntry } from './formats/tree.js'
import { type ContentOptions, type ContentReader, contentStream } from './reader.js'
import { resolveAs } from './resolve.js'
import { checkDepth, findEntries, joinPath, readTree, splitPath, walkDepthFirst } from './trees.js'

/** Further folders that differ are announced whole, which bounds the memory for finding them. */
const MAX_PREFETCHED_PAIRS = 100_000

/** A line of `git diff-tree -r`. */
export interface Change {
  /** The path from the root of the repository. */
  path: string
  /** Added, deleted, modified in content or mode, or changed in type (file, link, submodule). */
  status: 'A' | 'D' | 'M' | 'T'
  /** The entry before. Null if it was added. */
  from: Pick<TreeEntry, 'mode' | 'hash'> | null
  /** The entry after. Null if it was deleted. */
  to: Pick<TreeEntry, 'mode' | 'hash'> | null
}

/** The options of {@link changes}. */
export interface ChangesOptions extends ContentOptions {
  /** Compares only this folder or file. It is a plain path, with no wildcards. */
  path?: string
}

/** Two entries that differ. Either may be absent. If one is a folder, so is the other. */
interface Pair {
  path: string
  from?: TreeEntry
  to?: TreeEntry
}

/**
 * Returns a stream of the files that differ between two revisions, as `git diff-tree -r` lists
 * them. If `from` is null, every file is added. A rename is a deletion and an addition.
 *
 * It fails as {@link resolve} does, with `MISSING_OBJECT`, and with `LIMIT_EXCEEDED` beyond the
 * limits `treeDepth`, `treeEntries` and `folderBytes`.
 *
 * @example
 * for await (const { status, path } of changes(repo, 'v1.0', 'main')) console.log(status, path)
 */
export function changes(
  repo: Repository,
  from: string | null,
  to: string,
  options: ChangesOptions = {},
): ReadableOf<Change> {
  checkOptions(options, { path: 'string' })
  const names = splitPath(options.path)
  return contentStream(repo, options, async function* (reader) {
    const trees = [await resolveAs(reader, to, 'tree')]
    if (from !== null) trees.push(await resolveAs(reader, from, 'tree'))
    const [after, before = null] = await findEntries(reader, trees, names)
    const roots = pairUp(names.slice(0, -1).join('/'), before ? [before] : [], after ? [after] : [])
    if (repo.prefetch) await prefetchFolders(reader, roots)
    const childrenOf = (pair: Pair): Promise<Pair[]> | null =>
      isFolder(pair) ? compareFolders(reader, pair) : null
    for await (const pair of walkDepthFirst(reader, roots, childrenOf)) {
      if (!isFolder(pair)) yield toChange(pair)
    }
  })
}

function isFolder({ from, to }: Pair): boolean {
  return (from ?? to)?.type === 'tree'
}

async function compareFolders(reader: ContentReader, { path, from, to }: Pair): Promise<Pair[]> {
  const before = from ? await readTree(reader, from.hash) : []
  const after = to ? await readTree(reader, to.hash) : []
  return pairUp(path, before, after)
}

/** Merges two sorted lists of entries, and leaves out those that are the same in both. */
function pairUp(folder: string, before: TreeEntry[], after: TreeEntry[]): Pair[] {
  const pairs: Pair[] = []
  let [left, right] = [0, 0]
  while (left < before.length || right < after.length) {
    let order = left < before.length ? -1 : 1
    if (order < 0 && right < after.length) order = compareEntries(before[left], after[right])
    const { name } = order <= 0 ? before[left] : after[right]
    const from = order <= 0 ? before[left++] : undefined
    const to = order >= 0 ? after[right++] : undefined
    const isSame = from && to && from.hash === to.hash && from.mode === to.mode
    if (!isSame) pairs.push({ path: joinPath(folder, name), from, to })
  }
  return pairs
}

/** Announces the trees that differ, a level at a time, and then the added and deleted ones whole. */
async function prefetchFolders(reader: ContentReader, roots: Pair[]): Promise<void> {
  const whole = new Set<string>()
  // One pair of trees can be at very many paths.
  const seen = new Set<string>()
  let level: Required<Pair>[] = []
  function add({ from, to }: Pair): void {
    if (from && to && seen.size < MAX_PREFETCHED_PAIRS) {
      if (!seen.has(from.hash + to.hash)) level.push({ path: '', from, to })
      seen.add(from.hash + to.hash)
    } else for (const entry of [from, to]) if (entry) whole.add(entry.hash)
  }
  roots.filter(isFolder).forEach(add)
  for (let depth = 0; level.length > 0; depth++) {
    checkDepth(reader, depth)
    const pairs = level
    level = []
    const ids = pairs.flatMap(({ from, to }) => [from.hash, to.hash])
    await reader.prefetch({ kind: 'objects', ids, type: 'tree' })
    for (const pair of pairs) (await compareFolders(reader, pair)).filter(isFolder).forEach(add)
  }
  await reader.prefetch({ kind: 'trees', ids: [...whole], blobs: false })
}

function toChange(pair: Pair): Change {
  const [from, to] = [pair.from, pair.to].map((entry) =>
    entry ? { mode: entry.mode, hash: entry.hash } : null,
  )
  if (!from || !to) return { path: pair.path, status: from ? 'D' : 'A', from, to }
  // The last three digits of a mode are its permissions.
  const isSameType = from.mode.slice(0, -3) === to.mode.slice(0, -3)
  return { path: pair.path, status: isSameType ? 'M' : 'T', from, to }
}
