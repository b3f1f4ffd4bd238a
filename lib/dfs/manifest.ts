// The stored format, which docs/s3.md describes. What format 1 means must never change.
import { randomBytes } from 'node:crypto'
import { GitError } from '../errors.js'
import { isId, type ObjectFormat, parseObjectFormat } from '../object/id.js'

const FORMAT = 1
const FILE_NAME = /^(0|[1-9]\d{0,14})-[0-9a-f]{24}$/

/** The whole state of a repository at one moment. */
export interface Manifest {
  objectFormat: ObjectFormat
  /** How many times the manifest has been written. */
  generation: number
  /**
   * A random token from each of the last writes, newest first. It makes every manifest's bytes
   * unique.
   */
  writes: readonly string[]
  /** How many compactions there have been. Each may have dropped objects. */
  compactions: number
  /** A file named for an earlier generation than this may be deleted, and so must not be added. */
  fence: number
  /** The text of a git config file. */
  config: string
  shallow: readonly string[]
  packs: readonly ManifestPack[]
  /** The stack of reftables, oldest first. HEAD is among their refs. */
  tables: readonly ManifestTable[]
}

export interface ManifestPack {
  /** The base name of its `.pack`, `.idx`, `.bitmap` and `.graph` files. */
  name: string
  source: 'insert' | 'receive' | 'compact'
  checksum: string
  size: number
  objects: number
  bitmap?: boolean
  /** It has a commit-graph. An older release drops this member, which costs only speed. */
  graph?: boolean
  promisor?: boolean
  /** The pack was stored with no ref update, so a later update may still need any of its objects. */
  pending?: boolean
  /** Which objects a compaction put in the pack. Such a pack is not merged with small ones. */
  holds?: 'reachable' | 'unreachable'
}

/** A `.ref` file, or a small table's own bytes in base64. */
export type ManifestTable = { name: string; size: number } | { data: string }

/** No name is used twice, so a file never changes, and once it has left a manifest it stays out. */
export function newFileName({ generation }: Manifest): string {
  return `${generation}-${randomBytes(12).toString('hex')}`
}

/** The generation that a file's writer had last seen. NaN for a name of another form. */
export function generationOf(name: string): number {
  return Number(FILE_NAME.exec(name)?.[1])
}

/** The names, without extensions, of the files that a manifest lists. */
export function fileNamesIn({ packs, tables }: Manifest): Set<string> {
  return new Set([...packs, ...tables].flatMap((entry) => ('name' in entry ? entry.name : [])))
}

export function formatManifest(manifest: Manifest): Buffer {
  return Buffer.from(`${JSON.stringify({ format: FORMAT, ...manifest })}\n`)
}

/** Drops unknown members, so a later release may add only members that are safe to lose. */
export function parseManifest(bytes: Buffer, origin: string): Manifest {
  function corrupt(problem: string): never {
    const advice = 'restore an earlier version of it'
    throw new GitError('CORRUPT_REPOSITORY', `the manifest '${origin}' ${problem}; ${advice}`)
  }
  function member<T>(parent: unknown, key: string, isValid: TypeGuard<T>): T {
    const value = isRecord(parent) ? parent[key] : undefined
    return isValid(value) ? value : corrupt(`has no valid '${key}'`)
  }

  let root: unknown
  try {
    root = JSON.parse(bytes.toString())
  } catch {
    corrupt('is not JSON')
  }
  const format = member(root, 'format', isCount)
  if (format !== FORMAT) {
    const problem = `'${origin}' is in storage format ${format}, and this release knows ${FORMAT}`
    throw new GitError('UNSUPPORTED', `${problem}; upgrade git-duplex`)
  }
  const objectFormat = parseObjectFormat(member(root, 'objectFormat', isText))
  const isHash = (value: unknown): value is string => isText(value) && isId(value, objectFormat)

  const manifest: Manifest = {
    objectFormat,
    generation: member(root, 'generation', isCount),
    writes: member(root, 'writes', listOf(isText)),
    compactions: member(root, 'compactions', isCount),
    fence: member(root, 'fence', isCount),
    config: member(root, 'config', isText),
    shallow: member(root, 'shallow', listOf(isHash)),
    packs: member(root, 'packs', listOf(isRecord)).map((pack) => ({
      name: member(pack, 'name', isName),
      source: member(pack, 'source', oneOf('insert', 'receive', 'compact')),
      checksum: member(pack, 'checksum', isHash),
      size: member(pack, 'size', isCount),
      objects: member(pack, 'objects', isCount),
      bitmap: member(pack, 'bitmap', isFlag),
      graph: member(pack, 'graph', isFlag),
      promisor: member(pack, 'promisor', isFlag),
      pending: member(pack, 'pending', isFlag),
      holds: member(pack, 'holds', oneOf('reachable', 'unreachable', undefined)),
    })),
    tables: member(root, 'tables', listOf(isRecord)).map((table) =>
      'data' in table
        ? { data: member(table, 'data', isText) }
        : { name: member(table, 'name', isName), size: member(table, 'size', isCount) },
    ),
  }
  // Without refs, a compaction would drop every object.
  if (manifest.tables.length === 0) corrupt('lists no reftable')
  if (manifest.fence > manifest.generation) corrupt("has no valid 'fence'")
  return manifest
}

type TypeGuard<T> = (value: unknown) => value is T

const isText = (value: unknown): value is string => typeof value === 'string'
const isName = (value: unknown): value is string => isText(value) && FILE_NAME.test(value)
const isFlag = oneOf(true, false, undefined)

function isCount(value: unknown): value is number {
  return typeof value === 'number' && Number.isInteger(value) && value >= 0 && value < 1e15
}

function isRecord(value: unknown): value is Record<string, unknown> {
  return typeof value === 'object' && value !== null
}

function oneOf<const T extends unknown[]>(...choices: T): TypeGuard<T[number]> {
  return (value): value is T[number] => choices.includes(value)
}

function listOf<T>(isItem: TypeGuard<T>): TypeGuard<T[]> {
  return (value): value is T[] => Array.isArray(value) && value.every(isItem)
}
