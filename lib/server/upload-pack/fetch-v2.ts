// A fetch in protocol version 2. See gitprotocol-v2(5), "fetch".
import { formatAck } from '../../protocol/acknowledgment.js'
import type { FetchRequestParser } from '../../protocol/fetch-request.js'
import { DELIM, FLUSH } from '../../protocol/packet.js'
import { formatShallowUpdate } from '../../protocol/shallow-update.js'
import { FetchHandler } from './fetch-handler.js'
import type { UploadSession } from './options.js'

export async function serveFetchV2(
  session: UploadSession,
  { request, haves }: FetchRequestParser,
  serverOptions: readonly string[],
): Promise<void> {
  const fetch = await FetchHandler.accept(session, request)
  const common = await fetch.processHaves(haves)
  const waitsForDone = request.flags.includes('wait-for-done')
  const hasWants = fetch.wants.length > 0

  if (!request.flags.includes('done') && (haves.length > 0 || waitsForDone)) {
    const isReady = hasWants && !waitsForDone && (await fetch.isReady())
    const acks = common.length > 0 ? common.map((id) => formatAck({ id })) : [formatAck(null)]
    await session.send(['acknowledgments', ...acks, ...(isReady ? ['ready', DELIM] : [FLUSH])])
    if (!isReady) return
  } else if (!hasWants) {
    await session.send([FLUSH])
    return
  }

  const deepening = await fetch.deepen()
  const update = deepening ?? { shallow: await session.shallowCommits(fetch.wants), unshallow: [] }
  if (deepening ?? update.shallow.length + request.shallow.length > 0) {
    await session.send(['shallow-info', ...formatShallowUpdate(update), DELIM])
  }
  if (fetch.wantedRefs.length > 0) {
    const lines = fetch.wantedRefs.map(({ hash, name }) => `${hash} ${name}`)
    await session.send(['wanted-refs', ...lines, DELIM])
  }
  await session.send(['packfile'])
  await fetch.sendPackfile('side-band-64k', serverOptions)
  session.sideBand.reset()
}
