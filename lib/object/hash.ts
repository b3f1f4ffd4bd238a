// Object ids are hashes of a header and the content. See gitformat-loose(5), "DESCRIPTION".
import { createHash } from 'node:crypto'
import type { GitObject, ObjectFormat, ObjectType } from './id.js'

/** The header that precedes an object's content when it is hashed or stored loose. */
export function objectHeader(type: ObjectType, size: number): string {
  return `${type} ${size}\0`
}

/** Returns the object's id, in hex. */
export function hashObject(format: ObjectFormat, { type, data }: GitObject): string {
  return createHash(format).update(objectHeader(type, data.length)).update(data).digest('hex')
}
