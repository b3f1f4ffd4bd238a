// Listing refs in version 2. See gitprotocol-v2(5), "ls-refs".
import { checkLimit, type Limits, limitsOf } from '../limits.js'
import { isZeroId, type ObjectFormat } from '../object/id.js'
import { isWellFormedName, type Ref } from '../object/ref.js'
import type { TransformOf } from '../util/types.js'
import { countSkippedRef } from './advertisement.js'
import { type DecodeOptions, messageDecoder, messageEncoder } from './codec.js'
import {
  type Advertisement,
  checkField,
  FLUSH,
  lineOrFlush,
  parseId,
  unexpected,
  type WirePacket,
} from './packet.js'

export const REF_LIST = 'the list of refs'

/** What a listing adds to a server's advertisement, and the format that it is read in. */
export type Listing = Pick<Advertisement, 'objectFormat' | 'unborn' | 'skippedRefs'>

export interface LsRefsRequest {
  prefixes: readonly string[]
  peel: boolean
  symrefs: boolean
  unborn: boolean
}

/** HEAD, when it names a branch that does not exist yet. */
export interface UnbornRef {
  name: string
  hash: null
  target?: string
}

export function formatLsRefs(request: LsRefsRequest): string[] {
  return [
    ...(['peel', 'symrefs', 'unborn'] as const).filter((flag) => request[flag]),
    ...request.prefixes.map((prefix) => `ref-prefix ${checkField('a ref prefix', prefix)}`),
  ]
}

/** Reads the arguments of `ls-refs`. */
export class LsRefsParser implements LsRefsRequest {
  readonly prefixes: string[] = []
  peel = false
  symrefs = false
  unborn = false
  #flags = 0

  constructor(private readonly limits: Limits) {}

  line(text: string): void {
    if (text.startsWith('ref-prefix ')) {
      const count = this.prefixes.push(text.slice('ref-prefix '.length))
      checkLimit(this.limits, 'refPrefixes', count, 'ref prefixes')
    } else if (text === 'peel' || text === 'symrefs' || text === 'unborn') {
      checkLimit(this.limits, 'options', ++this.#flags, 'flags')
      this[text] = true
    } else throw unexpected(text, "an argument of 'ls-refs'")
  }
}

export function formatListedRef(
  ref: Ref | UnbornRef,
  { peel, symrefs }: Pick<LsRefsRequest, 'peel' | 'symrefs'>,
): string {
  const target = symrefs && ref.target ? ` symref-target:${ref.target}` : ''
  const peeled = peel && ref.hash !== null && ref.commit ? ` peeled:${ref.commit}` : ''
  return `${ref.hash ?? 'unborn'} ${ref.name}${target}${peeled}`
}

/** One line of the answer. Undefined if its name is ill-formed. */
export function parseListedRef(text: string, format: ObjectFormat): Ref | UnbornRef | undefined {
  const idEnd = text.indexOf(' ')
  if (idEnd < 0) throw unexpected(text, 'an id and a ref name')
  const nameEnd = text.indexOf(' ', idEnd + 1)
  const id = text.slice(0, idEnd)
  const name = text.slice(idEnd + 1, nameEnd < 0 ? undefined : nameEnd)
  if (!isWellFormedName(name)) return undefined

  const ref =
    id === 'unborn' ? { name, hash: null } : { name, hash: parseId(id, format), commit: null }
  if (nameEnd < 0) return ref
  for (const attribute of text.slice(nameEnd + 1).split(' ')) {
    const [key, value = ''] = attribute.split(':')
    if (key === 'peeled') Object.assign(ref, { commit: parseId(value, format) })
    if (key === 'symref-target' && isWellFormedName(value)) Object.assign(ref, { target: value })
  }
  return ref
}

/** Reads the answer to `ls-refs`. What is not a ref is noted in `server`. */
export class RefListParser {
  #count = 0

  constructor(
    private readonly server: Listing,
    private readonly limits: Limits,
  ) {}

  line(text: string): Ref | undefined {
    const { server } = this
    checkLimit(this.limits, 'refs', ++this.#count, 'refs in the list')
    const ref = parseListedRef(text, server.objectFormat)
    if (ref?.hash && !isZeroId(ref.hash)) return ref
    if (ref?.name === 'HEAD' && ref.hash === null) server.unborn = ref.target
    else countSkippedRef(server)
    return undefined
  }
}

/**
 * The codec of the answer to version 2's `ls-refs`. The request is a `commandRequest`.
 *
 * @example
 * for await (const ref of lsRefs.decode({ from: packets })) console.log(ref.name)
 */
export const lsRefs = {
  /** Packets to refs, up to the flush. By the end, `server` says whether HEAD is `unborn`. */
  decode(options: DecodeOptions & { objectFormat?: ObjectFormat } = {}): TransformOf<Ref> & {
    /** What the listing had besides its refs. It is complete when the stream ends. */
    readonly server: Listing
  } {
    const server: Listing = { objectFormat: options.objectFormat ?? 'sha1' }
    const parser = new RefListParser(server, limitsOf(options))
    const decoder = messageDecoder<Ref>(REF_LIST, options, (packet, push) => {
      const text = lineOrFlush(packet, REF_LIST)
      const ref = text === null ? null : parser.line(text)
      if (ref !== undefined) push(ref)
    })
    return Object.assign(decoder, { server })
  },

  /** Refs to packets. `server.unborn` is read at the end, so a decoder's `server` will do. */
  encode(server: Pick<Listing, 'unborn'> = {}): TransformOf<WirePacket> {
    const format = (ref: Ref | UnbornRef): string =>
      checkField('a ref', formatListedRef(ref, { peel: true, symrefs: true }))
    return messageEncoder<Ref>({
      item: (ref) => [format(ref)],
      *end() {
        if (server.unborn) yield format({ name: 'HEAD', hash: null, target: server.unborn })
        yield FLUSH
      },
    })
  },
}
