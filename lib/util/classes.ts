import type * as node from 'node:stream'
import streams from 'readable-stream'

// readable-stream's classes under Node's own types, so that our streams fit every API that takes a
// stream and users need no second set of typings.
export const { Duplex, Readable, Writable } = streams as unknown as typeof node
export type Duplex = node.Duplex
export type Readable = node.Readable
export type Writable = node.Writable
export type Transform = node.Transform
