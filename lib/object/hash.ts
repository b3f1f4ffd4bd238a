import { createHash } from 'node:crypto'
import type { GitObject, ObjectFormat, ObjectType } from './id.js'

/** What precedes an object's content when it is hashed or stored loose. */
export function objectHeader(type: ObjectType, size: number): string {
  return `${type} ${size}\0`
}

export function hashObject(format: ObjectFormat, { type, data }: GitObject): string {
  return createHash(format).update(objectHeader(type, data.length)).update(data).digest('hex')
}
