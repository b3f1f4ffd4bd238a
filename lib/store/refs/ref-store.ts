import { GitError } from '../../errors.js'
import { isRefName, type Ref } from '../../object/ref.js'
import { checkArgument } from '../../util/check-options.js'
import { bisect, sortAsync } from '../../util/sort.js'
import { compareText } from '../../util/text.js'
import { TimeSlicer } from '../../util/time-slicer.js'
import type { RefStore } from '../repository.js'
import { NameConflicts } from './conflicts.js'
import {
  NO_SYMREFS,
  peelObject,
  resolveAndRelease,
  type ResolvedRef,
  resolveRef,
} from './resolve.js'
import { flattenBatches } from './sorted-batches.js'
import type { RefContext, RefValue, RefView, StoredRef } from './storage.js'
import { updateRefs } from './update.js'

/** With more prefixes than this, one pass over all refs is faster than a seek for each. */
const MAX_SEEKS = 256

/** Returns a RefStore that applies git's rules to any RefStorage. */
export function createRefStore(
  context: RefContext,
  checkedOut: RefStore['checkedOut'] = () => Promise.resolve(new Set()),
): RefStore {
  const { storage, objects, limits } = context
  const follow = async (view: RefView, name: string): Promise<ResolvedRef> =>
    resolveRef(name, (next) => view.read(next), limits)

  async function lookUp(name: string): Promise<ResolvedRef> {
    checkArgument("a ref's name", name, 'string')
    if (!isRefName(name)) return { name, value: null, symrefs: NO_SYMREFS }
    return resolveAndRelease(await storage.view(), name, limits)
  }

  async function toRef({ name, value, symrefs }: ResolvedRef): Promise<Ref | null> {
    if (!value) return null
    const { hash, peeled } = value
    const isKnown = peeled !== undefined || name.startsWith('refs/heads/')
    const commit = (isKnown ? peeled : (await peelObject(context, hash))?.value.peeled) ?? null
    return symrefs.length > 0
      ? { name: symrefs[0], hash, commit, target: name }
      : { name, hash, commit }
  }

  async function* list(prefixes: readonly string[]): AsyncGenerator<Ref[]> {
    checkArgument('the prefixes', prefixes, 'list')
    const slicer = new TimeSlicer()
    const view = await storage.view()
    try {
      for await (const batch of scanAll(view, prefixes)) {
        const refs: Ref[] = []
        for (const { name, value } of batch) {
          if (!value || !isRefName(name)) continue
          if ('hash' in value && value.peeled !== undefined) {
            refs.push({ name, hash: value.hash, commit: value.peeled })
            continue
          }
          const found =
            'hash' in value
              ? { name, value, symrefs: NO_SYMREFS }
              : await follow(view, name).catch(nullIfBroken)
          const ref = found && (await toRef(found))
          // Peeling reads objects, which is slow, so yield now in case the caller stops here.
          if (ref) yield [...refs.splice(0), ref]
          if (slicer.due) await slicer.yield()
        }
        yield refs
        if (slicer.due) await slicer.yield()
      }
    } finally {
      await view.release()
    }
  }

  async function targets(prefixes: readonly string[]): Promise<Map<string, string>> {
    const found = new Map<string, string>()
    if (prefixes.length === 0) return found
    const slicer = new TimeSlicer()
    const view = await storage.view()
    try {
      for await (const batch of scanAll(view, prefixes)) {
        for (const { name, value } of batch) {
          const end = value && 'target' in value && (await follow(view, name).catch(nullIfBroken))
          if (end) found.set(name, end.name)
        }
        if (slicer.due) await slicer.yield()
      }
    } finally {
      await view.release()
    }
    return found
  }

  /** Replaces a ref itself, even if it is symbolic. */
  async function replace(name: string, value: RefValue): Promise<void> {
    const transaction = await storage.begin(1)
    const idOf = async (start: string): Promise<string | null> =>
      (await follow(transaction, start).catch(nullIfBroken))?.value?.hash ?? null
    let failures
    try {
      await transaction.lock?.(name)
      const conflict = await new NameConflicts(transaction).claim(name)
      if (conflict) throw new GitError('EXISTS', conflict)
      const [from, to] = [await idOf(name), 'hash' in value ? value.hash : await idOf(value.target)]
      failures = await transaction.commit([{ name, value, from, to, message: '' }])
    } finally {
      await transaction.release()
    }
    if (failures === 'retry') return replace(name, value)
    for (const reason of failures.values()) throw new GitError('IO_ERROR', reason)
  }

  return {
    get: async (name) => toRef(await lookUp(name)),
    list: (prefixes = ['refs/']) => flattenBatches(list(prefixes)),
    targets,
    checkedOut,
    update: (commands, options) => updateRefs(context, commands, options),

    async target(name) {
      const end = await lookUp(name)
      return end.symrefs.length > 0 ? end.name : null
    },

    async link(name, target) {
      if (!isRefName(name) || !isRefName(target) || target === 'HEAD' || target === name) {
        const problem = `'${name}' cannot be a symbolic ref to '${target}'`
        throw new GitError('INVALID_ARGUMENT', `${problem}; use full names, as in refs/heads/main`)
      }
      await replace(name, { target })
    },

    async detachHead(id) {
      const hash = id.toLowerCase()
      if ((await objects.info(hash))?.type !== 'commit') {
        throw new GitError('MISSING_OBJECT', `HEAD cannot hold ${id}: there is no such commit`)
      }
      await replace('HEAD', { hash, peeled: null })
    },
  }
}

/** Treats a symbolic ref that loops, or has an invalid target, as dangling. */
function nullIfBroken(error: unknown): null {
  const code = error instanceof GitError && error.code
  if (code === 'LIMIT_EXCEEDED' || code === 'CORRUPT_REPOSITORY') return null
  throw error
}

async function* scanAll(
  view: RefView,
  wanted: readonly string[],
): AsyncIterable<readonly StoredRef[]> {
  const prefixes: string[] = []
  for (const prefix of await sortAsync(wanted, compareText)) {
    const covering = prefixes.at(-1)
    if (covering !== undefined && prefix.startsWith(covering)) continue
    if (prefix.startsWith('refs/')) prefixes.push(prefix)
    else if ('refs/'.startsWith(prefix) && !covering) prefixes.push('refs/')
  }
  if (prefixes.length <= MAX_SEEKS) {
    for (const prefix of prefixes) yield* view.scan(prefix)
    return
  }
  for await (const batch of view.scan('refs/')) {
    yield batch.filter(({ name }) => {
      const after = bisect(prefixes.length, (index) => compareText(prefixes[index], name) <= 0)
      return after > 0 && name.startsWith(prefixes[after - 1])
    })
  }
}
