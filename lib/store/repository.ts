import { GitError } from '../errors.js'
import type { GitObject, ObjectFormat, ObjectType } from '../object/id.js'
import type { Command, Ref, Status } from '../object/ref.js'
import type { PackIndex } from '../pack/idx.js'
import type { PackReader } from '../pack/read/reader.js'
import type { Readable } from '../util/classes.js'
import type { Config } from './config/types.js'
import type { Maintainer, UpkeepState } from './maintenance.js'
import type { ObjectCopies } from './object-copies.js'
import type { Prefetch } from './prefetch.js'

export type { Config }

/**
 * Objects, refs and config, wherever they are stored. Ids are lower-case hex. Get one from
 * `openRepository`, `initRepository` or git-duplex/dfs. You may wrap it, but not write one from
 * scratch: to store repositories somewhere new, implement a `BlobStore`. Any method that reads or
 * writes storage can throw `IO_ERROR` or `CORRUPT_REPOSITORY`.
 */
export interface Repository {
  /** The hash function of the object ids. */
  readonly objectFormat: ObjectFormat
  /** Reads and writes objects by id. */
  readonly objects: ObjectStore
  /** Reads and updates refs. */
  readonly refs: RefStore
  /** Reads and writes git's settings. */
  readonly config: Config
  /** The git directory of a repository on disk. */
  readonly path?: string
  /** @internal The folder with the hooks and config. Differs from `path` in a linked work tree. */
  readonly commonDir?: string
  /**
   * Returns the shallow boundary: the ids of the commits whose parents were deliberately not
   * fetched. The set is empty if the repository is not shallow. To change it, pass `shallow` or
   * `unshallow` to a quarantine's `commit`.
   *
   * @example
   * const isShallow = (await repo.shallow()).size > 0
   */
  shallow(): Promise<ReadonlySet<string>>
  /**
   * Returns a quarantine: a view whose new objects are invisible to others until it commits.
   *
   * @example
   * const quarantine = await repo.quarantine()
   * try {
   *   await pipeline(pack, indexPack(quarantine))
   *   await quarantine.commit([{ name: 'refs/heads/main', to: id }])
   * } finally {
   *   await quarantine.close()
   * }
   */
  quarantine(): Promise<Quarantine>
  /** @internal Present if objects are fetched on demand. See the type for its contract. */
  readonly prefetch?: Prefetch
  /** @internal */
  readonly upkeep?: UpkeepState
  /** @internal Loads the maintenance code of a backend other than the disk. */
  readonly maintainer?: () => Promise<Maintainer>
  /** Releases open files, and waits for any upkeep that this handle started. */
  close(): Promise<void>
}

/** A view of a repository that also holds new objects. Closing it uncommitted discards them. */
export interface Quarantine extends Repository {
  /**
   * Makes the objects and the shallow boundary durable, and only then moves the refs. Returns a
   * status for each command, as `refs.update` does. If there are commands and all are refused,
   * nothing is stored. Throws `INVALID_ARGUMENT` if the quarantine is closed, or a `shallow` id is
   * malformed.
   */
  commit(commands?: readonly Command[], options?: CommitOptions): Promise<Status[]>
  /** @internal On disk, the environment variables that let git read the uncommitted objects. */
  readonly environment?: Readonly<Record<string, string>>
}

/** Options of a quarantine's `commit`. */
export interface CommitOptions extends UpdateOptions {
  /** Commits to add to the shallow boundary. */
  shallow?: readonly string[]
  /** Commits to remove from the shallow boundary. */
  unshallow?: readonly string[]
  /**
   * @internal On disk, called with the refs locked if a compaction has run since the quarantine was
   * opened. It adds to the quarantine what the commands need and is not safe from that compaction.
   */
  copyBorrowed?: (isSafe: (id: string) => boolean) => Promise<void>
  /** @internal Set if the caller decides whether to start upkeep. */
  skipsUpkeep?: boolean
}

/** An object to store. */
export interface NewObject {
  /** The object's type. */
  type: ObjectType
  /** Its content: bytes, or a stream of bytes or text. */
  data: Uint8Array | AsyncIterable<Uint8Array | string>
}

/** A repository's objects. A lookup takes a full id; any other string counts as missing. */
export interface ObjectStore {
  /** Returns whether the object is stored. As in git, the empty tree always is. */
  has(id: string): Promise<boolean>
  /** Returns an object's type and size without reading its content, or null if it is missing. */
  info(id: string): Promise<{
    /** The object's type. */
    type: ObjectType
    /** Its size in bytes, uncompressed. */
    size: number
  } | null>
  /**
   * Returns a whole object, or null if it is missing. The data may be shared with a cache: copy it
   * before changing it. Throws `LIMIT_EXCEEDED` above the limit `bufferedObjectBytes`.
   *
   * @example
   * const object = await repo.objects.read(id)
   * if (object?.type === 'blob') console.log(object.data.toString())
   */
  read(id: string): Promise<GitObject | null>
  /** Returns an object's content as a stream, for large blobs, or null if it is missing. */
  stream(id: string): Promise<Readable | null>
  /**
   * Stores one object and returns its id. A stream may be of any length: a long one passes through
   * a temporary file. Throws `INVALID_ARGUMENT` for an unknown type, or data that is not bytes;
   * `CALLBACK_FAILED` if the stream fails; and `LIMIT_EXCEEDED` if it passes `objectBytes`.
   *
   * @example
   * const id = await repo.objects.write({ type: 'blob', data: Buffer.from('hello') })
   * const large = await repo.objects.write({ type: 'blob', data: createReadStream('video.mp4') })
   */
  write(object: NewObject): Promise<string>
  /** @internal Returns the stored ids that start with two or more lower-case hex digits. */
  idsWithPrefix?(prefix: string): Promise<string[]>
  /** @internal Reserves a temporary path for a new pack. Call it through `createIncomingPack`. */
  createPack(): Promise<IncomingPack>
  /**
   * @internal Returns the current packs: the same array until they change. A pack stays readable,
   * even if `git gc` deletes it, while its reader is referenced and the repository is open. Call it
   * through `storedPacks`.
   */
  packs(): Promise<readonly StoredPack[]>
  /** @internal Finds another copy of an object that is damaged. */
  readonly copies?: ObjectCopies
  /**
   * @internal Whether a pack has a damaged object that is also stored elsewhere. Absent in a blob
   * store, where this would cost requests.
   */
  hasDamagedDuplicate?(pack: PackReader): Promise<boolean>
  /** @internal The commit-graph file, or the files of its chain from the base up. */
  commitGraph?(): Promise<readonly Buffer[]>
  /** @internal Present if the storage has URLs. Returns the pack to offer to clones, if any. */
  downloadablePack?(): Promise<DownloadablePack | undefined>
}

/** @internal A stored pack that a client can download without this server. */
export interface DownloadablePack {
  readonly reader: PackReader
  /** Returns a URL that works for `lifetime` milliseconds, or null if there is none. */
  url(options: { lifetime: number; signal?: AbortSignal }): Promise<string | null>
}

/** @internal On disk, all open handles of a repository share it, so it can key a WeakMap. */
export interface StoredPack {
  readonly reader: PackReader
  /** Whether it is a promisor pack, whose objects may refer to objects that only a remote has. */
  readonly promisor: boolean
  /** Reads the pack's reachability bitmap. Returns null if it has none. */
  bitmap(): Promise<Buffer | null>
}

/** @internal A local file that becomes one of the store's packs, or is removed. */
export interface IncomingPack {
  /** Where to write the pack. The file does not exist yet. */
  readonly path: string
  /** Returns the ids in `index` that the store already has. */
  existingIds(index: PackIndex): Promise<string[]>
  /** Syncs the pack and makes it readable. `kept` is true if this call created its `.keep` file. */
  commit(pack: NewPack): Promise<{ kept: boolean }>
  discard(): Promise<void>
}

/** @internal */
export interface NewPack {
  /** The pack's trailing checksum, which is also its name. */
  checksum: string
  index: Buffer
  /** The content of its `.keep` file, if it is to have one. */
  keep?: string
  /** The content of its `.promisor` file, if it is to have one. */
  promisor?: string
  /** The `threads` option that it was indexed with, for any repacking that it triggers. */
  threads?: number
}

/** A repository's refs. Names are full names, such as `refs/heads/main`, or `HEAD`. */
export interface RefStore {
  /**
   * Returns a ref by its full name, following symbolic refs. Returns null if the ref or its target
   * does not exist. Throws `LIMIT_EXCEEDED` if symbolic refs form a loop.
   *
   * @example
   * const main = await repo.refs.get('refs/heads/main')
   */
  get(name: string, /** @internal */ signal?: AbortSignal): Promise<Ref | null>
  /**
   * Returns the full name at the end of a symbolic ref's chain, even if that ref does not exist yet
   * (an unborn branch). Returns null if `name` is missing or not symbolic, such as a detached HEAD.
   * Throws `LIMIT_EXCEEDED` if the chain is a loop, or passes the limit `symrefDepth`.
   *
   * @example
   * const branch = await repo.refs.target('HEAD') // 'refs/heads/main'
   */
  target(name: string): Promise<string | null>
  /** @internal The `target` of each symbolic ref that starts with one of `prefixes`. */
  targets?(prefixes: readonly string[]): Promise<ReadonlyMap<string, string>>
  /**
   * Yields the refs under `refs/` in byte order: all, or those that start with one of `prefixes`.
   *
   * @example
   * for await (const { name, hash } of repo.refs.list(['refs/tags/'])) console.log(hash, name)
   */
  list(prefixes?: readonly string[]): AsyncIterable<Ref>
  /**
   * Creates, moves or deletes refs by compare-and-swap, and returns a status for each command, in
   * order. A refused command does not throw: its status has the reason. A command without `from` is
   * unconditional. A command on a symbolic ref moves its target.
   *
   * @example
   * const [status] = await repo.refs.update([{ name: 'refs/heads/main', from: oldId, to: newId }])
   * if (!status.ok) console.error(status.reason)
   */
  update(commands: readonly Command[], options?: UpdateOptions): Promise<Status[]>
  /**
   * Makes `name` a symbolic ref to `target`, as `git symbolic-ref` does, replacing any value that
   * it had. Both are full names, and `target` need not exist. Throws `INVALID_ARGUMENT` if a name
   * is invalid, or `target` is HEAD or `name`; `EXISTS` if `name` conflicts with another ref, as
   * `refs/heads/a` does with `refs/heads/a/b`; and `LOCKED` if another writer holds the lock.
   *
   * @example
   * await repo.refs.link('HEAD', 'refs/heads/main')
   */
  link(name: string, target: string): Promise<void>
  /**
   * Points HEAD directly at a commit. The branch that HEAD named, and any work tree, are unchanged.
   * Throws `MISSING_OBJECT` unless `id` is the full id of a stored commit, and `LOCKED` if another
   * writer holds the lock.
   *
   * @example
   * await repo.refs.detachHead(id)
   * await repo.refs.target('HEAD') // null
   */
  detachHead(id: string): Promise<void>
  /**
   * Returns the full names of the branches that the main work tree or a linked one has checked out,
   * or is rebasing or bisecting. Moving such a branch would leave its work tree out of step. The
   * set is empty for a repository with no work trees.
   *
   * @example
   * const isInUse = (await repo.refs.checkedOut()).has('refs/heads/main')
   */
  checkedOut(): Promise<ReadonlySet<string>>
}

/** Options of `refs.update`. */
export interface UpdateOptions {
  /** All commands succeed, or none does. */
  atomic?: boolean
  /** The reflog message, or a function that returns one for each command. */
  message?: string | ((command: Command) => string)
  /**
   * Who the reflog records. By default the committer from git's environment variables and config.
   */
  identity?: Identity
  /** @internal Set if no other writer can exist yet, so that refs need not be locked one by one. */
  isOnlyWriter?: boolean
}

/** A person, as recorded in a reflog. */
export interface Identity {
  /** The person's name. */
  name: string
  /** The email address, without angle brackets. */
  email: string
}

/** @internal Throws `INVALID_ARGUMENT` for a non-repository, such as a path or a promise. */
export function checkRepository(repo: Repository): void {
  if ((repo as Partial<Repository> | undefined)?.objects) return
  throw new GitError('INVALID_ARGUMENT', "expected a repository; pass 'await openRepository(dir)'")
}

/** @internal Returns the repository's packs. Throws `INVALID_ARGUMENT` for a hand-written one. */
export async function storedPacks(repo: Repository): Promise<readonly StoredPack[]> {
  checkInternalMethod(repo, 'packs')
  return repo.objects.packs()
}

/** @internal Starts a new pack. Throws `INVALID_ARGUMENT` for a hand-written repository. */
export async function createIncomingPack(repo: Repository): Promise<IncomingPack> {
  checkInternalMethod(repo, 'createPack')
  return repo.objects.createPack()
}

/**
 * The published types omit these methods, so a Repository written to those types lacks them. This
 * is not part of `checkRepository`, because calls that need no pack, such as listing refs, work.
 */
function checkInternalMethod({ objects }: Repository, method: 'packs' | 'createPack'): void {
  if (typeof objects[method] === 'function') return
  throw new GitError(
    'INVALID_ARGUMENT',
    "this call needs the 'objects' of a repository that git-duplex opened; for storage of your " +
      'own, implement a BlobStore and open it with openDfsRepository from git-duplex/dfs',
  )
}
