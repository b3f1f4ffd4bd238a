// Object ids and types. Browser entry points load this file, so it must not import Node's modules.
import { GitError } from '../errors.js'

/** A repository's hash function. The names are git's, and also those of `node:crypto`. */
export type ObjectFormat = 'sha1' | 'sha256'

/** The four types of git object. */
export type ObjectType = 'commit' | 'tree' | 'blob' | 'tag'

/** An object, held in memory. */
export interface GitObject {
  /** The object's type. */
  type: ObjectType
  /** The object's content, uncompressed and without a header. */
  data: Buffer
}

/** Throws `UNSUPPORTED` for an unknown name. */
export function parseObjectFormat(name: string): ObjectFormat {
  if (name === 'sha1' || name === 'sha256') return name
  throw new GitError(
    'UNSUPPORTED',
    `unknown object format '${name}'; sha1 and sha256 are supported`,
  )
}

/** The length of a binary id in bytes. In hex it is twice as long. */
export function idLength(format: ObjectFormat): number {
  return format === 'sha1' ? 20 : 32
}

/** The id of all zeros, which git uses for "no object". */
export function zeroId(format: ObjectFormat): string {
  return '0'.repeat(idLength(format) * 2)
}

export function isZeroId(id: string): boolean {
  return /^0+$/.test(id)
}

/** Whether `text` is a full hex id, in either letter case. Without `format`, any format passes. */
export function isId(text: string, format?: ObjectFormat): boolean {
  const fits = format
    ? text.length === idLength(format) * 2
    : text.length === 40 || text.length === 64
  return fits && /^[0-9a-fA-F]+$/.test(text)
}

const types: readonly ObjectType[] = ['commit', 'tree', 'blob', 'tag']

export function isObjectType(name: unknown): name is ObjectType {
  return types.includes(name as ObjectType)
}

/**
 * A type's number, 1 to 4: see gitformat-pack(5), "Object types". Typed arrays store types this
 * way, with 0 for none.
 */
export function typeCode(type: ObjectType): number {
  return types.indexOf(type) + 1
}

export function typeOfCode(code: number): ObjectType {
  return types[code - 1]
}
