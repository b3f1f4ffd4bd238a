// What a backend provides to hold refs. Git's rules about them are in the files beside this one.
import type { Limits } from '../../limits.js'
import type { ObjectFormat } from '../../object/id.js'
import type { MaybePromise } from '../../util/maybe-promise.js'
import type { Identity, ObjectStore } from '../repository.js'

/** `peeled` is what an annotated tag leads to, null for any other object, and absent if not stored. */
export type RefValue = { hash: string; peeled?: string | null } | { target: string }

export interface StoredRef {
  name: string
  /** Null hides a value that an older layer holds. */
  value: RefValue | null
}

/** Sorted items in runs, which spares a promise for each of a million refs. */
export type Batches<T> = AsyncIterable<readonly T[]> | Iterable<readonly T[]>

export interface RefView {
  read(name: string): MaybePromise<RefValue | null>
  /** The refs whose names start with `prefix`, in byte order. */
  scan(prefix: string): Batches<StoredRef>
  /** Gives up the files and locks that the view holds. */
  release(): Promise<void> | void
}

export interface RefChange {
  name: string
  /** Null deletes. Absent for a symbolic ref that only logs the move of its target. */
  value?: RefValue | null
  /** The ids that the name led to before and after, and why, for the reflog. */
  from: string | null
  to: string | null
  message: string
}

export interface RefTransaction extends RefView {
  /** Keeps other writers from a ref before it is read, where refs are locked one by one. */
  lock?(name: string): MaybePromise<void>
  /**
   * Stores changes, which are in byte order, and gives the reason for each that failed. A backend
   * without locks gives 'retry' when another writer came first, and all is checked anew.
   */
  commit(
    changes: readonly RefChange[],
    identity?: Identity,
  ): Promise<ReadonlyMap<string, string> | 'retry'>
}

export interface RefStorage {
  view(): Promise<RefView>
  /** Starts to change about `count` refs. */
  begin(count: number): Promise<RefTransaction>
}

export interface RefContext {
  storage: RefStorage
  objects: ObjectStore
  objectFormat: ObjectFormat
  limits: Limits
}

/** Whether each work tree has a ref of this name to itself. */
export function isPerWorkTree(name: string): boolean {
  return /^(?:HEAD$|refs\/(?:bisect|rewritten|worktree)\/)/.test(name)
}
