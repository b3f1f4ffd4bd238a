import type { ObjectType } from './id.js'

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
