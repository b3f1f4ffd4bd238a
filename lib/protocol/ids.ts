import { GitError } from '../errors.js'
import { idLength, isId, type ObjectFormat } from '../object/id.js'
import { unexpected } from './packet.js'

const lowerCaseHex = /^[0-9a-f]+$/

/** An id from a peer, in lower case. */
export function parseId(text: string, format: ObjectFormat): string {
  if (text.length === idLength(format) * 2 && lowerCaseHex.test(text)) return text
  if (!isId(text, format)) throw unexpected(text, `a ${format} object id`)
  return text.toLowerCase()
}

/** An id from the caller, in lower case. */
export function checkId(what: string, id: unknown, format: ObjectFormat): string {
  if (typeof id === 'string' && isId(id, format)) return id.toLowerCase()
  throw new GitError(
    'INVALID_ARGUMENT',
    `${what} '${String(id)}' is not a full ${format} object id`,
  )
}
