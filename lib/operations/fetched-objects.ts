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

/**
 * The quarantine of a clone or fetch. Tracks which tips are connected (present with all their
 * history), and the pending change to the shallow boundary.
 */
export class FetchedObjects {
  /** The change to the shallow boundary, applied when the quarantine commits. */
  readonly shallowUpdate: ShallowUpdate = { shallow: [], unshallow: [] }
  /** Tips whose history ends at the remote's shallow boundary, when `updateShallow` is off. */
  readonly shallowTips = new Set<string>()
  readonly #connected = new Set<string>()
  readonly #slicer: TimeSlicer

  constructor(
    readonly repo: Quarantine,
    private readonly options: DownloadOptions & { updateShallow?: boolean },
  ) {
    this.#slicer = new TimeSlicer(options.signal)
  }

  /** A view of the repository with `shallowUpdate` applied, for reading history. */
  get repoAfterCommit(): Repository {
    return { ...this.repo, shallow: () => this.#shallow() }
  }

  /** Builds a request for the incomplete `ids`, or for all of them if `wantAll` is set. */
  async requestFor(
    ids: Iterable<string>,
    wantAll = hasDepthOptions(this.options),
  ): Promise<DownloadRequest> {
    const unique = new Set<string>()
    await each(ids, this.#slicer, (id) => unique.add(id))
    const want = wantAll ? [...unique] : await this.incomplete([...unique])
    return { repo: this.repo, want, shallow: await this.#shallow(), tips: this.#tips() }
  }

  /** Throws unless every object that the wants reach is now present. Updates `shallowUpdate`. */
  async verify(
    { want }: DownloadRequest,
    { pack, shallow, unshallow }: DownloadResult,
    isDeepening = hasDepthOptions(this.options),
  ): Promise<void> {
    const { shallowUpdate, options, repo } = this
    const remoteShallow = await this.#present(shallow)
    if (isDeepening) {
      shallowUpdate.shallow = shallowUpdate.shallow.concat(remoteShallow)
      shallowUpdate.unshallow = shallowUpdate.unshallow.concat(unshallow)
    }
    const check = (tips: Iterable<string>, boundary: string[]): Promise<Map<string, GitError>> =>
      findDisconnected(repo, tips, {
        signal: options.signal,
        limits: options.limits,
        pack,
        known: this.#tips(),
        shallow: boundary,
        unshallow: shallowUpdate.unshallow,
      })

    let failures = await check(want, shallowUpdate.shallow)
    if (failures.size > 0 && !isDeepening && remoteShallow.length > 0) {
      // The remote is itself shallow. Check again with its shallow commits as the boundary.
      const disconnected = [...failures.keys()]
      failures = await check(disconnected, shallowUpdate.shallow.concat(remoteShallow))
      if (options.updateShallow)
        shallowUpdate.shallow = shallowUpdate.shallow.concat(
          await this.#neededShallow(remoteShallow, want),
        )
      else for (const tip of disconnected) this.shallowTips.add(tip)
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

  /** Returns the `ids` that are missing, or whose history is incomplete. */
  async incomplete(ids: string[]): Promise<string[]> {
    const present = new Set(await this.#present(ids))
    const { options, shallowUpdate } = this
    const disconnected = await findDisconnected(this.repo, present, {
      signal: options.signal,
      limits: options.limits,
      known: this.#tips(),
      shallow: shallowUpdate.shallow,
    })
    // These are valid haves even if no ref points at them, as with an alternate's objects.
    await each(present, this.#slicer, (id) => disconnected.has(id) || this.#connected.add(id))
    return filtered(ids, this.#slicer, (id) => !this.#connected.has(id))
  }

  /** Returns the remote's shallow commits that `tips` reach and that no connected tip reaches. */
  async #neededShallow(remoteShallow: string[], tips: readonly string[]): Promise<string[]> {
    const { repo, options } = this
    const unknown = await findUnreachable(repo, remoteShallow, this.#tips(), options)
    const unused = new Set(await findUnreachable(repo, unknown, tips, options))
    return unknown.filter((id) => !unused.has(id))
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
