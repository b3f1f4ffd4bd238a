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
