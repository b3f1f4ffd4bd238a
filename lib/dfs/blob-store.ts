/**
 * Storage for named blobs, with slow requests and no locks. Implement it to keep repositories on
 * another service. Every read and listing must see all finished writes. Use one instance per
 * process, because caches are keyed by it.
 */
export interface BlobStore {
  /** The prefix of a key in messages, as in `s3://bucket/`. */
  readonly location: string
  /** Returns a blob, or a range within it, or null if there is no such blob. */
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
  /** Lists the blobs whose keys start with `prefix`, in any order. */
  list(
    prefix: string,
    options?: BlobRequestOptions,
  ): AsyncIterable<ListedBlob> | Iterable<ListedBlob>
  /** Deletes a blob. It succeeds if there is no such blob. */
  delete(key: string, options?: BlobRequestOptions): Promise<void>
  /**
   * Returns an HTTP or HTTPS URL from which a client with no credentials can download a blob, or
   * null if there is none. Only a server with the option `packfileUris` or `lfs.presign` calls it.
   */
  url?(key: string, options: BlobUrlOptions): Promise<string | null> | string | null
}

/** The options of every `BlobStore` method. */
export interface BlobRequestOptions {
  /** Cancels the request. A store may ignore it. */
  signal?: AbortSignal
}

/** The options of `BlobStore.put`. */
export interface BlobPutOptions extends BlobRequestOptions {
  /** The length of the content in bytes, if it is known. */
  size?: number
}

/** The options of `BlobStore.url`. */
export interface BlobUrlOptions extends BlobRequestOptions {
  /** Milliseconds after which the URL should stop working. */
  lifetime: number
}

/** A part of a blob. */
export interface BlobRange {
  /** The position of the first byte. */
  offset: number
  /** The number of bytes. */
  length: number
}

/** The result of `BlobStore.get`. */
export interface StoredBlob {
  /** The content, or the requested range of it. */
  data: Buffer
  /** Differs whenever the content does, as an ETag. */
  version: string
}

/** An item of `BlobStore.list`. */
export interface ListedBlob {
  /** The whole key, including the prefix. */
  key: string
  /** When it was written, in milliseconds by the store's own clock. */
  time: number
}
