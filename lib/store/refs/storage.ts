// What a backend provides to hold refs. Git's rules about them are in the files beside this one.
import type { Limits } from '../../limits.js'
import type { ObjectFormat } from '../../object/id.js'
import type { MaybePromise } from '../../util/maybe-promise.js'
import type { Identity, ObjectStore } from '../repository.js'

/**
 * `peeled` is an annotated tag's final target, null for any other object, and absent if not stored.
 */
export type RefValue = { hash: string; peeled?: string | null } | { target: string }

export interface StoredRef {
  name: string
  /** Null hides a value that an older layer holds. */
  value: RefValue | null
}

/** Sorted items in arrays, which avoids a promise for each of a million refs. */
export type Batches<T> = AsyncIterable<readonly T[]> | Iterable<readonly T[]>

export interface RefView {
  read(name: string): MaybePromise<RefValue | null>
  /** The refs whose names start with `prefix`, in byte order. */
  scan(prefix: string): Batches<StoredRef>
  /** Releases the view's files and locks. */
  release(): Promise<void> | void
}

export interface RefChange {
  name: string
  /** Null deletes. Absent for a symbolic ref that only logs the move of its target. */
  value?: RefValue | null
  /** For the reflog: the ids that the name resolved to before and after. */
  from: string | null
  to: string | null
  message: string
}

export interface RefTransaction extends RefView {
  /** Locks a ref before it is read. Only backends that lock refs one by one have it. */
  lock?(name: string): MaybePromise<void>
  /**
   * Stores changes, which are in byte order, and returns the reason for each that failed. A backend
   * without locks returns 'retry' if another writer committed first, and the caller repeats its
   * checks.
   */
  commit(
    changes: readonly RefChange[],
    identity?: Identity,
  ): Promise<ReadonlyMap<string, string> | 'retry'>
}

export interface RefStorage {
  view(): Promise<RefView>
  /** Starts a transaction that will change about `count` refs. */
  begin(count: number): Promise<RefTransaction>
}

export interface RefContext {
  storage: RefStorage
  objects: ObjectStore
  objectFormat: ObjectFormat
  limits: Limits
}

/** Whether each work tree has its own ref of this name. See git-worktree(1), "REFS". */
export function isPerWorkTree(name: string): boolean {
  return /^(?:HEAD$|refs\/(?:bisect|rewritten|worktree)\/)/.test(name)
}
