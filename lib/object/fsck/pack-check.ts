import { idLength, type ObjectFormat } from '../id.js'
import { describeProblem, fsckError, type FsckPolicy, severityOf } from './policy.js'
import { type FsckProblem, problemNames } from './problems.js'

/** The state of fsck for one pack. Each thread has a copy, and they share the arrays' memory. */
export interface PackCheck {
  policy: FsckPolicy
  /** The id of the stored object that is being appended to a thin pack. As in git, it is exempt. */
  storedBase: Uint8Array
  /** One element: the number of warnings, including those that did not fit in `warnings`. */
  warningCount: Uint32Array
  /** For each warning, the problem's index in `problemNames`, and then the object's id. */
  warnings: Uint8Array
}

export function createPackCheck(
  policy: FsckPolicy,
  format: ObjectFormat,
  maxWarnings: number,
): PackCheck {
  return {
    policy,
    storedBase: new Uint8Array(new SharedArrayBuffer(idLength(format))),
    warningCount: new Uint32Array(new SharedArrayBuffer(Uint32Array.BYTES_PER_ELEMENT)),
    warnings: new Uint8Array(new SharedArrayBuffer(maxWarnings * (1 + idLength(format)))),
  }
}

/** Applies the policy to an object's problems: records the warnings, and throws for an error. */
export function applyPolicy(
  check: PackCheck,
  kind: string,
  id: Buffer,
  problems: Iterable<FsckProblem>,
): void {
  const hex = id.toString('hex')
  for (const problem of problems) {
    const severity = severityOf(check.policy, problem, hex)
    if (severity === 'error') throw fsckError(check.policy, `${kind} ${hex}`, problem)
    if (severity === 'ignore') continue
    const at = Atomics.add(check.warningCount, 0, 1) * (1 + id.length)
    if (at < check.warnings.length) check.warnings.set([problemNames.indexOf(problem), ...id], at)
  }
}

/** The recorded warnings, as text. Call it once the threads have finished. */
export function* listWarnings({
  storedBase,
  warningCount,
  warnings,
}: PackCheck): Generator<string> {
  const size = 1 + storedBase.length
  const recorded = Math.min(warningCount[0], warnings.length / size)
  for (let at = 0; at < recorded * size; at += size) {
    const id = Buffer.from(warnings.subarray(at + 1, at + size)).toString('hex')
    yield describeProblem(`object ${id}`, problemNames[warnings[at]])
  }
  const rest = warningCount[0] - recorded
  if (rest > 0) yield `${rest} more warnings about objects are not shown`
}
