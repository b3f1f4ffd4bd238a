import { randomBytes } from 'node:crypto'
import { GitError, toGitError } from '../../errors.js'
import { ignore } from '../../stream/link.js'
import type { BlobRange, BlobStore, StoredBlob } from './blob-store.js'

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

  /** A store that ignored conditions would lose pushes in silence. Each is tried once a process. */
  prove(): Promise<void> {
    const { store } = this
    let proof = proofs.get(store)
    if (!proof) {
      const file = `0-${randomBytes(12).toString('hex')}.probe`
      proofs.set(store, (proof = this.#ask('write', FILES + file, (key) => probe(store, key))))
      proof.catch(() => proofs.delete(store))
    }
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

async function probe(store: BlobStore, key: string): Promise<void> {
  async function write(text: string, version: string | null): Promise<string> {
    return (await store.swap(key, Buffer.from(text), version)) ?? refuse('refuses a rightful write')
  }
  async function mustFail(version: string | null, fault: string): Promise<void> {
    if ((await store.swap(key, Buffer.from('wrong'), version)) !== null) refuse(fault)
  }
  function refuse(fault: string): never {
    const advice = 'use a store with conditional writes (If-Match and If-None-Match on PUT)'
    throw new GitError('UNSUPPORTED', `'${store.location}' ${fault}; ${advice}`)
  }

  try {
    const first = await write('first', null)
    await mustFail(null, 'overwrites a blob that must not exist')
    await write('second', first)
    await mustFail(first, 'overwrites a blob that has changed')
  } finally {
    await store.delete(key).catch(ignore)
  }
}
