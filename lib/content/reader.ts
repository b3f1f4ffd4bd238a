import { GitError, throwIfAborted } from '../errors.js'
import { checkLimit, KiB, type LimitOptions, type Limits, limitsOf } from '../limits.js'
import { type CommitSummary, parseCommitSummary } from '../object/commit.js'
import type { ObjectFormat, ObjectType } from '../object/id.js'
import { parseTagSummary } from '../object/tag.js'
import type { PrefetchRequest } from '../store/prefetch.js'
import { checkRepository, type Repository } from '../store/repository.js'
import { checkArgument } from '../util/check-options.js'
import { generatorStream } from '../util/generator-stream.js'
import { TimeSlicer } from '../util/time-slicer.js'
import type { ReadableOf } from '../util/types.js'

const CHUNK_BYTES = 256 * KiB

/** What every function of `git-duplex/content` takes. */
export interface ContentOptions extends LimitOptions {
  /** Stops the work, which then fails with `ABORTED`. */
  signal?: AbortSignal
}

/** Reads objects for one call. It checks their types, the limits and the signal. */
export class ContentReader {
  readonly format: ObjectFormat
  readonly limits: Limits
  readonly signal?: AbortSignal
  readonly slicer: TimeSlicer
  #shallow?: ReadonlySet<string>
  #treeEntries = 0

  constructor(
    readonly repo: Repository,
    options: ContentOptions,
  ) {
    checkRepository(repo)
    checkArgument('the options', options, 'object')
    throwIfAborted(options.signal)
    this.format = repo.objectFormat
    this.limits = limitsOf(options)
    this.signal = options.signal
    this.slicer = new TimeSlicer(options.signal)
  }

  /** Throws if the signal has fired, and lets other work run if that is due. */
  async pace(): Promise<void> {
    throwIfAborted(this.signal)
    if (this.slicer.due) await this.slicer.yield()
  }

  /** A few trees that each list the next one twice make billions of paths. */
  countTreeEntries(count: number): void {
    this.#treeEntries += count
    checkLimit(this.limits, 'treeEntries', this.#treeEntries, 'entries of trees to read')
  }

  /** Announces reads to a repository that fetches on demand. No method but `peel` does so itself. */
  async prefetch(request: PrefetchRequest): Promise<void> {
    if (!this.repo.prefetch || request.ids.length === 0) return
    await this.repo.prefetch({ ...request, ids: [...new Set(request.ids)] }, this.signal)
    this.#shallow = undefined
  }

  async read(id: string, type: ObjectType): Promise<Buffer> {
    await this.pace()
    const { data } = checkType(await this.repo.objects.read(id), id, type)
    checkLimit(this.limits, 'bufferedObjectBytes', data.length, `bytes in ${id}, to hold whole`)
    return data
  }

  async blobSize(id: string): Promise<number> {
    await this.pace()
    const { size } = checkType(await this.repo.objects.info(id), id, 'blob')
    checkLimit(this.limits, 'objectBytes', size, `bytes in ${id}`)
    return size
  }

  async *blobChunks(id: string): AsyncGenerator<Buffer> {
    const stream = await this.repo.objects.stream(id)
    if (!stream) throw missingObject(id, 'blob')
    for await (const chunk of stream as AsyncIterable<Buffer>) {
      // A blob that is stored as a delta comes as one chunk.
      for (let at = 0; at < chunk.length; at += CHUNK_BYTES)
        yield chunk.subarray(at, at + CHUNK_BYTES)
    }
  }

  /** As in git, a commit at the shallow boundary has no parents. */
  async commit(id: string): Promise<CommitSummary & { data: Buffer }> {
    const data = await this.read(id, 'commit')
    const { tree, parents, time } = parseCommitSummary(data, this.format)
    const shallow = this.#shallow ?? (await this.repo.shallow())
    this.#shallow = shallow
    return { tree, parents: shallow.has(id) ? [] : parents, time, data }
  }

  /** Follows tags from an id that a revision names, to an object that is no tag or is a `goal`. */
  async peel(start: string, goal?: ObjectType): Promise<{ id: string; type: ObjectType }> {
    let id = start
    for (let depth = 0; ; depth++) {
      checkLimit(this.limits, 'tagDepth', depth, 'tags of tags')
      await this.prefetch({ kind: 'objects', ids: [id] })
      const type = (await this.repo.objects.info(id))?.type
      if (!type && depth > 0) throw missingObject(id, 'object')
      if (!type) throw new GitError('NOT_FOUND', `there is no object ${id}; check the id, or fetch`)
      if (type !== 'tag' || type === goal) return { id, type }
      id = parseTagSummary(await this.read(id, 'tag'), this.format).object
    }
  }
}

function checkType<T extends { type: ObjectType }>(found: T | null, id: string, type: string): T {
  if (!found) throw missingObject(id, type)
  if (found.type === type) return found
  throw new GitError('INVALID_OBJECT', `${id} is used as a ${type}, but is a ${found.type}`)
}

function missingObject(id: string, type: string): GitError {
  return new GitError('MISSING_OBJECT', `the ${type} ${id} is not in the repository; fetch it`)
}

/** A stream of what `generate` yields. Destroying it fires the reader's signal. */
export function contentStream<Item>(
  repo: Repository,
  options: ContentOptions,
  generate: (reader: ContentReader) => AsyncGenerator<Item>,
  { objectMode = true } = {},
): ReadableOf<Item> {
  checkArgument('the options', options, 'object')
  return generatorStream((signal) => generate(new ContentReader(repo, { ...options, signal })), {
    signal: options.signal,
    objectMode,
  })
}
