// Hidden refs. See `transfer.hideRefs` in git-config(1).
import { GitError } from '../errors.js'
import { isRefName, type Ref } from '../object/ref.js'
import { batchesOf, flattenBatches, inBatches } from '../store/refs/sorted-batches.js'
import type { Config, Repository } from '../store/repository.js'
import { attempt } from '../util/callbacks.js'
import { compareText } from '../util/text.js'
import type { ServerOptions } from './options.js'

/** The `hideRefs` patterns of `transfer` and of one service's section, in the order read. */
export function hideRefsPatterns(config: Config, section: 'uploadpack' | 'receive'): string[] {
  const keys = ['transfer.hiderefs', `${section}.hiderefs`]
  return config.entries().flatMap(({ key, value }) => (keys.includes(key) && value ? value : []))
}

/** The refs that one client may see. A symbolic ref to a hidden ref is hidden too. */
export class VisibleRefs {
  /** Whether any ref may be hidden. If so, ids from the client must be checked for reachability. */
  readonly isRestricted: boolean
  /** In reverse order, because the last matching pattern wins. */
  readonly #patterns: { prefix: string; hides: boolean }[]
  /** The refs that the `advertise` hook returned, which replace the repository's. */
  readonly #advertised?: Map<string, Ref>

  constructor(
    private readonly repo: Repository,
    patterns: readonly string[],
    private readonly filter: ServerOptions['refFilter'],
    advertised?: Iterable<Ref>,
  ) {
    this.#patterns = patterns.toReversed().map((pattern) => ({
      prefix: `${pattern.replace(/^!?\^?|\/+$/g, '')}/`,
      hides: !pattern.startsWith('!'),
    }))
    this.#advertised = advertised && byName(advertised)
    this.isRestricted = patterns.length > 0 || filter !== undefined || advertised !== undefined
  }

  async get(name: string): Promise<Ref | null> {
    const ref = this.#advertised ? this.#advertised.get(name) : await this.repo.refs.get(name)
    return ref && (await this.passesFilters(ref)) ? ref : null
  }

  /** The refs under `refs/`: all, or those that start with one of `prefixes`. */
  list(prefixes?: readonly string[]): AsyncIterable<Ref> {
    return this.isRestricted
      ? flattenBatches(this.#listFiltered(prefixes))
      : this.repo.refs.list(prefixes)
  }

  /** Yields `first`, then the ids of HEAD and the visible refs. Refs are read on demand. */
  async *tips(first: Iterable<string> = []): AsyncGenerator<string> {
    yield* first
    const head = await this.get('HEAD')
    if (head) yield head.hash
    for await (const ref of this.list()) yield ref.hash
  }

  /** Whether a ref read from the repository is visible. */
  async isAdvertised(ref: Ref): Promise<boolean> {
    return this.#advertised?.has(ref.name) !== false && this.passesFilters(ref)
  }

  /** Whether a ref passes the patterns and the filter, even one that does not exist. */
  async passesFilters(ref: Ref): Promise<boolean> {
    const target = ref.target && { ...ref, name: ref.target, target: undefined }
    if (target && !(await this.passesFilters(target))) return false
    if (this.#isHiddenByPattern(ref.name)) return false
    const { filter } = this
    return !filter || attempt("the 'refFilter' function", () => filter(ref))
  }

  #isHiddenByPattern(name: string): boolean {
    const path = `${name}/`
    return this.#patterns.find(({ prefix }) => path.startsWith(prefix))?.hides ?? false
  }

  async *#listFiltered(prefixes?: readonly string[]): AsyncGenerator<Ref[]> {
    const isRequested = ({ name }: Ref): boolean =>
      name !== 'HEAD' && (prefixes?.some((prefix) => name.startsWith(prefix)) ?? true)
    const batches = this.#advertised
      ? inBatches([...this.#advertised.values()].filter(isRequested))
      : batchesOf(this.repo.refs.list(prefixes))
    for await (const batch of batches) {
      const visible: Ref[] = []
      for (const ref of batch) {
        if (!this.filter && !ref.target) {
          if (!this.#isHiddenByPattern(ref.name)) visible.push(ref)
        } else if (await this.passesFilters(ref)) {
          // The filter may be slow, so yield now in case the caller stops here.
          yield [...visible.splice(0), ref]
        }
      }
      yield visible
    }
  }
}

function byName(refs: Iterable<Ref>): Map<string, Ref> {
  const sorted = [...refs].sort((a, b) => compareText(a.name, b.name))
  for (const { name } of sorted) {
    if (isRefName(name)) continue
    throw new GitError(
      'CALLBACK_FAILED',
      `the 'advertise' hook gave '${name}', not a full ref name`,
    )
  }
  return new Map(sorted.map((ref) => [ref.name, ref]))
}
