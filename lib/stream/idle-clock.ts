import { GitError } from '../errors.js'

export function checkTimeout(timeout = 0): void {
  if (timeout >= 0) return
  throw new GitError('INVALID_ARGUMENT', "'timeout' must be milliseconds, or 0 for none")
}

/** Fails an exchange in which nothing has moved for `timeout` milliseconds while `isWaiting`. */
export class IdleClock {
  #timer?: NodeJS.Timeout

  constructor(
    timeout: number | undefined,
    isWaiting: () => boolean,
    fail: (error: GitError) => void,
  ) {
    checkTimeout(timeout)
    if (!timeout || timeout === Infinity) return
    const check = (): void => {
      if (!isWaiting()) this.touch()
      else
        fail(
          new GitError(
            'TIMEOUT',
            `the other end was idle for ${timeout} ms; raise 'timeout' if it is only slow`,
          ),
        )
    }
    // A longer delay overflows Node's timers, which then fire at once.
    this.#timer = setTimeout(check, Math.min(timeout, 2 ** 31 - 1))
  }

  touch(): void {
    this.#timer?.refresh()
  }

  stop(): void {
    clearTimeout(this.#timer)
    this.#timer = undefined
  }
}
