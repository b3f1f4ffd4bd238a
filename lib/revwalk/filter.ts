// See git-rev-list(1), "--filter".
import { GitError } from '../errors.js'
import { checkLimit, type Limits } from '../limits.js'
import type { ObjectType } from '../object/id.js'
import { percentDecode } from '../util/text.js'

/** What a partial clone leaves out. Objects that are wanted by id are never left out. */
export interface ObjectFilter {
  /** The kinds of filter used, named as in git's `uploadpackfilter.<kind>.allow`. */
  kinds: string[]
  /** The types that pass. */
  types: ObjectType[]
  /** Blobs pass if they are smaller than this. */
  blobLimit: number
  /** Trees and blobs pass if their depth is less than this. A commit's tree has depth 0. */
  treeDepth: number
  /** Names of pattern files. A blob passes if each of them selects one of its paths. */
  sparse: string[]
}

export const noFilter: Readonly<ObjectFilter> = {
  kinds: [],
  types: ['commit', 'tree', 'blob', 'tag'],
  blobLimit: Infinity,
  treeDepth: Infinity,
  sparse: [],
}

/** Parses the argument of git's `--filter`. */
export function parseFilter(spec: string, limits: Limits): ObjectFilter {
  const filter = { ...noFilter }
  const parts = [spec]
  for (const part of parts) {
    const [, kind = '', value = ''] =
      /^(blob:none$|blob:limit(?==)|(?:object:type|sparse:oid)(?==)|(?:tree|combine|sparse)(?=:)).?(.*)$/s.exec(
        part,
      ) ?? []
    switch (kind) {
      case 'blob:none':
        filter.types = filter.types.filter((type) => type !== 'blob')
        break
      case 'blob:limit':
        filter.blobLimit = Math.min(filter.blobLimit, parseAmount(value, spec))
        break
      case 'tree':
        filter.treeDepth = Math.min(filter.treeDepth, parseAmount(value, spec))
        break
      case 'object:type':
        if (!noFilter.types.some((type) => type === value)) throw invalid(spec)
        filter.types = filter.types.filter((type) => type === value)
        break
      case 'combine':
        for (const encoded of value.split('+')) {
          checkLimit(limits, 'filters', parts.push(decodePart(encoded, spec)), 'parts in a filter')
        }
        break
      case 'sparse':
        throw new GitError('UNSUPPORTED', `this sparse filter is not supported; ${ADVICE}`)
      case 'sparse:oid':
        filter.sparse = [...filter.sparse, value]
        break
      default:
        throw invalid(spec)
    }
    if (!filter.kinds.includes(kind)) filter.kinds = [...filter.kinds, kind]
  }
  return filter
}

const ADVICE =
  'use blob:none, blob:limit=SIZE, tree:DEPTH, object:type=TYPE, sparse:oid=BLOB or combine:A+B'

function invalid(spec: string): GitError {
  return new GitError('INVALID_ARGUMENT', `invalid filter '${spec.slice(0, 200)}'; ${ADVICE}`)
}

function parseAmount(text: string, spec: string): number {
  const match = /^(\d{1,20})([kmg]?)$/.exec(text.toLowerCase())
  if (!match) throw invalid(spec)
  return Number(match[1]) * 1024 ** ['', 'k', 'm', 'g'].indexOf(match[2])
}

function decodePart(encoded: string, spec: string): string {
  if (/[\0- ~`!@#$^&*()[\]{}\\;'",<>?]/.test(encoded)) throw invalid(spec)
  return percentDecode(encoded)
}
