// The syntax of a revision. See gitrevisions(7), "SPECIFYING REVISIONS".
import { expandName, isRefName, type Ref } from './ref.js'

/** A name, its steps, and a path. */
const REVISION = /^([^~^:]+)([^:]*)(?::(.*))?$/s
const STEP = /^(?:[~^]\d*|\^\{(?:commit|tree|blob|tag|object|)\})$/

export type RevisionStep =
  /** `~N` or `^N`: how many generations to go back, and the index of the parent to follow. */
  | { generations: number; parent: number }
  /** `^{type}`: an object type, 'object' or ''. */
  | { peelTo: string }

export interface Revision {
  /** A ref's name or an id. */
  name: string
  steps: RevisionStep[]
  path?: string
}

/** Returns null for a range, a reflog entry, or any other syntax. */
export function parseRevision(text: string): Revision | null {
  const [, name = '', suffix = '', path] = REVISION.exec(text) ?? []
  const steps = suffix === '' ? [] : suffix.split(/(?=[~^])/)
  if (name === '' || /@\{|\.\./.test(name) || !steps.every((step) => STEP.test(step))) return null
  return { name: name === '@' ? 'HEAD' : name, steps: steps.map(parseStep), path }
}

function parseStep(step: string): RevisionStep {
  if (step.endsWith('}')) return { peelTo: step.slice(2, -1) }
  const count = Number(step.slice(1) || 1)
  if (step.startsWith('~')) return { generations: count, parent: 0 }
  return { generations: Math.min(count, 1), parent: count - 1 }
}

/** The first ref that a short or full name may stand for. */
export async function findRef(
  refs: { get(name: string, signal?: AbortSignal): Promise<Ref | null> },
  name: string,
  signal?: AbortSignal,
): Promise<Ref | null> {
  for (const fullName of expandName(name).filter(isRefName)) {
    const ref = await refs.get(fullName, signal)
    if (ref) return ref
  }
  return null
}
