import { GitError } from '../../errors.js'
import { checkLimit } from '../../limits.js'
import type { Endpoint } from '../../protocol/endpoint.js'
import { LineReader } from '../line-reader.js'

/** A server that can only hand out a repository's files. */
export interface FileServer {
  /** For messages: "an FTP server". */
  kind: string
  /** The repository's. */
  url: URL
  /**
   * `path` is percent-encoded, and lies within the repository or, after a slash, on its server.
   * Fails with NOT_FOUND if there is no such file.
   */
  read(path: string): AsyncIterable<Buffer>
}

/** What `work` gives, or null if a file that it reads is missing. */
export async function unlessMissing<T>(work: Promise<T>): Promise<T | null> {
  try {
    return await work
  } catch (error) {
    if (error instanceof GitError && error.code === 'NOT_FOUND') return null
    throw error
  }
}

/** The lines of a small file, if it exists. */
export async function readRemoteLines(
  server: FileServer,
  path: string,
  wire: Endpoint,
): Promise<string[]> {
  const reader = new LineReader(server.read(path), wire, `'${path}'`)
  const lines: string[] = []
  for (let text; (text = await unlessMissing(reader.line())) !== null;) {
    if (text.trim() === '') continue
    checkLimit(wire.limits, 'refs', lines.push(text.trim()), `lines in '${path}'`)
  }
  return lines
}

/**
 * The object folders that a repository borrows from, as paths on its server. Those elsewhere go to
 * `refused`: a server must not make us read another with the user's credentials and network.
 */
export async function findAlternates(
  server: FileServer,
  wire: Endpoint,
): Promise<{ folders: string[]; refused: string[] }> {
  const own = `${server.url.pathname.replace(/\/+$/, '')}/objects`
  const depths = new Map([[own, 0]])
  const refused: string[] = []
  for (const [folder, depth] of depths) {
    // As in git, the first repository's own alternates do not count as nested.
    checkLimit(wire.limits, 'alternateDepth', depth - 1, 'alternates of alternates')
    const path = folder === own ? 'objects' : folder
    let lines = await readRemoteLines(server, `${path}/info/http-alternates`, wire)
    if (lines.length === 0) lines = await readRemoteLines(server, `${path}/info/alternates`, wire)

    const base = `${server.url.origin}${folder}/`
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
  return { folders: [...depths.keys()].slice(1), refused }
}
