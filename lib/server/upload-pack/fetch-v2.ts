// A fetch in protocol version 2. See gitprotocol-v2(5), "fetch".
import { formatAck } from '../../protocol/acknowledgment.js'
import type { FetchRequest, FetchRequestParser } from '../../protocol/fetch-request.js'
import { DELIM, FLUSH, type Message, unexpected } from '../../protocol/packet.js'
import { formatPackfileUri } from '../../protocol/packfile-uris.js'
import { formatShallowUpdate } from '../../protocol/shallow-update.js'
import { allowsPackfileUris, allowsSidebandAll } from './capabilities.js'
import { FetchHandler } from './fetch-handler.js'
import type { UploadSession } from './options.js'
import { acceptsStoredPack, offerStoredPack } from './packfile-uris.js'

export async function serveFetchV2(
  session: UploadSession,
  { request, haves }: FetchRequestParser,
  serverOptions: readonly string[],
): Promise<void> {
  const { sideBand } = session
  checkOffered(session, request)
  if (request.flags.includes('sideband-all')) {
    sideBand.openAll()
    session.keepAlive()
  }
  const fetch = await FetchHandler.accept(session, request)
  if (await acknowledge(session, fetch, request, haves)) {
    await sendShallowInfoAndRefs(session, fetch, request)
    await sendPacks(session, fetch, request, serverOptions)
  } else if (sideBand.hasBands) sideBand.close()
  else await session.send([FLUSH])
  sideBand.reset()
}

function checkOffered(session: UploadSession, { flags, uriProtocols }: FetchRequest): void {
  const expected = "an argument of 'fetch' that was offered"
  if (flags.includes('sideband-all') && !allowsSidebandAll(session))
    throw unexpected('sideband-all', expected)
  if (uriProtocols && !allowsPackfileUris(session)) throw unexpected('packfile-uris', expected)
}

function send(session: UploadSession, message: Message): Promise<void> {
  return session.send(session.sideBand.frame(message))
}

/** Answers the haves, unless the client has sent `done`. Returns whether a pack follows. */
async function acknowledge(
  session: UploadSession,
  fetch: FetchHandler,
  { flags }: FetchRequest,
  haves: readonly string[],
): Promise<boolean> {
  const common = await fetch.processHaves(haves)
  const waitsForDone = flags.includes('wait-for-done')
  const hasWants = fetch.wants.length > 0
  if (flags.includes('done') || (haves.length === 0 && !waitsForDone)) return hasWants

  const isReady = hasWants && !waitsForDone && (await fetch.isReady())
  const acks = common.length > 0 ? common.map((id) => formatAck({ id })) : [formatAck(null)]
  await send(session, ['acknowledgments', ...acks, ...(isReady ? ['ready', DELIM] : [])])
  return isReady
}

async function sendShallowInfoAndRefs(
  session: UploadSession,
  fetch: FetchHandler,
  request: FetchRequest,
): Promise<void> {
  const deepening = await fetch.deepen()
  const update = deepening ?? { shallow: await session.shallowCommits(fetch.wants), unshallow: [] }
  if (deepening ?? update.shallow.length + request.shallow.length > 0) {
    await send(session, ['shallow-info', ...formatShallowUpdate(update), DELIM])
  }
  if (fetch.wantedRefs.length > 0) {
    const lines = fetch.wantedRefs.map(({ hash, name }) => `${hash} ${name}`)
    await send(session, ['wanted-refs', ...lines, DELIM])
  }
}

async function sendPacks(
  session: UploadSession,
  fetch: FetchHandler,
  request: FetchRequest,
  serverOptions: readonly string[],
): Promise<void> {
  if (!acceptsStoredPack(request, fetch.common)) {
    await send(session, ['packfile'])
    return fetch.sendPackfile('side-band-64k', serverOptions)
  }
  // Whether there is a URI is known only once the objects are selected, so both headers wait.
  return fetch.sendPackfile('side-band-64k', serverOptions, async (selection) => {
    const offer = await offerStoredPack(session, selection, request.uriProtocols ?? [])
    if (offer) await send(session, ['packfile-uris', formatPackfileUri(offer), DELIM])
    await send(session, ['packfile'])
  })
}
