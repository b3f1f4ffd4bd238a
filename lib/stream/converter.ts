import { transform } from 'through2'
import { type GitError, toGitError } from '../errors.js'
import { ignore } from './callbacks.js'
import type { Transform } from './classes.js'
import { afterBuffered, watchSources } from './pipes.js'

export interface Conversion<In, Out> {
  /** The side that carries bytes rather than objects, if either does. */
  bytes?: 'in' | 'out'
  /** Pushing null ends the output; what is written after that is dropped. */
  write(item: In, push: (item: Out | null) => void): void
  end?(push: (item: Out | null) => void): void
}

/** A transform from synchronous steps. What a step throws is emitted after all that preceded it. */
export function converter<In, Out>(conversion: Conversion<In, Out>): Transform {
  let ended = false
  const push = (item: Out | null): void => {
    if (!ended) stream.push(item)
    ended ||= item === null
  }
  const fail = (error: GitError): void => afterBuffered(stream, () => stream.destroy(error))
  const step = (action: () => void, callback: () => void): void => {
    try {
      if (!ended) action()
    } catch (error) {
      fail(toGitError(error, 'INVALID_ARGUMENT'))
      return
    }
    callback()
  }
  const stream = transform(
    {
      writableObjectMode: conversion.bytes !== 'in',
      readableObjectMode: conversion.bytes !== 'out',
    },
    (item: In, _encoding: unknown, callback: () => void) =>
      step(() => conversion.write(item, push), callback),
    (callback: () => void) => step(() => conversion.end?.(push), callback),
  ) as unknown as Transform
  const onSourceFailure = (error: GitError): void => {
    if (ended) return
    // Somebody destroyed the source on purpose, so this is an error only for those who listen.
    if (error.code === 'ABORTED') stream.on('error', ignore)
    fail(error)
  }
  watchSources(stream, onSourceFailure, 'CONNECTION_FAILED')
  return stream
}
