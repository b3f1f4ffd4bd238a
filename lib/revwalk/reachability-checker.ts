import type { Repository } from '../store/repository.js'
import { type Ids, openHistory, type WalkOptions } from './history.js'
import { selectObjects } from './select-objects.js'
import { ObjectSelection } from './selection.js'
import { walkTrees } from './tree-walk.js'

/** The trees of this many tips are searched first, and all of history only if that fails. */
const LIKELY_TIPS = 4

/**
 * Checks whether tips reach an object, for ids that arrive one at a time. It walks at most twice,
 * however many ids there are. Await each call before the next.
 */
export class ReachabilityChecker {
  #inTipTrees?: ObjectSelection
  #inHistory?: ObjectSelection

  constructor(
    private readonly repo: Repository,
    private readonly tips: () => Ids,
    private readonly options: WalkOptions = {},
  ) {}

  async has(id: string): Promise<boolean> {
    if (!(await this.repo.objects.has(id))) return false
    const contains = (selection: ObjectSelection): boolean =>
      selection.has(selection.table.numberOf(id))
    this.#inTipTrees ??= await this.#selectTipTrees()
    if (contains(this.#inTipTrees)) return true
    this.#inHistory ??= await this.#selectHistory()
    return contains(this.#inHistory)
  }

  async #selectTipTrees(): Promise<ObjectSelection> {
    const history = await openHistory(this.repo, this.options)
    const interesting: number[] = []
    for await (const id of this.tips()) {
      const commit = await history.find(id)
      if (commit && interesting.push(commit.tree) === LIKELY_TIPS) break
    }
    const selection = new ObjectSelection(history.objects)
    await walkTrees(history, selection, { interesting })
    return selection
  }

  async #selectHistory(): Promise<ObjectSelection> {
    const history = await openHistory(this.repo, this.options)
    const want: number[] = []
    for await (const id of this.tips()) want.push(history.objects.numberOf(id))
    return selectObjects(history, { want })
  }
}
