// See gitrepository-layout(5), "objects/info/alternates".
import { delimiter, isAbsolute } from 'node:path'
import { GitError } from '../../../errors.js'
import { checkLimit, type Limits } from '../../../limits.js'
import { unescapeCString } from '../../../util/text.js'
import { FileStamp, readLines, realPath, statOf } from '../../files.js'

/**
 * Returns a function that lists `roots` and, recursively, their alternates. It returns the same
 * array until the list changes.
 */
export function withAlternates(roots: readonly string[], limits: Limits): () => readonly string[] {
  let dirs: readonly string[] = []
  let stamps: FileStamp[] | undefined

  function read(): void {
    const found = new Set<string>()
    const watched: FileStamp[] = []
    function add(dir: string, depth: number): void {
      const real = realPath(dir)
      if (found.has(real)) return
      // As in git, the first repository's own alternates do not count as nested.
      checkLimit(limits, 'alternateDepth', depth - 1, `alternates of alternates, at '${real}'`)
      found.add(real)
      const list = `${real}/info/alternates`
      watched.push(new FileStamp(list))
      for (const line of readLines(list).filter((text) => !text.startsWith('#'))) {
        if (line.includes('\0')) {
          throw new GitError('CORRUPT_REPOSITORY', `'${list}' holds a NUL byte; save it as UTF-8`)
        }
        const [exact, trimmed] = [line, line.trim()]
          .map(unquote)
          .map((path) => (isAbsolute(path) ? path : `${real}/${path}`))
        add(statOf(exact) ? exact : trimmed, depth + 1)
      }
    }
    for (const root of roots) add(root, 0)
    const latest = [...found]
    if (latest.join('\0') !== dirs.join('\0')) dirs = latest
    stamps = watched
  }

  return () => {
    if (!stamps?.every((stamp) => stamp.isCurrent)) read()
    return dirs
  }
}

/** Parses the value of GIT_ALTERNATE_OBJECT_DIRECTORIES. */
export function splitPaths(list: string): string[] {
  const entry = new RegExp(String.raw`"(?:[^"\\]|\\.)*"|[^${delimiter}]+`, 'gs')
  return (list.match(entry) ?? []).map(unquote)
}

/** Formats a value for GIT_ALTERNATE_OBJECT_DIRECTORIES. */
export function joinPaths(paths: readonly string[]): string {
  const quote = (path: string): string => `"${path.replace(/["\\]/g, '\\$&')}"`
  return paths
    .map((path) => (path.includes(delimiter) || path.startsWith('"') ? quote(path) : path))
    .join(delimiter)
}

/** A path may be quoted as a C string. */
function unquote(path: string): string {
  return /^".*"$/s.test(path) ? unescapeCString(path.slice(1, -1)) : path
}
