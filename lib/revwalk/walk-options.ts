import type { LimitOptions } from '../limits.js'

/** What every walk takes. */
export interface WalkOptions extends LimitOptions {
  signal?: AbortSignal
}
