import type { IncomingMessage } from 'node:http'
import { checkLimit, type Limits } from '../../limits.js'

const FIRST_PAUSE_MS = 250

/** Milliseconds to wait before repeat number `count` (from 0), or undefined if none would help. */
export function retryDelay(
  { statusCode, headers }: IncomingMessage,
  count: number,
  limits: Limits,
): number | undefined {
  if (statusCode !== 429 && statusCode !== 503) return undefined
  const value = headers['retry-after'] ?? ''
  const asked = /^\d+(\.\d+)?$/.test(value) ? Number(value) * 1000 : Date.parse(value) - Date.now()
  if (Number.isNaN(asked)) return Math.min(FIRST_PAUSE_MS * 2 ** count, limits.retryAfter)
  checkLimit(
    limits,
    'retryAfter',
    asked,
    `ms to wait, says the Retry-After of an HTTP ${statusCode}`,
  )
  return Math.max(0, asked)
}
