/** @internal A large file that Git LFS keeps outside git's objects. */
export interface LfsObject {
  /** The SHA-256 of its content, in lower-case hex. */
  oid: string
  size: number
}

/** @internal */
export interface LfsReadOptions {
  /** The bytes from `start` up to, but not including, `end`. The default is all. Only our server sets them. */
  start?: number
  end?: number
  signal?: AbortSignal
}

/**
 * @internal The LFS objects of one repository: on disk, in a blob store or on a server. A store
 * does not check content, so pass what is read or written through `verified`.
 */
export interface LfsStore {
  /** For messages. */
  readonly location: string
  /** Returns those of up to 100 objects that it lacks. One with another size counts as missing. */
  missing(objects: readonly LfsObject[], signal?: AbortSignal): Promise<LfsObject[]>
  read(object: LfsObject, options?: LfsReadOptions): AsyncIterable<Buffer>
  /** Stores an object whole, or not at all. A retry calls `open` again. */
  write(object: LfsObject, open: () => AsyncIterable<Buffer>, signal?: AbortSignal): Promise<void>
  /** Returns a URL from which anyone can download an object for `lifetime` ms, if there is one. */
  url?(object: LfsObject, lifetime: number): Promise<string | null>
  /** Releases its connections. */
  close?(): void
}

/** @internal A repository that is not on disk, and has LFS objects. Use it through `lfsStoreOf`. */
export interface LfsStoreOwner {
  /** A remote calls `readLfsConfig` to find its endpoint. The repository closes the store. */
  readonly lfsStore: (readLfsConfig?: () => Promise<string>) => Promise<LfsStore>
}
