import type { ObjectType } from '../object/id.js'
import type { Repository } from '../store/repository.js'
import { openHistory } from './history.js'
import type { WalkOptions } from './walk-options.js'

/** What an id stands for once every tag is followed, and those tags. Null if any is missing. */
export async function peel(
  repo: Repository,
  id: string,
  options: WalkOptions = {},
): Promise<{ id: string; type: ObjectType; tags: string[] } | null> {
  const history = await openHistory(repo, options)
  const { objects } = history
  const { object, type, tags } = await history.peel(objects.numberOf(id))
  return type && { id: objects.id(object), type, tags: tags.map((tag) => objects.id(tag)) }
}
