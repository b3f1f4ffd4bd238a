import { GitError } from '../../errors.js'
import { parseCommitSummary } from '../../object/commit.js'
import { growToFit } from '../../object/id-table.js'
import type { GitObject } from '../../object/id.js'
import { parseTagSummary } from '../../object/tag.js'
import { TreeCursor } from '../../object/tree.js'
import type { History } from '../../revwalk/history.js'
import { each } from '../../util/time-slicer.js'

/**
 * Marks the objects that a compaction keeps. Unlike the walk for a fetch, it continues past missing
 * and malformed objects, which reflogs and unreachable objects may name, and past shallow commits.
 */
export class ReachableObjects {
  #marks = new Uint8Array(0)

  constructor(private readonly history: History) {}

  has(object: number): boolean {
    return object < this.#marks.length && this.#marks[object] === 1
  }

  /** Marks objects without following their links. */
  markAll(objects: Iterable<number>): Promise<void> {
    return each(objects, this.history.slicer, (object) => this.#mark(object))
  }

  /** Marks all stored objects that `roots` reach. Returns those that were not marked before. */
  async walk(roots: Iterable<number>): Promise<number[]> {
    const { objects, slicer } = this.history
    const found: number[] = []
    const stack: number[] = []
    const visit = (object: number): void => {
      if (!this.has(object)) stack.push(object)
    }
    await each(roots, slicer, visit)
    for (let object = stack.pop(); object !== undefined; object = stack.pop()) {
      if (slicer.due) await slicer.yield()
      const type = this.has(object) ? null : await objects.type(object)
      if (!type) continue
      this.#mark(object)
      found.push(object)
      const content = type === 'blob' ? null : await objects.read(object)
      if (content) this.#visitLinks(content, visit)
    }
    return found
  }

  #mark(object: number): void {
    if (object >= this.#marks.length) this.#marks = growToFit(this.#marks, object)
    this.#marks[object] = 1
  }

  #visitLinks({ type, data }: GitObject, visit: (object: number) => void): void {
    const { objects } = this.history
    try {
      if (type === 'tag') visit(objects.numberOf(parseTagSummary(data, objects.format).object))
      else if (type === 'commit') {
        const { tree, parents } = parseCommitSummary(data, objects.format)
        for (const id of [...parents, tree]) visit(objects.numberOf(id))
      } else {
        const entry = new TreeCursor(data, objects.format)
        while (entry.next()) if (entry.type) visit(objects.number(data, entry.idAt))
      }
    } catch (error) {
      if (!(error instanceof GitError && error.code === 'INVALID_OBJECT')) throw error
    }
  }
}
