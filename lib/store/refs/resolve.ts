import { GitError } from '../../errors.js'
import { checkLimit, type Limits } from '../../limits.js'
import type { ObjectType } from '../../object/id.js'
import { isRefName } from '../../object/ref.js'
import { parseTag } from '../../object/tag.js'
import type { RefContext, RefValue } from './storage.js'

/** Where a name leads. */
export interface Resolved {
  name: string
  /** Null if no ref has that name. */
  value: Extract<RefValue, { hash: string }> | null
  /** The symbolic refs on the way. */
  links: string[]
}

export async function resolveRef(
  name: string,
  read: (name: string) => Promise<RefValue | null>,
  limits: Limits,
): Promise<Resolved> {
  const links: string[] = []
  for (;;) {
    const value = await read(name)
    if (!value || 'hash' in value) return { name, value, links }
    if (!isRefName(value.target)) {
      throw new GitError('CORRUPT_REPOSITORY', `${name} points to '${value.target}', not to a ref`)
    }
    links.push(name)
    checkLimit(limits, 'symrefDepth', links.length, `symbolic refs in a row from ${links[0]}`)
    name = value.target
  }
}

export interface Target {
  type: ObjectType
  /** What a tag leads to in the end. */
  peeled: string | null
}

/** What a ref needs to know of its object. Null if that, or an object that it tags, is missing. */
export async function inspect(
  { objects, objectFormat, limits }: RefContext,
  id: string,
): Promise<Target | null> {
  for (let depth = 0, current = id; ; depth++) {
    const info = await objects.info(current)
    if (!info) return null
    if (info.type !== 'tag') {
      return depth === 0 ? { type: info.type, peeled: null } : { type: 'tag', peeled: current }
    }
    checkLimit(limits, 'tagDepth', depth + 1, `tags of tags from ${id}`)
    const tag = await objects.read(current)
    if (!tag) return null
    current = parseTag(tag.data, objectFormat).object
  }
}
