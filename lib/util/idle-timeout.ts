import { GitError } from '../errors.js'

/** A longer delay overflows the timer, which then fires at once. */
const MAX_DELAY = 2 ** 31 - 1

export function checkTimeout(timeout = 0): void {
  if (timeout >= 0) return
  throw new GitError('INVALID_ARGUMENT', "'timeout' must be milliseconds, or 0 for none")
}

/** Calls `fail` if `isWaiting()` holds after `ms` without a `touch()`. */
export class IdleTimeout {
  #timer?: ReturnType<typeof setTimeout>
  #lastActivity = 0
  #keepsAlive = true

  constructor(
    private readonly ms: number = 0,
    private readonly isWaiting: () => boolean,
    private readonly fail: (error: GitError) => void,
  ) {
    checkTimeout(ms)
    if (ms === 0 || ms === Infinity) return
    this.#checkAfter(ms)
    this.touch()
  }

  touch(): void {
    if (this.#timer) this.#lastActivity = performance.now()
  }

  stop(): void {
    clearTimeout(this.#timer)
    this.#timer = undefined
  }

  ref(): void {
    this.#keepsAlive = true
    this.#timer?.ref()
  }

  /** Lets the process exit while the timer runs. */
  unref(): void {
    this.#keepsAlive = false
    this.#timer?.unref()
  }

  #checkAfter(delay: number): void {
    this.#timer = setTimeout(() => this.#check(), Math.min(delay, MAX_DELAY))
    if (!this.#keepsAlive) this.#timer.unref()
  }

  #check(): void {
    if (!this.isWaiting()) this.touch()
    const left = this.#lastActivity + this.ms - performance.now()
    if (left > 0) {
      this.#checkAfter(left)
      return
    }
    const message = `the other end was idle for ${this.ms} ms; raise 'timeout' if it is only slow`
    this.fail(new GitError('TIMEOUT', message))
  }
}
