import { GitError } from '../errors.js'
import { findDisconnected } from '../revwalk/connectivity.js'
import { refTips } from '../revwalk/history.js'
import { findUnreachable } from '../revwalk/find-unreachable.js'
import type { Quarantine, Repository } from '../store/repository.js'
import { each, filtered } from '../util/each.js'
import { Pacer } from '../util/time-slicer.js'
import type { ShallowUpdate } from '../protocol/shallow-update.js'
import { deepens, type Download, type DownloadOptions, type Order } from './download-pack.js'

/** The objects that a clone or a fetch has gathered in quarantine, and what is known of them. */
export class Delivery {
  /** How the boundary must move when the quarantine commits. */
  readonly boundary: ShallowUpdate = { shallow: [], unshallow: [] }
  /** Tips whose history is cut at the remote's own shallow boundary, which we were not to adopt. */
  readonly cutShort = new Set<string>()
  readonly #connected = new Set<string>()
  readonly #pacer: Pacer

  constructor(
    readonly repo: Quarantine,
    private readonly options: DownloadOptions & { updateShallow?: boolean },
  ) {
    this.#pacer = new Pacer(options.signal)
  }

  /** The repository as it will be once the boundary has moved, for reading history. */
  get outcome(): Repository {
    return { ...this.repo, shallow: () => this.#shallow() }
  }

  /** Asks for those of `ids` that are incomplete; for all, if their history is to be cut anew. */
  async order(ids: Iterable<string>, everything = deepens(this.options)): Promise<Order> {
    const unique = new Set<string>()
    await each(ids, this.#pacer, (id) => unique.add(id))
    const want = everything ? [...unique] : await this.incomplete([...unique])
    return { repo: this.repo, want, shallow: await this.#shallow(), tips: this.#tips() }
  }

  /** Throws unless the download has brought all that the order's wants reach. */
  async accept(
    { want }: Order,
    { pack, shallow, unshallow }: Download,
    isDeepening = deepens(this.options),
  ): Promise<void> {
    const { boundary, options, repo } = this
    const offered = await this.#present(shallow)
    if (isDeepening) {
      boundary.shallow = boundary.shallow.concat(offered)
      boundary.unshallow = boundary.unshallow.concat(unshallow)
    }
    const check = (tips: Iterable<string>, cuts: string[]): Promise<Map<string, GitError>> =>
      findDisconnected(repo, tips, {
        signal: options.signal,
        limits: options.limits,
        pack,
        known: this.#tips(),
        shallow: cuts,
        unshallow: boundary.unshallow,
      })

    let failures = await check(want, boundary.shallow)
    if (failures.size > 0 && !isDeepening && offered.length > 0) {
      // The remote is shallow itself.
      const needy = [...failures.keys()]
      failures = await check(needy, boundary.shallow.concat(offered))
      if (options.updateShallow)
        boundary.shallow = boundary.shallow.concat(await this.#needed(offered, want))
      else for (const tip of needy) this.cutShort.add(tip)
    }
    for (const [tip, cause] of failures) {
      throw new GitError(
        cause.code,
        `the remote did not send all that ${tip} needs (${cause.message}); no ref was changed`,
        { cause },
      )
    }
    await each(want, this.#pacer, (tip) => this.cutShort.has(tip) || this.#connected.add(tip))
  }

  /** Those of `ids` that are not here with all their history. */
  async incomplete(ids: string[]): Promise<string[]> {
    const present = new Set(await this.#present(ids))
    const { options, boundary } = this
    const broken = await findDisconnected(this.repo, present, {
      signal: options.signal,
      limits: options.limits,
      known: this.#tips(),
      shallow: boundary.shallow,
    })
    // No ref need hold these, as when they are an alternate's, and yet they make good haves.
    await each(present, this.#pacer, (id) => broken.has(id) || this.#connected.add(id))
    return filtered(ids, this.#pacer, (id) => !this.#connected.has(id))
  }

  /** Those of a remote's shallow commits that `tips` rest on, less any whose history we have. */
  async #needed(offered: string[], tips: readonly string[]): Promise<string[]> {
    const { repo, options } = this
    const fresh = await findUnreachable(repo, offered, this.#tips(), options)
    const unused = new Set(await findUnreachable(repo, fresh, tips, options))
    return fresh.filter((id) => !unused.has(id))
  }

  async #shallow(): Promise<Set<string>> {
    const shallow = new Set([...(await this.repo.shallow()), ...this.boundary.shallow])
    for (const id of this.boundary.unshallow) shallow.delete(id)
    return shallow
  }

  async #present(ids: readonly string[]): Promise<string[]> {
    const present: string[] = []
    for (const id of ids) {
      if (await this.repo.objects.has(id)) present.push(id)
      if (this.#pacer.due) await this.#pacer.rest()
    }
    return present
  }

  async *#tips(): AsyncGenerator<string> {
    yield* this.#connected
    yield* refTips(this.repo)
  }
}
