/**
 * Named blobs, where a request is slow and there are no locks. Every later read and listing must
 * see what a finished write has stored. Keep one store for a process: caches are keyed by it.
 */
export interface BlobStore {
  /** The prefix of a key in messages, as in `s3://bucket/`. */
  readonly location: string
  /** A blob, or a range within it. Null if there is none. */
  get(key: string, range?: BlobRange, options?: BlobRequestOptions): Promise<StoredBlob | null>
  /** Stores a blob of any size, whole or not at all. */
  put(
    key: string,
    content: AsyncIterable<Buffer> | Iterable<Buffer>,
    options?: BlobPutOptions,
  ): Promise<void>
  /**
   * Stores `data` only if the blob is still at `version`, or for null only if there is none. Returns
   * the new version, or null if the write was refused and certainly not stored. Throws if unsure.
   */
  swap(
    key: string,
    data: Buffer,
    version: string | null,
    options?: BlobRequestOptions,
  ): Promise<string | null>
  /** The blobs whose keys start with `prefix`, in any order. */
  list(
    prefix: string,
    options?: BlobRequestOptions,
  ): AsyncIterable<ListedBlob> | Iterable<ListedBlob>
  /** It is no error if there is no such blob. */
  delete(key: string, options?: BlobRequestOptions): Promise<void>
}

export interface BlobRequestOptions {
  /** Cancels the request. A store may ignore it. */
  signal?: AbortSignal
}

export interface BlobPutOptions extends BlobRequestOptions {
  /** The length of the content in bytes, if it is known. */
  size?: number
}

export interface BlobRange {
  offset: number
  length: number
}

export interface StoredBlob {
  data: Buffer
  /** Differs whenever the content does, as an ETag. */
  version: string
}

export interface ListedBlob {
  key: string
  /** When it was written, in milliseconds by the store's own clock. */
  time: number
}
