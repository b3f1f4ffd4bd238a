import { GitError } from '../errors.js'

/** A repository's hash function, named as Node's crypto names it. */
export type ObjectFormat = 'sha1' | 'sha256'

export type ObjectType = 'commit' | 'tree' | 'blob' | 'tag'

export interface GitObject {
  type: ObjectType
  data: Buffer
}

export function parseObjectFormat(name: string): ObjectFormat {
  if (name === 'sha1' || name === 'sha256') return name
  throw new GitError(
    'UNSUPPORTED',
    `unknown object format '${name}'; sha1 and sha256 are supported`,
  )
}

/** Bytes in an id. */
export function idLength(format: ObjectFormat): number {
  return format === 'sha1' ? 20 : 32
}

/** The id that stands for "no object". */
export function zeroId(format: ObjectFormat): string {
  return '0'.repeat(idLength(format) * 2)
}

export function isZeroId(id: string): boolean {
  return /^0+$/.test(id)
}

/** Whether `text` is a full id in hex, in either letter case: of `format`, or else of any format. */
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

/** A type's number in a pack, 1 to 4. Typed arrays hold types this way, with 0 for none. */
export function typeCode(type: ObjectType): number {
  return types.indexOf(type) + 1
}

export function typeOfCode(code: number): ObjectType {
  return types[code - 1]
}
