import { InvalidArgumentError } from 'commander'
import { integerOf } from '../store/config/config.js'
import { decodeTextFile } from '../util/text.js'

/** Collects the values of an option that may be repeated. */
export function repeated(value: string, previous: string[] = []): string[] {
  return [...previous, value]
}

export function wholeNumber(value: string): number {
  if (/^\d+$/.test(value)) return Number(value)
  throw new InvalidArgumentError('It must be a whole number.')
}

export function positiveNumber(value: string): number {
  if (wholeNumber(value) > 0) return Number(value)
  throw new InvalidArgumentError('It must be a positive number.')
}

/** A number of bytes, written as in git's config. */
export function byteSize(value: string): number {
  const size = integerOf(value) ?? 0
  if (size > 0 && Number.isSafeInteger(size)) return size
  throw new InvalidArgumentError('It must be a size in bytes, as in 2g, 1500m or 800k.')
}

/**
 * Splits a list into lines. Ignores a byte-order mark, surrounding spaces, blank lines and
 * comments.
 */
export function listLines(bytes: Buffer): string[] {
  return decodeTextFile(bytes)
    .split('\n')
    .map((line) => line.replace(/^[ \t]+|[ \t]+$/g, ''))
    .filter((line) => line !== '' && !line.startsWith('#'))
}

/** Among refspecs, `tag v1` is short for `refs/tags/v1:refs/tags/v1`. */
export function expandTags(words: readonly string[], isPush = false): string[] {
  const refspecs: string[] = []
  for (let at = 0; at < words.length; at++) {
    const tag = words[at] === 'tag' && at + 1 < words.length && `refs/tags/${words[++at]}`
    refspecs.push(!tag ? words[at] : isPush ? tag : `${tag}:${tag}`)
  }
  return refspecs
}
