import { randomBytes } from 'node:crypto'
import { GitError, throwIfAborted, toGitError } from '../errors.js'
import type { BlobRange, BlobRequestOptions, BlobStore, StoredBlob } from './blob-store.js'
import { checkConditionalWrites } from './check-conditional-writes.js'
import { sharedSignal } from './shared-requests.js'

const FILES = 'files/'
const CLOCK = 'clock'
/** S3 takes keys of 1,024 bytes. */
const NAME_BYTES = 900
/** A URL must stay one field of one pkt-line. */
const VALID_URL = /^https?:\/\/[!-~]{1,65000}$/
const INVALID_NAME = /[\p{Cc}\p{Cs}]|(?:^|\/)\.{0,2}(?:\/|$)/u

/** For each store, the check that it honours conditional writes. */
const conditionChecks = new WeakMap<BlobStore, Promise<void>>()

/** Whether a repository can have this name. The empty name is the root of the store. */
export function isRepositoryName(name: unknown): name is string {
  if (typeof name !== 'string') return false
  return name === '' || (!INVALID_NAME.test(name) && Buffer.byteLength(name) <= NAME_BYTES)
}

/** One repository's blobs: `manifest`, and the files in a folder. It fails only with GitErrors. */
export class RepositoryBlobs {
  /** For messages. */
  readonly location: string
  readonly #prefix: string

  constructor(
    readonly store: BlobStore,
    private readonly name: string,
    readonly signal?: AbortSignal,
    private readonly folder = FILES,
  ) {
    if (!isRepositoryName(name)) {
      const advice = "use a path such as team/project.git, with no empty, '.' or '..' part"
      throw new GitError(
        'INVALID_ARGUMENT',
        `'${String(name)}' cannot name a repository; ${advice}`,
      )
    }
    this.location = store.location + name
    this.#prefix = name && `${name}/`
  }

  /** The same blobs, with requests that `signal` cancels. */
  withSignal(signal: AbortSignal | undefined): RepositoryBlobs {
    return signal === this.signal
      ? this
      : new RepositoryBlobs(this.store, this.name, signal, this.folder)
  }

  /** The same repository, with the files of another folder. */
  inFolder(folder: 'lfs/'): RepositoryBlobs {
    return new RepositoryBlobs(this.store, this.name, this.signal, folder)
  }

  /** The same blobs, for a request that starts now and that other handles may wait for. */
  shared(): RepositoryBlobs {
    return this.withSignal(sharedSignal(this.store))
  }

  /** Where a file is, for messages. */
  locationOf(file: string): string {
    return this.store.location + this.#prefix + this.folder + file
  }

  readManifest(): Promise<StoredBlob | null> {
    return this.#send('read', 'manifest', (key, options) => this.store.get(key, undefined, options))
  }

  swapManifest(data: Buffer, version: string | null): Promise<string | null> {
    return this.#send('write', 'manifest', (key, options) =>
      this.store.swap(key, data, version, options),
    )
  }

  async find(file: string, range?: BlobRange): Promise<Buffer | null> {
    const blob = await this.#send('read', this.folder + file, (key, options) =>
      this.store.get(key, range, options),
    )
    return blob?.data ?? null
  }

  async read(file: string, range?: BlobRange): Promise<Buffer> {
    const data = await this.find(file, range)
    if (data) return data
    const advice = 'if a compaction has just deleted it, try again, and use a longer grace period'
    throw new GitError('IO_ERROR', `'${this.locationOf(file)}' is gone; ${advice}`)
  }

  /**
   * Stores a small file whose name is new. The first of a process is also used to check conditional
   * writes.
   */
  async create(file: string, content: Buffer): Promise<void> {
    if (conditionChecks.has(this.store)) return this.write(file, [content])
    throwIfAborted(this.signal)
    return this.shared().#startCheck(file, content)
  }

  async write(
    file: string,
    content: AsyncIterable<Buffer> | Iterable<Buffer>,
    size?: number,
  ): Promise<void> {
    await this.checkStore()
    await this.put(file, content, size)
  }

  /** As `write`, for a file that no manifest lists, and so needs no conditional writes. */
  put(
    file: string,
    content: AsyncIterable<Buffer> | Iterable<Buffer>,
    size?: number,
  ): Promise<void> {
    return this.#send('write', this.folder + file, (key, options) =>
      this.store.put(key, content, { ...options, size }),
    )
  }

  /** Returns a URL for downloading a file, if the store has one. No error quotes it. */
  url(file: string, lifetime: number): Promise<string | null> {
    return this.#send('make a URL for', this.folder + file, async (key, options) => {
      const url = (await this.store.url?.(key, { ...options, lifetime })) ?? null
      if (url === null || VALID_URL.test(url)) return url
      throw new Error("the store's url() must return an http or https URL, percent-encoded")
    })
  }

  delete(file: string): Promise<void> {
    return this.#send('delete', this.folder + file, (key, options) =>
      this.store.delete(key, options),
    )
  }

  /**
   * Each file's age in milliseconds. The present time is that of a new file, so only the store's
   * clock is used.
   */
  async ages(): Promise<Map<string, number>> {
    await this.write(CLOCK, [randomBytes(8)])
    const times = new Map<string, number>()
    await this.#send('list', this.folder, async (prefix, options) => {
      for await (const { key, time } of this.store.list(prefix, options)) {
        times.set(key.slice(prefix.length), time)
      }
    })
    const now = times.get(CLOCK) ?? -Infinity
    return new Map([...times].map(([file, time]) => [file, Math.max(0, now - time)]))
  }

  /** Rejects unless the store honours conditional writes. A process checks each store once. */
  async checkStore(): Promise<void> {
    throwIfAborted(this.signal)
    return conditionChecks.get(this.store) ?? this.shared().#startCheck('')
  }

  #startCheck(file: string, content?: Buffer): Promise<void> {
    const { store } = this
    const check = this.#send('write', this.folder + file, (key, options) =>
      checkConditionalWrites(
        store,
        this.#prefix + this.folder,
        content && { key, content },
        options,
      ),
    )
    conditionChecks.set(store, check)
    check.catch(() => conditionChecks.delete(store))
    return check
  }

  async #send<T>(
    verb: string,
    path: string,
    request: (key: string, options: BlobRequestOptions) => Promise<T>,
  ): Promise<T> {
    const key = this.#prefix + path
    const { signal } = this
    throwIfAborted(signal)
    try {
      return await request(key, { signal })
    } catch (error) {
      throwIfAborted(signal)
      throw toGitError(error, 'IO_ERROR', `cannot ${verb} '${this.store.location}${key}'`)
    }
  }
}
