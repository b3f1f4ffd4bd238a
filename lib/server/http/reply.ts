import type { GitErrorCode } from '../../errors.js'
import type { Writable } from '../../util/classes.js'

/** @internal What the server needs of a response. */
export interface HttpReply {
  /** It closes without finishing if the client leaves. */
  readonly body: Writable
  isHeadSent(): boolean
  /** The head is sent with the first bytes of the body. */
  setHead(status: number, headers: Record<string, string>): void
}

/** @internal */
export const statusByErrorCode: Partial<Record<GitErrorCode, number>> = {
  PROTOCOL_ERROR: 400,
  AUTH_FAILED: 401,
  REJECTED: 403,
  NOT_FOUND: 404,
  TIMEOUT: 408,
  LIMIT_EXCEEDED: 413,
  BUSY: 503,
}

/** @internal */
export const headersByStatus: Partial<Record<number, Record<string, string>>> = {
  401: { 'www-authenticate': 'Basic realm="git", charset="UTF-8"' },
  503: { 'retry-after': '5' },
}
