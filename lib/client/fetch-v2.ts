// Negotiation in version 2. See gitprotocol-v2(5), "fetch".
import type { ObjectFormat } from '../object/id.js'
import type { Ref } from '../object/ref.js'
import { parseAck } from '../protocol/acknowledgment.js'
import { formatCommandRequest } from '../protocol/command-request.js'
import { type FetchRequest, formatFetchArguments, formatHaves } from '../protocol/fetch-request.js'
import { parseListedRef } from '../protocol/ls-refs.js'
import type { PacketReader } from '../protocol/packet-reader.js'
import { unexpected } from '../protocol/packet.js'
import { type PackfileUri, readPackfileUris } from '../protocol/packfile-uris.js'
import { readShallowUpdate, type ShallowUpdate } from '../protocol/shallow-update.js'
import type { Output } from '../util/sub-streams.js'
import { BandLineReader } from './bands.js'
import type { HaveRounds } from './have-rounds.js'
import type { ClientSession } from './session.js'

const MAX_ROUND_SIZE = 16_384

/** What a response says before its pack. */
export interface ResponseSections extends ShallowUpdate {
  packfileUris?: PackfileUri[]
}

/** Negotiates up to the first byte of the pack. The refs wanted by name, `named`, are updated. */
export async function negotiateV2(
  session: ClientSession,
  request: FetchRequest,
  rounds: HaveRounds,
  named: Iterable<Ref>,
  progress: Output<string>,
): Promise<ResponseSections> {
  session.offered.require('fetch', 'fetching')
  const { wire, server } = session
  const lines = request.flags.includes('sideband-all') ? new BandLineReader(wire, progress) : wire
  for (;;) {
    await session.startRequest()
    const { haves, last } = await rounds.next(MAX_ROUND_SIZE)
    const args = [
      ...formatFetchArguments(request),
      ...formatHaves([...rounds.common, ...haves]),
      ...(last ? ['done'] : []),
    ]
    await session.request(formatCommandRequest('fetch', session.commandCapabilities, args))
    if (last || (await readAcknowledgments(lines, server.objectFormat, rounds)))
      return readSections(lines, server.objectFormat, request, named)
  }
}

/** Returns whether the pack follows. */
async function readAcknowledgments(
  wire: PacketReader,
  format: ObjectFormat,
  rounds: HaveRounds,
): Promise<boolean> {
  const header = await wire.readLine('acknowledgments')
  if (header !== 'acknowledgments') throw unexpected(header, "'acknowledgments'")
  const end = await wire.readSection(header, (text) => {
    const ack = text === 'ready' ? null : parseAck(text, format)
    return ack ? rounds.acknowledge(ack.id) : undefined
  })
  return end === 'pkt-delim'
}

/** Reads the sections of the response that come before the pack. */
async function readSections(
  wire: PacketReader,
  format: ObjectFormat,
  { uriProtocols }: FetchRequest,
  named: Iterable<Ref>,
): Promise<ResponseSections> {
  let packfileUris: PackfileUri[] = []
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
    if (section === 'shallow-info') update = await readShallowUpdate(wire, format)
    else if (section === 'wanted-refs') await readWantedRefs(wire, format, named)
    else if (section === 'packfile-uris' && uriProtocols)
      packfileUris = await readPackfileUris(wire, format, uriProtocols)
    else throw unexpected(section, "'packfile'")
    section = await wire.readLine('the pack')
  }
  return { ...update, packfileUris }
}

async function readWantedRefs(
  wire: PacketReader,
  format: ObjectFormat,
  named: Iterable<Ref>,
): Promise<void> {
  const asked = new Map([...named].map((ref) => [ref.name, ref]))
  await wire.readSection('the wanted refs', (text) => {
    const sent = parseListedRef(text, format)
    const ref = sent && asked.get(sent.name)
    if (!ref || !sent.hash) throw unexpected(text, 'a ref that we asked for')
    if (ref.hash !== sent.hash) Object.assign(ref, { hash: sent.hash, commit: null })
  })
}
