import { GitError } from '../errors.js'
import type { ShallowUpdate } from '../protocol/shallow-update.js'
import { findDisconnected } from '../revwalk/connectivity.js'
import { findUnreachable } from '../revwalk/find-unreachable.js'
import { refTips } from '../revwalk/history.js'
import type { Quarantine, Repository } from '../store/repository.js'
import { each, filtered, TimeSlicer } from '../util/time-slicer.js'
import {
  type DownloadOptions,
  type DownloadRequest,
  type DownloadResult,
  hasDepthOptions,
} from './download-pack.js'

/** The objects that a clone or a fetch has gathered in quarantine, and what is known of them. */
export class FetchedObjects {
  /** How the boundary must move when the quarantine commits. */
  readonly shallowUpdate: ShallowUpdate = { shallow: [], unshallow: [] }
  /** Tips whose history is cut at the remote's own shallow boundary, which we were not to adopt. */
  readonly shallowTips = new Set<string>()
  readonly #connected = new Set<string>()
  readonly #slicer: TimeSlicer

  constructor(
    readonly repo: Quarantine,
    private readonly options: DownloadOptions & { updateShallow?: boolean },
  ) {
    this.#slicer = new TimeSlicer(options.signal)
  }

  /** The repository as it will be once the boundary has moved, for reading history. */
  get repoAfterCommit(): Repository {
    return { ...this.repo, shallow: () => this.#shallow() }
  }

  /** Asks for those of `ids` that are incomplete; for all, if their history is to be cut anew. */
  async requestFor(
    ids: Iterable<string>,
    everything = hasDepthOptions(this.options),
  ): Promise<DownloadRequest> {
    const unique = new Set<string>()
    await each(ids, this.#slicer, (id) => unique.add(id))
    const want = everything ? [...unique] : await this.incomplete([...unique])
    return { repo: this.repo, want, shallow: await this.#shallow(), tips: this.#tips() }
  }

  /** Throws unless the download has brought all that the order's wants reach. */
  async verify(
    { want }: DownloadRequest,
    { pack, shallow, unshallow }: DownloadResult,
    isDeepening = hasDepthOptions(this.options),
  ): Promise<void> {
    const { shallowUpdate, options, repo } = this
    const offered = await this.#present(shallow)
    if (isDeepening) {
      shallowUpdate.shallow = shallowUpdate.shallow.concat(offered)
      shallowUpdate.unshallow = shallowUpdate.unshallow.concat(unshallow)
    }
    const check = (tips: Iterable<string>, cuts: string[]): Promise<Map<string, GitError>> =>
      findDisconnected(repo, tips, {
        signal: options.signal,
        limits: options.limits,
        pack,
        known: this.#tips(),
        shallow: cuts,
        unshallow: shallowUpdate.unshallow,
      })

    let failures = await check(want, shallowUpdate.shallow)
    if (failures.size > 0 && !isDeepening && offered.length > 0) {
      // The remote is shallow itself.
      const needy = [...failures.keys()]
      failures = await check(needy, shallowUpdate.shallow.concat(offered))
      if (options.updateShallow)
        shallowUpdate.shallow = shallowUpdate.shallow.concat(await this.#needed(offered, want))
      else for (const tip of needy) this.shallowTips.add(tip)
    }
    for (const [tip, cause] of failures) {
      throw new GitError(
        cause.code,
        `the remote did not send all that ${tip} needs (${cause.message}); no ref was changed`,
        { cause },
      )
    }
    await each(want, this.#slicer, (tip) => this.shallowTips.has(tip) || this.#connected.add(tip))
  }

  /** Those of `ids` that are not here with all their history. */
  async incomplete(ids: string[]): Promise<string[]> {
    const present = new Set(await this.#present(ids))
    const { options, shallowUpdate } = this
    const broken = await findDisconnected(this.repo, present, {
      signal: options.signal,
      limits: options.limits,
      known: this.#tips(),
      shallow: shallowUpdate.shallow,
    })
    // No ref need hold these, as when they are an alternate's, and yet they make good haves.
    await each(present, this.#slicer, (id) => broken.has(id) || this.#connected.add(id))
    return filtered(ids, this.#slicer, (id) => !this.#connected.has(id))
  }

  /** Those of a remote's shallow commits that `tips` rest on, less any whose history we have. */
  async #needed(offered: string[], tips: readonly string[]): Promise<string[]> {
    const { repo, options } = this
    const fresh = await findUnreachable(repo, offered, this.#tips(), options)
    const unused = new Set(await findUnreachable(repo, fresh, tips, options))
    return fresh.filter((id) => !unused.has(id))
  }

  async #shallow(): Promise<Set<string>> {
    const shallow = new Set([...(await this.repo.shallow()), ...this.shallowUpdate.shallow])
    for (const id of this.shallowUpdate.unshallow) shallow.delete(id)
    return shallow
  }

  async #present(ids: readonly string[]): Promise<string[]> {
    const present: string[] = []
    for (const id of ids) {
      if (await this.repo.objects.has(id)) present.push(id)
      if (this.#slicer.due) await this.#slicer.yield()
    }
    return present
  }

  async *#tips(): AsyncGenerator<string> {
    yield* this.#connected
    yield* refTips(this.repo)
  }
}
