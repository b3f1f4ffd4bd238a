// Negotiation in version 2. See gitprotocol-v2(5), "fetch".
import type { Ref } from '../object/ref.js'
import { parseAck } from '../protocol/acknowledgment.js'
import { formatCommandRequest } from '../protocol/command-request.js'
import { type FetchRequest, formatFetchArguments, formatHaves } from '../protocol/fetch-request.js'
import { parseListedRef } from '../protocol/ls-refs.js'
import { unexpected } from '../protocol/packet.js'
import { readShallowUpdate, type ShallowUpdate } from '../protocol/shallow-update.js'
import type { HaveRounds } from './have-rounds.js'
import type { ClientSession } from './session.js'

const MAX_WINDOW = 16_384

/** Negotiates up to the first byte of the pack. The refs wanted by name, `named`, are updated. */
export async function negotiateV2(
  session: ClientSession,
  request: FetchRequest,
  rounds: HaveRounds,
  named: Iterable<Ref>,
): Promise<ShallowUpdate> {
  session.offered.require('fetch', 'fetching')
  for (;;) {
    await session.startRequest()
    const { haves, last } = await rounds.next(MAX_WINDOW)
    const args = [
      ...formatFetchArguments(request),
      ...formatHaves([...rounds.common, ...haves]),
      ...(last ? ['done'] : []),
    ]
    await session.request(formatCommandRequest('fetch', session.commandCapabilities, args))
    if (last || (await readAcknowledgments(session, rounds))) return readSections(session, named)
  }
}

/** Returns whether the pack follows. */
async function readAcknowledgments(
  { wire, server }: ClientSession,
  rounds: HaveRounds,
): Promise<boolean> {
  const header = await wire.readLine('acknowledgments')
  if (header !== 'acknowledgments') throw unexpected(header, "'acknowledgments'")
  const end = await wire.readSection(header, (text) => {
    const ack = text === 'ready' ? null : parseAck(text, server.objectFormat)
    return ack ? rounds.acknowledge(ack.id) : undefined
  })
  return end === 'pkt-delim'
}

/** Reads the sections of the response that come before the pack. */
async function readSections(session: ClientSession, named: Iterable<Ref>): Promise<ShallowUpdate> {
  const { wire, server } = session
  let update: ShallowUpdate = { shallow: [], unshallow: [] }
  let section = await wire.readLine('the pack')
  if (section === 'acknowledgments') {
    // The specification forbids this after `done`, but some servers send it.
    await wire.readSection(section, () => undefined)
    section = await wire.readLine('the pack')
  }
  const seen = new Set<string>()
  while (section !== 'packfile') {
    if (seen.has(section)) throw unexpected(section, "'packfile'")
    seen.add(section)
    if (section === 'shallow-info') update = await readShallowUpdate(wire, server.objectFormat)
    else if (section === 'wanted-refs') await readWantedRefs(session, named)
    else throw unexpected(section, "'packfile'")
    section = await wire.readLine('the pack')
  }
  return update
}

async function readWantedRefs(
  { wire, server }: ClientSession,
  named: Iterable<Ref>,
): Promise<void> {
  const asked = new Map([...named].map((ref) => [ref.name, ref]))
  await wire.readSection('the wanted refs', (text) => {
    const sent = parseListedRef(text, server.objectFormat)
    const ref = sent && asked.get(sent.name)
    if (!ref || !sent.hash) throw unexpected(text, 'a ref that we asked for')
    if (ref.hash !== sent.hash) Object.assign(ref, { hash: sent.hash, commit: null })
  })
}
