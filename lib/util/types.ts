// Node's stream types, with the type of their items. Each is assignable to the type that it extends.
import type { Duplex, Readable, Transform, Writable } from 'node:stream'
import type { GitError } from '../errors.js'

/** Put before Node's own overloads in an intersection, so that these are tried first. */
export interface Listeners<Item> {
  /** Calls `listener` with each item. */
  on(event: 'data', listener: (item: Item) => void): this
  /** Calls `listener` with the error, if the stream fails. */
  on(event: 'error', listener: (error: GitError) => void): this
  /** Calls `listener` with the next item. */
  once(event: 'data', listener: (item: Item) => void): this
  /** Calls `listener` with the error, if the stream fails. */
  once(event: 'error', listener: (error: GitError) => void): this
  /** Calls `listener` with each item. */
  addListener(event: 'data', listener: (item: Item) => void): this
  /** Calls `listener` with the error, if the stream fails. */
  addListener(event: 'error', listener: (error: GitError) => void): this
}

/** The listeners of a stream that has no items to read. */
interface ErrorListeners {
  /** Calls `listener` with the error, if the stream fails. */
  on(event: 'error', listener: (error: GitError) => void): this
  /** Calls `listener` with the error, if the stream fails. */
  once(event: 'error', listener: (error: GitError) => void): this
  /** Calls `listener` with the error, if the stream fails. */
  addListener(event: 'error', listener: (error: GitError) => void): this
}

/** The ways to read items, other than listeners. */
export interface Items<Item> {
  /** Yields the items, for `for await`. */
  [Symbol.asyncIterator](): NodeJS.AsyncIterator<Item>
  /** Yields the items. With `destroyOnReturn: false`, leaving the loop keeps the stream open. */
  iterator(options?: { destroyOnReturn?: boolean }): NodeJS.AsyncIterator<Item>
  /** Reads the stream to its end, and returns all its items. */
  toArray(options?: { signal?: AbortSignal }): Promise<Item[]>
}

/** Node's Readable, with a typed iterator. */
interface ItemReadable<Item> extends Readable {
  /** Yields the items, for `for await`. */
  [Symbol.asyncIterator](): NodeJS.AsyncIterator<Item>
}

/** Node's Duplex, with a typed iterator. */
interface ItemDuplex<Item> extends Duplex {
  /** Yields the items, for `for await`. */
  [Symbol.asyncIterator](): NodeJS.AsyncIterator<Item>
}

/** Node's Transform, with a typed iterator. */
interface ItemTransform<Item> extends Transform {
  /** Yields the items, for `for await`. */
  [Symbol.asyncIterator](): NodeJS.AsyncIterator<Item>
}

/** A Readable that gives `Item`s, and fails with a `GitError`. */
export type ReadableOf<Item> = Listeners<Item> & Items<Item> & ItemReadable<Item>

/** A Duplex that gives `Item`s, and fails with a `GitError`. */
export type DuplexOf<Item> = Listeners<Item> & Items<Item> & ItemDuplex<Item>

/** A Transform that gives `Item`s, and fails with a `GitError`. */
export type TransformOf<Item> = Listeners<Item> & Items<Item> & ItemTransform<Item>

/** A Writable that fails with a `GitError`. */
export type GitWritable = ErrorListeners & Writable

/** A Readable of text: Buffers, or strings after `setEncoding()`. */
export type TextReadable = {
  /** Makes the stream give strings. */
  setEncoding(encoding: BufferEncoding): ReadableOf<string>
} & ReadableOf<Buffer>
