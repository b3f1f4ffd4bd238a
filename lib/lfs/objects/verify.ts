import { createHash } from 'node:crypto'
import { GitError } from '../../errors.js'
import type { LfsObject } from '../../store/lfs-store.js'

/**
 * Yields `content`, and throws `INVALID_OBJECT` unless it has the object's size and SHA-256. The
 * last chunk is held back until then, so that a reader never receives all of a wrong object.
 */
export async function* verified(
  { oid, size }: LfsObject,
  content: AsyncIterable<Buffer>,
): AsyncGenerator<Buffer> {
  const invalid = (problem: string): GitError =>
    new GitError('INVALID_OBJECT', `the LFS object ${oid} ${problem}; its source is damaged`)
  const hash = createHash('sha256')
  let received = 0
  let last: Buffer | undefined
  for await (const chunk of content) {
    received += chunk.length
    if (received > size) throw invalid(`has more than its ${size} bytes`)
    hash.update(chunk)
    if (received < size) yield chunk
    else last ??= chunk
  }
  if (received < size) throw invalid(`has only ${received} of its ${size} bytes`)
  if (hash.digest('hex') !== oid) throw invalid('has content with another SHA-256')
  if (last) yield last
}
