// Node's stream types, with the type of their items. Each is assignable to the type that it extends.
import type { Duplex, Readable, Transform, Writable } from 'node:stream'
import type { GitError } from '../errors.js'

/** Put before Node's own overloads in an intersection, so that these are tried first. */
export interface Listeners<Item> {
  on(event: 'data', listener: (item: Item) => void): this
  on(event: 'error', listener: (error: GitError) => void): this
  once(event: 'data', listener: (item: Item) => void): this
  once(event: 'error', listener: (error: GitError) => void): this
  addListener(event: 'data', listener: (item: Item) => void): this
  addListener(event: 'error', listener: (error: GitError) => void): this
}

interface ErrorListeners {
  on(event: 'error', listener: (error: GitError) => void): this
  once(event: 'error', listener: (error: GitError) => void): this
  addListener(event: 'error', listener: (error: GitError) => void): this
}

/** The ways to read items, other than listeners. */
export interface Items<Item> {
  [Symbol.asyncIterator](): NodeJS.AsyncIterator<Item>
  iterator(options?: { destroyOnReturn?: boolean }): NodeJS.AsyncIterator<Item>
  toArray(options?: { signal?: AbortSignal }): Promise<Item[]>
}

interface ItemReadable<Item> extends Readable {
  [Symbol.asyncIterator](): NodeJS.AsyncIterator<Item>
}

interface ItemDuplex<Item> extends Duplex {
  [Symbol.asyncIterator](): NodeJS.AsyncIterator<Item>
}

interface ItemTransform<Item> extends Transform {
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
  setEncoding(encoding: BufferEncoding): ReadableOf<string>
} & ReadableOf<Buffer>
