import { GitError } from '../../errors.js'
import { checkLimit, type Limits } from '../../limits.js'
import type { ObjectType } from '../../object/id.js'
import { isRefName } from '../../object/ref.js'
import { parseTagSummary } from '../../object/tag.js'
import { andThen, type MaybePromise } from '../../util/maybe-promise.js'
import type { RefContext, RefValue, RefView } from './storage.js'

/** The ref at the end of a chain of symbolic refs. */
export interface ResolvedRef {
  name: string
  /** Null if no ref has that name. */
  value: Extract<RefValue, { hash: string }> | null
  /** The symbolic refs that were followed. */
  symrefs: readonly string[]
}

export const NO_SYMREFS: readonly string[] = []

export function resolveRef(
  name: string,
  read: RefView['read'],
  limits: Limits,
  symrefs = NO_SYMREFS,
): MaybePromise<ResolvedRef> {
  return andThen(read(name), (value) => {
    if (!value || 'hash' in value) return { name, value, symrefs }
    if (!isRefName(value.target)) {
      throw new GitError('CORRUPT_REPOSITORY', `${name} points to '${value.target}', not to a ref`)
    }
    const longer = [...symrefs, name]
    checkLimit(limits, 'symrefDepth', longer.length, `symbolic refs in a row from ${longer[0]}`)
    return resolveRef(value.target, read, limits, longer)
  })
}

/** Resolves a name in a view, which it then releases. */
export async function resolveAndRelease(
  view: RefView,
  name: string,
  limits: Limits,
): Promise<ResolvedRef> {
  try {
    return await resolveRef(name, (next) => view.read(next), limits)
  } finally {
    await view.release()
  }
}

export interface PeeledObject {
  type: ObjectType
  /**
   * Shared by all refs to this object. `peeled` is the non-tag object that a tag finally points to.
   */
  value: { hash: string; peeled: string | null }
}

/** Returns an object's type and peeled id, or null if it or an object that it tags is missing. */
export async function peelObject(
  { objects, objectFormat, limits }: Omit<RefContext, 'storage'>,
  id: string,
): Promise<PeeledObject | null> {
  for (let depth = 0, current = id; ; depth++) {
    const info = await objects.info(current)
    if (!info) return null
    if (info.type !== 'tag') {
      const isTag = depth > 0
      return {
        type: isTag ? 'tag' : info.type,
        value: { hash: id, peeled: isTag ? current : null },
      }
    }
    checkLimit(limits, 'tagDepth', depth + 1, `tags of tags from ${id}`)
    const tag = await objects.read(current)
    if (!tag) return null
    current = parseTagSummary(tag.data, objectFormat).object
  }
}
