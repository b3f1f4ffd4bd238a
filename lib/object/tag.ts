// Tag objects. See gitdatamodel(7), "OBJECTS".
import { GitError } from '../errors.js'
import { fromLatin1 } from '../util/text.js'
import { HeaderReader } from './header.js'
import { isObjectType, type ObjectFormat, type ObjectType } from './id.js'

/** The fields of an annotated tag that a walk needs. */
export interface TagSummary {
  /** The id of the tagged object. */
  object: string
  /** The type of the tagged object. */
  type: ObjectType
  name: string
}

/**
 * Parses an annotated tag. Like git, it requires only the `object`, `type` and `tag` lines, and
 * throws `INVALID_OBJECT` if one of them is malformed.
 */
export function parseTagSummary(data: Buffer, format: ObjectFormat): TagSummary {
  const header = new HeaderReader(data)
  const object = header.takeId('object ', format)
  if (!object) throw new GitError('INVALID_OBJECT', 'a tag does not start with the id that it tags')
  const type = header.take('type ')
  if (!isObjectType(type)) throw new GitError('INVALID_OBJECT', 'a tag has no valid type line')
  const name = header.take('tag ')
  if (name === null) throw new GitError('INVALID_OBJECT', 'a tag has no name')
  return { object, type, name: fromLatin1(name) }
}
