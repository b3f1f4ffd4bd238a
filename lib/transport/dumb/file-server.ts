import { GitError } from '../../errors.js'
import { checkLimit } from '../../limits.js'
import type { Endpoint } from '../../protocol/endpoint.js'
import { LineReader } from '../line-reader.js'

/** A server that only serves a repository's files. */
export interface FileServer {
  /** For messages: "an FTP server". */
  kind: string
  /** The repository's URL. */
  url: URL
  /**
   * `path` is percent-encoded, and lies within the repository or, after a slash, on its server.
   * Fails with NOT_FOUND if there is no such file.
   */
  read(path: string): AsyncIterable<Buffer>
}

/** Returns the result of `work`, or null if it fails with NOT_FOUND. */
export async function unlessMissing<T>(work: Promise<T>): Promise<T | null> {
  try {
    return await work
  } catch (error) {
    if (error instanceof GitError && error.code === 'NOT_FOUND') return null
    throw error
  }
}

/** Returns the non-blank lines of a small file, or none if it is missing. */
export async function readRemoteLines(
  server: FileServer,
  path: string,
  wire: Endpoint,
): Promise<string[]> {
  const reader = new LineReader(server.read(path), wire, `'${path}'`)
  const lines: string[] = []
  if ((await unlessMissing(reader.peek(1))) === null) return lines
  for await (const text of reader) {
    if (text.trim() !== '') lines.push(text.trim())
    checkLimit(wire.limits, 'refs', lines.length, `lines in '${path}'`)
  }
  return lines
}

/**
 * Returns a repository's alternate object directories, as paths on its server. Those on other
 * origins are listed in `refused`: a server must not be able to direct the user's credentials and
 * network access to another host.
 * See gitrepository-layout(5), "objects/info/http-alternates".
 */
export async function findAlternates(
  server: FileServer,
  wire: Endpoint,
): Promise<{ directories: string[]; refused: string[] }> {
  const own = `${server.url.pathname.replace(/\/+$/, '')}/objects`
  const depths = new Map([[own, 0]])
  const refused: string[] = []
  for (const [directory, depth] of depths) {
    // As in git, the first repository's own alternates do not count as nested.
    checkLimit(wire.limits, 'alternateDepth', depth - 1, 'alternates of alternates')
    const path = directory === own ? 'objects' : directory
    let lines = await readRemoteLines(server, `${path}/info/http-alternates`, wire)
    if (lines.length === 0) lines = await readRemoteLines(server, `${path}/info/alternates`, wire)

    const base = `${server.url.origin}${directory}/`
    for (const line of lines.filter(
      (text) => /\bobjects\/?$/.test(text) && !text.startsWith('#'),
    )) {
      const url = URL.canParse(line, base) ? new URL(line, base) : undefined
      const found = url?.origin === server.url.origin && url.pathname.replace(/\/$/, '')
      if (!found) refused.push(line)
      else if (!depths.has(found)) depths.set(found, depth + 1)
      checkLimit(wire.limits, 'options', depths.size + refused.length, 'alternates')
    }
  }
  return { directories: [...depths.keys()].slice(1), refused }
}
