import { GitError } from '../errors.js'
import type { GitObject, ObjectFormat, ObjectType } from '../object/id.js'
import type { Command, Ref, Status } from '../object/ref.js'
import type { PackIndex } from '../pack/idx.js'
import type { PackReader } from '../pack/read/reader.js'
import type { Readable } from '../util/classes.js'

/** Objects, refs and config, wherever they are stored. Ids are lower-case hex. */
export interface Repository {
  readonly objectFormat: ObjectFormat
  readonly objects: ObjectStore
  readonly refs: RefStore
  readonly config: Config
  /** The git directory of a repository on disk. */
  readonly path?: string
  /** @internal Where a repository on disk has its hooks and config: not `path` in a linked work tree. */
  readonly commonDir?: string
  /** The commits whose parents this repository lacks on purpose. */
  shallow(): Promise<ReadonlySet<string>>
  /** Starts a write whose objects nobody else sees until it commits. */
  quarantine(): Promise<Quarantine>
  /** Releases open files. */
  close(): Promise<void>
}

/** A view of a repository that also holds new objects. Closing it uncommitted discards them. */
export interface Quarantine extends Repository {
  /**
   * Makes the objects and the shallow boundary durable, and only then moves the refs. If there are
   * commands and all are refused, nothing is stored.
   */
  commit(commands?: readonly Command[], options?: CommitOptions): Promise<Status[]>
  /** @internal On disk, the variables with which git can read the new objects before they commit. */
  readonly environment?: Readonly<Record<string, string>>
}

export interface CommitOptions extends UpdateOptions {
  /** Commits that join the shallow boundary. */
  shallow?: readonly string[]
  /** Commits that leave it. */
  unshallow?: readonly string[]
}

export interface ObjectStore {
  has(id: string): Promise<boolean>
  /** An object's type and size, without its content. */
  info(id: string): Promise<{ type: ObjectType; size: number } | null>
  /** The data may be shared with a cache: copy it before changing it. */
  read(id: string): Promise<GitObject | null>
  /** An object's content, for blobs too large to hold. */
  stream(id: string): Promise<Readable | null>
  /** Stores one object and gives its id. */
  write(object: GitObject): Promise<string>
  /** @internal Room for a pack that is about to arrive. */
  createPack(): Promise<IncomingPack>
  /**
   * @internal The packs as of now; the same array until they change. One stays readable, even if
   * `git gc` deletes it, while its reader is referred to and the repository is open.
   */
  packs(): Promise<readonly StoredPack[]>
  /** @internal The commit-graph file, or the files of its chain from the base up. */
  commitGraph?(): Promise<readonly Buffer[]>
}

/** @internal On disk, one object for all who open the repository: a good key for a WeakMap. */
export interface StoredPack {
  readonly reader: PackReader
  /** Whether a remote has promised the objects that this pack's objects name. */
  readonly promisor: boolean
  /** Reads the reachability bitmap that lies beside the pack. */
  bitmap(): Promise<Buffer | null>
}

/** @internal A local file that becomes one of the store's packs, or is removed. */
export interface IncomingPack {
  /** Where to write the pack. The file does not exist yet. */
  readonly path: string
  /** Those ids of the arriving pack that the store holds already. */
  existingIds(index: PackIndex): Promise<string[]>
  /** Syncs the pack and makes it readable. `kept` says whether this call made its `.keep` file. */
  commit(pack: NewPack): Promise<{ kept: boolean }>
  discard(): Promise<void>
}

/** @internal */
export interface NewPack {
  /** The pack's trailer, which names it. */
  checksum: string
  index: Buffer
  /** The content of its `.keep` file, if it is to have one. */
  keep?: string
  /** The same for `.promisor`. */
  promisor?: string
}

export interface RefStore {
  /** A ref by its full name, followed if symbolic. Null if it, or its target, does not exist. */
  get(name: string): Promise<Ref | null>
  /** The name at the end of a symbolic ref's chain, even an unborn branch. Null for other refs. */
  target(name: string): Promise<string | null>
  /** @internal The `target` of each symbolic ref that starts with one of `prefixes`. */
  targets?(prefixes: readonly string[]): Promise<ReadonlyMap<string, string>>
  /** The refs under `refs/`, in byte order: all, or those that start with one of `prefixes`. */
  list(prefixes?: readonly string[]): AsyncIterable<Ref>
  /**
   * Compares and swaps, giving a status for each command in order. A command without `from` is
   * unconditional. A command on a symbolic ref moves its target.
   */
  update(commands: readonly Command[], options?: UpdateOptions): Promise<Status[]>
  /** Makes `name` a symbolic ref to `target`. */
  link(name: string, target: string): Promise<void>
  /** Makes HEAD hold an id rather than name a branch. */
  detachHead(id: string): Promise<void>
  /** The branches that a work tree has checked out. */
  checkedOut(): Promise<ReadonlySet<string>>
}

export interface UpdateOptions {
  /** All commands succeed, or none does. */
  atomic?: boolean
  /** For the reflog. */
  message?: string | ((command: Command) => string)
  identity?: Identity
  /** @internal Nobody else writes to the repository yet, so its refs need no lock each. */
  isOnlyWriter?: boolean
}

export interface Identity {
  name: string
  email: string
}

/** Git's settings. Keys are `section.name` or `section.subsection.name`; the last value wins. */
export interface Config {
  get(key: string): string | undefined
  getAll(key: string): string[]
  getBoolean(key: string): boolean | undefined
  /** An integer, with git's k, m and g suffixes. */
  getNumber(key: string): number | undefined
  /** Every setting in the order read. Section and name are in lower case; a bare key's value is null. */
  entries(): readonly { key: string; value: string | null }[]
  /** Replaces keys' values in the repository's own config, in one write. An empty array unsets. */
  set(values: Readonly<Record<string, string | readonly string[]>>): Promise<void>
}

/** @internal A path, or a promise that was not awaited, is an easy thing to pass in its place. */
export function checkRepository(repo: Repository): void {
  if ((repo as Partial<Repository> | undefined)?.objects) return
  throw new GitError('INVALID_ARGUMENT', "expected a repository; pass 'await openRepository(dir)'")
}
