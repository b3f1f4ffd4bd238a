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
