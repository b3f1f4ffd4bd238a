import type * as node from 'node:stream'
import streams from 'readable-stream'

/**
 * readable-stream's classes under Node's own types, so that our streams fit every API that takes a
 * stream and users need no second set of typings.
 */
export const { Duplex, Readable, Writable } = streams as unknown as typeof node
/** The Duplex of `node:stream`. */
export type Duplex = node.Duplex
/** The Readable of `node:stream`. */
export type Readable = node.Readable
/** The Writable of `node:stream`. */
export type Writable = node.Writable
/** The Transform of `node:stream`. */
export type Transform = node.Transform
