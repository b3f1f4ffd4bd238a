// A few bytes of deflated data, or of a delta, can expand to gigabytes. Real packs expand far less.
import { checkLimit, type Limits } from '../limits.js'

/** More bytes than this take too long to inflate in one turn of the event loop. */
export const MAX_SYNC_INFLATE = 1024 * 1024

/** A smaller download counts as this large, so objects up to this size need no check. */
export const OBJECT_ALLOWANCE = 512 * 1024
const PACK_ALLOWANCE = 4 * 1024

/** Call before holding an object whole. `received` is the size of the pack or file it came in. */
export function checkObjectExpansion(limits: Limits, size: number, received: number): void {
  const times = size / Math.max(received, OBJECT_ALLOWANCE)
  checkLimit(limits, 'objectExpansion', times, 'times the bytes received, in one object')
}

/** `resultBytes` is the size of all the results of a pack's deltas so far. */
export function checkPackExpansion(limits: Limits, resultBytes: number, received: number): void {
  const times = resultBytes / Math.max(received, PACK_ALLOWANCE)
  checkLimit(limits, 'packExpansion', times, "times the bytes received, in a pack's deltas")
}

export function checkBufferedSize(limits: Limits, size: number): void {
  checkLimit(limits, 'bufferedObjectBytes', size, 'bytes in an object that is held whole')
}
