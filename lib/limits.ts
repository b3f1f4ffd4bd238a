import { GitError } from './errors.js'

export const KiB = 1024
export const MiB = 1024 * KiB
export const GiB = 1024 * MiB

/** The depth that `git fetch --unshallow` asks for. */
export const INFINITE_DEPTH = 0x7fffffff

/** The least of the machine's memory, a container's, and what `--max-old-space-size` allows. */
function memoryCap(): number {
  // Not imported, since the codecs also run in a browser.
  const os = (globalThis as { process?: Partial<NodeJS.Process> }).process?.getBuiltinModule?.('os')
  if (!os) return Infinity
  const flags = [process.env.NODE_OPTIONS, ...process.execArgv].join(' ')
  const heap = /.*--max[-_]old[-_]space[-_]size=(\d+)/s.exec(flags)?.[1]
  const caps = [os.totalmem(), process.constrainedMemory(), Number(heap) * MiB]
  return Math.min(...caps.filter((cap) => cap > 0))
}

/** Every size, depth and count that a peer or a stored file controls. docs/limits.md has the reasons. */
export const defaultLimits = Object.freeze({
  /** Refs in one advertisement, listing or bundle header. */
  refs: 1_200_000,
  /** Bytes of text in one advertisement, listing, bundle header, report or request. */
  messageBytes: 160 * MiB,
  /** Bytes in one line of a bundle's header, or of a dumb server's lists. */
  lineBytes: 1 * MiB,
  /** Bytes in one list that a server reads from a client, and in a gzipped request once inflated. */
  requestBytes: 128 * MiB,
  /** Capabilities, server options or push options in one message. */
  options: 1000,
  /** Bytes in the push options of one push, which must fit in a hook's environment. */
  pushOptionBytes: 256 * KiB,
  /** Ref prefixes in one `ls-refs` request. */
  refPrefixes: 65_536,
  /** Wants in one fetch. */
  wants: 2_000_000,
  /** Haves, or acknowledgments of them, in one fetch. */
  haves: 2_000_000,
  /** Shallow commits named in one message. */
  shallows: 1_000_000,
  /** Packs that a server lists for one fetch to download. */
  packfileUris: 1000,
  /** Ref updates in one push, or lines in its report. */
  commands: 1_200_000,
  /** Parts and nesting of one object filter. */
  filters: 100,
  /** Bytes in the pattern files of one `sparse:oid` filter, or in an archive's `.gitattributes`. */
  patternBytes: 1 * MiB,
  /** Characters in one of their patterns. */
  patternLength: 4096,
  /** Partial matches of those patterns that a walk keeps, and trees that it must read again. */
  patternStates: 2_000_000,
  /** Objects in one pack. */
  packObjects: 100_000_000,
  /** Bytes in one pack. */
  packBytes: 1024 * GiB,
  /** Bytes in one object. Large blobs are streamed. */
  objectBytes: 64 * GiB,
  /**
   * Bytes in an object that must be held whole: a commit, tree or tag, a delta, its base or result.
   * Several are held at once, so it is an eighth of the memory, from 64 MiB to 1 GiB.
   */
  bufferedObjectBytes: Math.min(Math.max(Math.floor(memoryCap() / 8), 64 * MiB), 1 * GiB),
  /** Times that an object which is held whole may outgrow the pack that brings it. */
  objectExpansion: 128,
  /** Times that all that a pack's deltas build may outgrow the pack. */
  packExpansion: 100_000,
  /** Length of a chain of deltas. */
  deltaDepth: 50_000,
  /** Parents in one pack, beyond two for each of its objects. */
  parents: 1_000_000,
  /** Folders within folders. */
  treeDepth: 4096,
  /** Tree entries that one listing, comparison or archive reads, counted at each of their paths. */
  treeEntries: 10_000_000,
  /** Bytes of memory for the entries of a folder and of those above it: 256 and the path for each. */
  folderBytes: 256 * MiB,
  /** Bytes in one tar archive before compression, or in the files of one `export` command. */
  archiveBytes: 1024 * GiB,
  /** Bytes in one LFS object. It is streamed. */
  lfsObjectBytes: 64 * GiB,
  /** Objects in one request to a server's LFS batch API. */
  lfsBatchObjects: 1000,
  /** LFS objects that the history of one clone, fetch, push or mirror points to. */
  lfsObjects: 1_000_000,
  /** Bytes in one JSON message of the LFS API, or in a `.lfsconfig`. */
  lfsMessageBytes: 2 * MiB,
  /** Tags of tags. */
  tagDepth: 1000,
  /** Parts in the name of a ref that is written. */
  refDepth: 100,
  /** Symbolic refs to symbolic refs. */
  symrefDepth: 5,
  /** Alternates of alternates. */
  alternateDepth: 5,
  /** Config files that include config files. */
  includeDepth: 10,
  /** Bytes in the headers of one HTTP response. */
  headerBytes: 1 * MiB,
  /** Redirects of one HTTP request. */
  redirects: 20,
  /** Repeats of one read-only request, or of a request for credentials. */
  retries: 3,
  /** Milliseconds that a `Retry-After` header may ask us to wait. */
  retryAfter: 300_000,
  /** Bytes kept of a failure's explanation: an HTTP error body, or `ssh`'s standard error. */
  reasonBytes: 4 * KiB,
  /** Open connections to one server. */
  connections: 256,
  /** Packs that one server makes at once. Other requests for packs wait. */
  concurrentPacks: 32,
  /** Requests for packs that wait at one server. Further ones are refused. */
  queuedPacks: 4096,
})

/** Every size, depth and count that a peer or a stored file controls, by name. */
export type Limits = Record<keyof typeof defaultLimits, number>

/** The option that every function takes. */
export interface LimitOptions {
  /** Overrides of the default limits. */
  limits?: Partial<Limits>
}

export function limitsOf({ limits = {} }: LimitOptions = {}): Limits {
  const merged: Limits = { ...defaultLimits }
  for (const [name, value] of Object.entries<number | undefined>(limits)) {
    if (value === undefined) continue
    if (!Object.hasOwn(merged, name) || !(value >= 0)) {
      throw new GitError(
        'INVALID_ARGUMENT',
        `limits.${name} = ${value} is not a valid limit; give 0 or more for one of ${Object.keys(merged).join(', ')}`,
      )
    }
    merged[name as keyof Limits] = value
  }
  return merged
}

/**
 * @internal For work on what a repository has accepted. Pushes can build on each other's trees, and
 * one that ends up too deep must not stop the serving of all the rest. Our walks do not recurse.
 */
export function limitsForStoredObjects(limits: Limits): Limits {
  return { ...limits, treeDepth: Infinity }
}

const CONFIG_SECTION = 'duplex.limits.'

/** @internal The limits that settings override, as in `-c duplex.limits.packBytes=2g`. */
export function limitsInConfig(config: {
  entries(): readonly { key: string }[]
  getNumber(key: string): number | undefined
}): Partial<Limits> {
  const names = Object.keys(defaultLimits) as (keyof Limits)[]
  const limits: Partial<Limits> = {}
  for (const { key } of config.entries()) {
    if (!key.startsWith(CONFIG_SECTION)) continue
    const name = names.find((known) => CONFIG_SECTION + known.toLowerCase() === key)
    if (!name) {
      throw new GitError('INVALID_CONFIG', `${key} is no limit; use one of ${names.join(', ')}`)
    }
    const value = config.getNumber(key) ?? 0
    if (value < 0) throw new GitError('INVALID_CONFIG', `${key} cannot be negative`)
    limits[name] = value
  }
  return limits
}

/** Throws when `amount` is over the limit. `what` names the thing counted: "refs in the advertisement". */
export function checkLimit(limits: Limits, name: keyof Limits, amount: number, what: string): void {
  if (!(amount <= limits[name])) throw limitExceeded(limits, name, what)
}

export function limitExceeded(limits: Limits, name: keyof Limits, what: string): GitError {
  return new GitError(
    'LIMIT_EXCEEDED',
    `more than ${limits[name]} ${what}; if that is expected, raise limits.${name} (-c ${CONFIG_SECTION}${name}=N on the command line)`,
  )
}
