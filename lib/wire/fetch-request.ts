import type { Message } from './command-request.js'
import { checkField, FLUSH } from './packet.js'

/** What a client asks for, apart from its haves. The lines are the same in every version. */
export interface FetchRequest {
  wants: string[]
  /** Refs wanted by name, in version 2. */
  wantRefs: string[]
  /** The client's own shallow boundary. */
  shallow: string[]
  depth?: number
  /** In seconds since 1970. */
  deepenSince?: number
  deepenNot: string[]
  filter?: string
  /** Capabilities in versions 0 and 1; arguments such as `thin-pack` in version 2. */
  flags: string[]
}

export function isDeepening({ depth, deepenSince, deepenNot }: FetchRequest): boolean {
  return depth !== undefined || deepenSince !== undefined || deepenNot.length > 0
}

/** Versions 0 and 1, where the flags ride on the first want. */
export function* formatUploadRequest(request: FetchRequest): Message {
  for (const [index, id] of request.wants.entries()) {
    yield index === 0 ? ['want', id, ...request.flags].join(' ') : `want ${id}`
  }
  yield* formatScope(request)
  yield FLUSH
}

/** The arguments of version 2's `fetch`. */
export function* formatFetchArguments(request: FetchRequest): Iterable<string> {
  yield* request.flags
  for (const id of request.wants) yield `want ${id}`
  for (const name of request.wantRefs) yield `want-ref ${name}`
  yield* formatScope(request)
}

function* formatScope({
  shallow,
  depth,
  deepenSince,
  deepenNot,
  filter,
}: FetchRequest): Iterable<string> {
  for (const id of shallow) yield `shallow ${id}`
  if (depth !== undefined) yield `deepen ${depth}`
  if (deepenSince !== undefined) yield `deepen-since ${deepenSince}`
  for (const name of deepenNot) yield `deepen-not ${checkField('deepenNot', name)}`
  if (filter !== undefined) yield `filter ${checkField('a filter', filter)}`
}

export function formatHaves(ids: readonly string[]): string[] {
  return ids.map((id) => `have ${id}`)
}
