import type { MaybePromise } from '../../util/maybe-promise.js'
import { bisect } from '../../util/sort.js'
import { compareText } from '../../util/text.js'
import type { RefView } from './storage.js'

/** Up to this many new refs are checked one by one, since scanning their folder can cost more. */
const MAX_SINGLE_LOOKUPS = 16

/** Finds conflicts among new names, which must come in byte order. */
export class ClaimedNames {
  /** The added names that are prefixes of the latest one. */
  readonly #prefixes: string[] = []

  /** The added name that would have to be a folder of this one, if there is any. */
  conflictWith(name: string): string | undefined {
    const prefixes = this.#prefixes
    while (prefixes.length > 0 && !name.startsWith(prefixes[prefixes.length - 1])) prefixes.pop()
    return prefixes.find(({ length }) => name[length] === '/')
  }

  add(name: string): void {
    this.#prefixes.push(name)
  }
}

/**
 * Stops one transaction from making `refs/heads/a` and `refs/heads/a/b` exist together. Names must
 * be claimed in byte order, so no state is kept about folders that have been passed.
 */
export class NameConflicts {
  readonly #claimed = new ClaimedNames()
  #lookups = 0
  /** The last name for which no parent folder was found to be a stored ref. */
  #lastChecked = ''
  /** The last stored ref that was found in a folder. */
  #lastFound = ''
  /** A folder that contains no stored ref, and is not one itself. */
  #emptyFolder: string | undefined

  /** `deleted` are the refs that the transaction removes, in byte order. */
  constructor(
    private readonly view: RefView,
    private readonly deleted: readonly string[] = [],
  ) {}

  /** Reserves a new ref's name. Returns the reason if it conflicts with another ref. */
  claim(name: string): MaybePromise<string | undefined> {
    const conflict = this.#claimed.conflictWith(name)
    if (conflict || (this.#emptyFolder && name.startsWith(this.#emptyFolder)))
      return this.#claimUnless(name, conflict)
    return this.#findStoredConflict(name).then((stored) => this.#claimUnless(name, stored))
  }

  #claimUnless(name: string, conflict: string | undefined): string | undefined {
    if (conflict) return `'${conflict}' exists; cannot create '${name}'`
    this.#claimed.add(name)
    return undefined
  }

  async #findStoredConflict(name: string): Promise<string | undefined> {
    const areMany = ++this.#lookups > MAX_SINGLE_LOOKUPS
    for (const parent of parentRefNames(name)) {
      const folder = `${parent}/`
      if (!this.#lastChecked.startsWith(folder)) {
        if ((await this.view.read(parent)) && !this.#isDeleted(parent)) return parent
      } else if (areMany && !this.#lastFound.startsWith(folder)) {
        // This is not the folder's first new ref, so more are likely to follow.
        const first = await this.#firstIn(folder)
        if (!first) {
          this.#emptyFolder = folder
          return undefined
        }
        this.#lastFound = first
      }
    }
    this.#lastChecked = name
    return this.#firstIn(`${name}/`)
  }

  async #firstIn(folder: string): Promise<string | undefined> {
    for await (const batch of this.view.scan(folder)) {
      const found = batch.find(({ name, value }) => value && !this.#isDeleted(name))
      if (found) return found.name
    }
    return undefined
  }

  #isDeleted(name: string): boolean {
    const { deleted } = this
    return deleted[bisect(deleted.length, (at) => compareText(deleted[at], name) < 0)] === name
  }
}

/** `refs/heads` and `refs/heads/a`, for `refs/heads/a/b`. */
export function parentRefNames(name: string): string[] {
  const parents = []
  for (let end = name.indexOf('/', 'refs/'.length); end > 0; end = name.indexOf('/', end + 1)) {
    parents.push(name.slice(0, end))
  }
  return parents
}
