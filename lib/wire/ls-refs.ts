import { checkLimit, type Limits } from '../limits.js'
import type { ObjectFormat } from '../object/id.js'
import { isWellFormedName, type Ref } from '../object/ref.js'
import { parseId } from './ids.js'
import { checkField, unexpected } from './packet.js'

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

export function formatListedRef(ref: Ref | UnbornRef, { peel, symrefs }: LsRefsRequest): string {
  const target = symrefs && ref.target ? ` symref-target:${ref.target}` : ''
  const peeled = peel && ref.hash !== null && ref.commit ? ` peeled:${ref.commit}` : ''
  return `${ref.hash ?? 'unborn'} ${ref.name}${target}${peeled}`
}

/** One line of the answer. Like git, it passes over an ill-formed name. */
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
