import { randomBytes } from 'node:crypto'
import { GitError, toGitError } from '../../errors.js'
import type { BlobRange, BlobStore, StoredBlob } from './blob-store.js'
import { tryConditions } from './proof.js'

const FILES = 'files/'
const CLOCK = 'clock'
/** S3 takes keys of 1,024 bytes. */
const NAME_BYTES = 900
const unfit = /[\p{Cc}\p{Cs}]|(?:^|\/)\.{0,2}(?:\/|$)/u

/** For each store, the proof that it honours conditions. */
const proofs = new WeakMap<BlobStore, Promise<void>>()

/** Whether a repository can have this name. The empty one is the store's top. */
export function isRepositoryName(name: unknown): name is string {
  if (typeof name !== 'string') return false
  return name === '' || (!unfit.test(name) && Buffer.byteLength(name) <= NAME_BYTES)
}

/** One repository's blobs: `manifest`, and the rest under `files/`. It fails only with GitErrors. */
export class Folder {
  /** For messages. */
  readonly location: string
  readonly #prefix: string

  constructor(
    readonly store: BlobStore,
    name: string,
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

  /** Where a file is, for messages. */
  locate(file: string): string {
    return this.store.location + this.#prefix + FILES + file
  }

  readManifest(): Promise<StoredBlob | null> {
    return this.#ask('read', 'manifest', (key) => this.store.get(key))
  }

  swapManifest(data: Buffer, version: string | null): Promise<string | null> {
    return this.#ask('write', 'manifest', (key) => this.store.swap(key, data, version))
  }

  async find(file: string, range?: BlobRange): Promise<Buffer | null> {
    return (
      (await this.#ask('read', FILES + file, (key) => this.store.get(key, range)))?.data ?? null
    )
  }

  async read(file: string, range?: BlobRange): Promise<Buffer> {
    const data = await this.find(file, range)
    if (data) return data
    const advice = 'if a compaction has just deleted it, try again, and use a longer grace period'
    throw new GitError('IO_ERROR', `'${this.locate(file)}' is gone; ${advice}`)
  }

  /** Stores a small file whose name is new. A process's first one carries the proof. */
  create(file: string, content: Buffer): Promise<void> {
    return proofs.has(this.store) ? this.write(file, [content]) : this.#proveWith(file, content)
  }

  async write(file: string, content: AsyncIterable<Buffer> | Iterable<Buffer>): Promise<void> {
    await this.prove()
    await this.#ask('write', FILES + file, (key) => this.store.put(key, content))
  }

  delete(file: string): Promise<void> {
    return this.#ask('delete', FILES + file, (key) => this.store.delete(key))
  }

  /** Each file's age in milliseconds. A file written just now tells the time, so no other clock counts. */
  async ages(): Promise<Map<string, number>> {
    await this.write(CLOCK, [randomBytes(8)])
    const times = new Map<string, number>()
    await this.#ask('list', FILES, async (prefix) => {
      for await (const { key, time } of this.store.list(prefix)) {
        times.set(key.slice(prefix.length), time)
      }
    })
    const now = times.get(CLOCK) ?? -Infinity
    return new Map([...times].map(([file, time]) => [file, Math.max(0, now - time)]))
  }

  /** Rejects unless the store honours conditions. They are tried once a process. */
  prove(): Promise<void> {
    return proofs.get(this.store) ?? this.#proveWith(`0-${randomBytes(12).toString('hex')}.probe`)
  }

  #proveWith(file: string, content?: Buffer): Promise<void> {
    const { store } = this
    const proof = this.#ask('write', FILES + file, (key) => tryConditions(store, key, content))
    proofs.set(store, proof)
    proof.catch(() => proofs.delete(store))
    return proof
  }

  async #ask<T>(verb: string, path: string, request: (key: string) => Promise<T>): Promise<T> {
    const key = this.#prefix + path
    try {
      return await request(key)
    } catch (error) {
      throw toGitError(error, 'IO_ERROR', `cannot ${verb} '${this.store.location}${key}'`)
    }
  }
}
