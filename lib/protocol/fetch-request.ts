// What a fetch asks for. See gitprotocol-pack(5), "Packfile Negotiation", and gitprotocol-v2(5), "fetch".
import { checkLimit, type Limits } from '../limits.js'
import type { ObjectFormat } from '../object/id.js'
import { Capabilities } from './capabilities.js'
import { checkField, FLUSH, type Message, parseId, unexpected } from './packet.js'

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
  /** The schemes of the packfile URIs that the client accepts, in version 2. */
  uriProtocols?: readonly string[]
  /** Capabilities in versions 0 and 1; arguments such as `thin-pack` in version 2. */
  flags: string[]
}

export function isDeepening({ depth, deepenSince, deepenNot }: FetchRequest): boolean {
  return depth !== undefined || deepenSince !== undefined || deepenNot.length > 0
}

/** Versions 0 and 1, where the flags follow the first want. */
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
  if (request.uriProtocols) yield `packfile-uris ${request.uriProtocols.join(',')}`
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

export function parseHave(text: string, format: ObjectFormat): string {
  if (!text.startsWith('have ')) throw unexpected(text, "'have' or 'done'")
  return parseId(text.slice('have '.length), format)
}

const fetchFlags = [
  'thin-pack',
  'no-progress',
  'include-tag',
  'ofs-delta',
  'deepen-relative',
  'wait-for-done',
  'sideband-all',
  'done',
]

/** Reads a request's lines: up to the first flush in versions 0 and 1, or the arguments of `fetch`. */
export class FetchRequestParser {
  readonly request: FetchRequest = {
    wants: [],
    wantRefs: [],
    shallow: [],
    deepenNot: [],
    flags: [],
  }
  /** Only version 2 has these in the same message. */
  readonly haves: string[] = []

  constructor(
    private readonly isVersion2: boolean,
    private readonly format: ObjectFormat,
    private readonly limits: Limits,
  ) {}

  line(text: string): void {
    const { request, format, limits } = this
    const space = text.indexOf(' ')
    const [key, value] = [text.slice(0, space + 1), text.slice(space + 1)]
    if (key === 'want ') this.#want(value)
    else if (key === 'shallow ') {
      checkLimit(
        limits,
        'shallows',
        request.shallow.push(parseId(value, format)),
        'shallow commits',
      )
    } else if (key === 'deepen ') request.depth = parseCount(value, 'a depth') || undefined
    else if (key === 'deepen-since ') request.deepenSince = parseCount(value, 'a time')
    else if (key === 'deepen-not ') {
      checkLimit(limits, 'options', request.deepenNot.push(value), 'refs to exclude')
    } else if (key === 'filter ' && request.filter === undefined) request.filter = value
    else if (this.isVersion2) this.#version2Line(text, key, value)
    else throw unexpected(text, 'want, shallow, deepen or one filter')
  }

  #version2Line(text: string, key: string, value: string): void {
    const { request, format, limits } = this
    if (key === 'have ') {
      checkLimit(limits, 'haves', this.haves.push(parseId(value, format)), 'haves')
    } else if (key === 'want-ref ') {
      checkLimit(limits, 'wants', request.wantRefs.push(value) + request.wants.length, 'wants')
    } else if (key === 'packfile-uris ' && !request.uriProtocols) {
      request.uriProtocols = value.split(',')
    } else if (fetchFlags.includes(text)) {
      checkLimit(limits, 'options', request.flags.push(text), 'flags')
    } else throw unexpected(text, "an argument of 'fetch'")
  }

  #want(value: string): void {
    const { request, limits } = this
    const end = this.isVersion2 ? -1 : value.indexOf(' ')
    if (end >= 0 && request.wants.length === 0) {
      request.flags = [...Capabilities.parse(value.slice(end)).list]
      checkLimit(limits, 'options', request.flags.length, 'capabilities')
    }
    const id = parseId(end < 0 ? value : value.slice(0, end), this.format)
    checkLimit(limits, 'wants', request.wants.push(id) + request.wantRefs.length, 'wants')
  }
}

function parseCount(text: string, expected: string): number {
  if (!/^\d{1,15}$/.test(text)) throw unexpected(text, expected)
  return Number(text)
}
