import { GitError } from '../errors.js'
import { decodeText } from '../util/text.js'
import { HeaderReader } from './header.js'
import { isObjectType, type ObjectFormat, type ObjectType } from './id.js'

export interface Tag {
  /** The id of what is tagged. */
  object: string
  /** The type of what is tagged. */
  type: ObjectType
  name: string
}

/** Reads an annotated tag. Like git, it insists only on the first three lines. */
export function parseTag(data: Buffer, format: ObjectFormat): Tag {
  const header = new HeaderReader(data)
  const object = header.takeId('object ', format)
  if (!object) throw new GitError('INVALID_OBJECT', 'a tag does not start with the id that it tags')
  const type = header.take('type ')
  if (!isObjectType(type)) throw new GitError('INVALID_OBJECT', 'a tag has no valid type line')
  const name = header.take('tag ')
  if (name === null) throw new GitError('INVALID_OBJECT', 'a tag has no name')
  return { object, type, name: decodeText(Buffer.from(name, 'latin1')) }
}
