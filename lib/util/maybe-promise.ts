/**
 * A value that is usually available at once. `await` takes either form; a hot loop saves the promise with
 * `isPromise(found) ? await found : found`.
 */
export type MaybePromise<T> = T | Promise<T>

/** Unlike `instanceof`, this holds for another realm's promises too, such as Node's own under Jest. */
export function isPromise<T>(value: MaybePromise<T>): value is Promise<T> {
  return typeof (value as Partial<Promise<T>> | null | undefined)?.then === 'function'
}

/** Like an async function that `yield`s where it would `await`, but makes no promise until then. */
export type MaybeAsyncSteps<T> = Generator<Promise<unknown>, T, unknown>

/** Runs steps synchronously until the first promise. A failure before that throws; a later one rejects. */
export function runSteps<T>(steps: MaybeAsyncSteps<T>): MaybePromise<T> {
  const step = steps.next()
  return step.done ? step.value : finish(steps, step.value)
}

async function finish<T>(steps: MaybeAsyncSteps<T>, first: Promise<unknown>): Promise<T> {
  for (let waiting = first; ;) {
    const step = steps.next(await waiting)
    if (step.done) return step.value
    waiting = step.value
  }
}

/** The `await` of steps: `const value = yield* awaitStep(maybePromise)`. */
export function* awaitStep<T>(value: MaybePromise<T>): MaybeAsyncSteps<T> {
  return isPromise(value) ? ((yield value) as T) : value
}

/** Like `then`, but synchronous if the value is not a promise. */
export function andThen<T, U>(
  value: MaybePromise<T>,
  next: (value: T) => MaybePromise<U>,
): MaybePromise<U> {
  return isPromise(value) ? value.then(next) : next(value)
}

/** Like `catch`, but synchronous if `attempt` is. */
export function orElse<T>(
  attempt: () => MaybePromise<T>,
  recover: (error: unknown) => MaybePromise<T>,
): MaybePromise<T> {
  try {
    const value = attempt()
    return isPromise(value) ? value.catch(recover) : value
  } catch (error) {
    return recover(error)
  }
}
