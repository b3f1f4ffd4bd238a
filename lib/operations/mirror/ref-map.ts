// Compares the refs of two remotes under refspecs. See git-fetch(1), "OPTIONS", under <refspec>.
import { refFinder } from '../../client/wants.js'
import { GitError } from '../../errors.js'
import { type Command, isRefName, isWellFormedName, type Ref } from '../../object/ref.js'
import type { Advertisement } from '../../protocol/advertisement.js'
import { refspecsForBatches } from '../batches/options.js'
import { pruneRefusal } from '../ref-result.js'
import { isExcluded, isStale, mapRefName, parseRefspec, type Refspec } from '../refspec.js'
import type { MirrorOptions, MirrorResult } from './options.js'

export type Change = Required<Command> & Pick<MirrorResult, 'source'>

export interface RefDifferences {
  /** Deletions come first, because `a/b` cannot be created while `a` exists. */
  changes: Change[]
  /** Deletions that are not safe to send. */
  refused: MirrorResult[]
  /** The destination's name for the branch that the source's HEAD names, if that is mirrored. */
  head?: string
  /** Set if `changes` has been reduced to that branch, so that another transfer must follow. */
  isHeadOnly?: boolean
}

const DEFAULT_REFSPECS = ['refs/heads/*', 'refs/tags/*']

export function mirrorRefspecs(options: MirrorOptions): Refspec[] {
  const given = [...(options.refspecs ?? [])].map(parseMirrorRefspec)
  const defaults = given.every(({ negative }) => negative) ? DEFAULT_REFSPECS : []
  return [...given, ...defaults.map(parseMirrorRefspec), ...refspecsForBatches(options)]
}

/** As in a push, a source alone keeps its name. As in a fetch, a source is a ref, not a revision. */
function parseMirrorRefspec(text: string): Refspec {
  if (typeof text !== 'string')
    throw new GitError('INVALID_ARGUMENT', "each item of 'refspecs' must be a string")
  const refspec = parseRefspec(text, 'push')
  const { source, destination, isGlob, negative } = refspec
  const invalid = (advice: string): GitError =>
    new GitError('INVALID_ARGUMENT', `invalid refspec '${text}'; ${advice}`)
  if (!isWellFormedName(source.replace('*', 'x'))) throw invalid('its source must be a ref')
  // Git accepts `^wip`, which then matches nothing, so that the ref is copied after all.
  const isFull = source.startsWith('refs/') && (destination || source).startsWith('refs/')
  if ((isGlob || negative) && !isFull) throw invalid("write full names, which start with 'refs/'")
  return refspec
}

export function compareRefs(
  refspecs: readonly Refspec[],
  source: { refs: readonly Ref[]; server: Advertisement },
  destinationRefs: readonly Ref[],
  prune = false,
): RefDifferences {
  const mapped = mapRefs(refspecs, source.refs)
  const current = new Map(destinationRefs.map(({ name, hash }) => [name, hash]))
  const updates: Change[] = []
  for (const [name, ref] of mapped) {
    const from = current.get(name) ?? null
    if (from === ref.hash) continue
    updates.push({ name, from, to: ref.hash, ...(ref.name !== name && { source: ref.name }) })
  }

  // A ref whose source exists is in `mapped`.
  const deletions = (prune ? destinationRefs : [])
    .filter(({ name }) => !mapped.has(name) && isStale(refspecs, name, () => false))
    .map(({ name, hash }) => ({ name, from: hash, to: null }))
  const reason = pruneRefusal(source.server)
  return {
    changes: reason ? updates : [...deletions, ...updates],
    refused: reason ? deletions.map((deletion) => ({ ...deletion, ok: false, reason })) : [],
    head: mapHead(refspecs, source.refs, source.server),
  }
}

/** Returns the source's ref for each name at the destination. */
function mapRefs(refspecs: readonly Refspec[], refs: readonly Ref[]): Map<string, Ref> {
  const mapped = new Map<string, Ref>()
  function add(name: string | undefined, ref: Ref): void {
    if (!name || !isRefName(name) || isExcluded(refspecs, ref.name)) return
    const other = mapped.get(name) ?? ref
    if (other.hash !== ref.hash) {
      throw new GitError(
        'INVALID_ARGUMENT',
        `${name} would receive both ${other.name} and ${ref.name}; leave one out`,
      )
    }
    mapped.set(name, other)
  }

  const positive = refspecs.filter(({ negative }) => !negative)
  const globs = positive.filter(({ isGlob }) => isGlob)
  for (const ref of refs) {
    for (const { source, destination } of globs)
      add(mapRefName(ref.name, source, destination || source), ref)
  }
  const find = refFinder(refs)
  for (const { source, destination } of positive.filter(({ isGlob }) => !isGlob)) {
    const ref = find(source)
    if (!ref)
      throw new GitError('NOT_FOUND', `it has no ref '${source}'; list its refs to see what it has`)
    add(fullDestination(ref, destination), ref)
  }
  return mapped
}

/** A short destination is a branch if its source is one, and a tag if its source is one. */
function fullDestination({ name, target }: Ref, destination: string): string {
  const source = name === 'HEAD' ? (target ?? name) : name
  const prefix = /^refs\/(heads|tags)\//.exec(source)?.[0] ?? ''
  const isShort = destination !== '' && !destination.startsWith('refs/')
  const full = isShort ? prefix + destination : destination || source
  if (full.startsWith('refs/')) return full
  throw new GitError(
    'INVALID_ARGUMENT',
    `cannot tell where to put ${name}; give a full destination: ${name}:refs/heads/<name>`,
  )
}

function mapHead(
  refspecs: readonly Refspec[],
  refs: readonly Ref[],
  { unborn }: Advertisement,
): string | undefined {
  const target = refs.find(({ name }) => name === 'HEAD')?.target ?? unborn
  if (!target || isExcluded(refspecs, target)) return undefined
  const find = refFinder(refs)
  const names = refspecs.flatMap(({ source, destination, isGlob, negative }) => {
    if (negative) return []
    if (isGlob) return mapRefName(target, source, destination || source) ?? []
    const ref = find(source)
    return ref && (ref.target ?? ref.name) === target ? fullDestination(ref, destination) : []
  })
  return names.find((name) => name.startsWith('refs/heads/') && isRefName(name))
}

/** The changes in the order to send. A host with no HEAD yet takes the first branch that it gets. */
export function commandsFor({ changes, head }: RefDifferences): Change[] {
  const rank = ({ name, to }: Change): number => (to === null ? 0 : name === head ? 1 : 2)
  return changes.toSorted((a, b) => rank(a) - rank(b))
}

/**
 * Some hosts prefer `main` or `master` to the first branch. If that would give a destination with no
 * branches the wrong HEAD, returns the change that must be pushed alone, before the others.
 */
export function headToSendAlone(
  { changes, head }: RefDifferences,
  destinationRefs: readonly Ref[],
): Change | undefined {
  if (destinationRefs.some(({ name }) => name.startsWith('refs/heads/'))) return undefined
  const find = (wanted?: string): Change | undefined => changes.find(({ name }) => name === wanted)
  const preferred = find('refs/heads/main') ?? find('refs/heads/master')
  return preferred && preferred.name !== head ? find(head) : undefined
}
