// The new boundary of a shallow fetch. See gitprotocol-pack(5), "Packfile Negotiation".
import { checkLimit } from '../limits.js'
import type { ObjectFormat } from '../object/id.js'
import type { PacketReader } from './packet-reader.js'
import { parseId, unexpected } from './packet.js'

/** How a fetch moves the client's shallow boundary. */
export interface ShallowUpdate {
  /** Commits whose parents will not be sent. */
  shallow: string[]
  /** The client's shallow commits whose parents will now be sent. */
  unshallow: string[]
}

export async function readShallowUpdate(
  wire: PacketReader,
  format: ObjectFormat,
): Promise<ShallowUpdate> {
  const update: ShallowUpdate = { shallow: [], unshallow: [] }
  await wire.readSection('the shallow boundary', (text) => {
    const [kind, id = ''] = text.split(' ')
    if (kind !== 'shallow' && kind !== 'unshallow') throw unexpected(text, 'shallow or unshallow')
    checkLimit(wire.limits, 'shallows', update[kind].push(parseId(id, format)), 'shallow commits')
  })
  return update
}

export function* formatShallowUpdate(update: {
  shallow: readonly string[]
  unshallow: readonly string[]
}): Iterable<string> {
  for (const id of update.shallow) yield `shallow ${id}`
  for (const id of update.unshallow) yield `unshallow ${id}`
}
