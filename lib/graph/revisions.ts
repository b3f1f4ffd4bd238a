import { GitError } from '../errors.js'
import { isId } from '../object/id.js'
import { expandName, isRefName } from '../object/ref.js'
import type { Repository } from '../store/repository.js'
import { type History, openHistory } from './history.js'
import type { WalkOptions } from './walk-options.js'

/** Reads revisions as people type them: `A`, `^A`, `A..B`, and `--not`, which flips those after it. */
export async function resolveRevisions(
  repo: Repository,
  words: Iterable<string>,
  options: WalkOptions = {},
): Promise<{ want: string[]; have: string[] }> {
  const history = await openHistory(repo, options)
  const sides = { want: [] as string[], have: [] as string[] }
  let [plain, negated] = [sides.want, sides.have]
  for (const word of words) {
    const range = word.split('..')
    if (word === '--not') [plain, negated] = [negated, plain]
    else if (word.startsWith('^')) negated.push(await resolve(history, word.slice(1)))
    else if (range.length !== 2) plain.push(await resolve(history, word))
    else {
      negated.push(await resolve(history, range[0] || 'HEAD'))
      plain.push(await resolve(history, range[1] || 'HEAD'))
    }
  }
  return sides
}

async function resolve(history: History, revision: string): Promise<string> {
  const { objects } = history
  const unknown = (): GitError =>
    new GitError(
      'NOT_FOUND',
      `bad revision '${revision}'; give a ref or a full id, with any ~N or ^N after it`,
    )
  const [name, ...steps] = revision.split(/(?=[~^])/)
  let id = isId(name, objects.format) ? name.toLowerCase() : undefined
  for (const full of expandName(name).filter(isRefName)) {
    id ??= (await objects.repo.refs.get(full))?.hash
  }
  if (id === undefined || !(await objects.has(objects.numberOf(id)))) throw unknown()

  for (const step of steps) {
    let commit = /^.\d*$/.test(step) ? await history.find(id) : null
    const count = Number(step.slice(1) || 1)
    const [times, parent] = step.startsWith('~') ? [count, 0] : [Math.min(count, 1), count - 1]
    for (let done = 0; done < times && commit; done++) {
      commit = (await history.require(commit)).parents.at(parent) ?? null
    }
    if (!commit) throw unknown()
    id = objects.id(commit.object)
  }
  return id
}
